"""
The rules of a WebSocket's opening handshake (RFC 6455), for both ends.

Over HTTP/1.1 the client sends a GET with a random key, and the server accepts with a 101
and a hash of that key. Over HTTP/2 (RFC 8441) there is no key, and a 200 accepts.
"""

from __future__ import annotations

import re

from wsproto.utilities import generate_accept_token, generate_nonce

from .._carrier.fields import joined
from .._carrier.interface import Fields

KEY = b"sec-websocket-key"
ACCEPT = b"sec-websocket-accept"
# The one version of the WebSocket protocol in use.
VERSION_FIELD = (b"sec-websocket-version", b"13")
_UPGRADE_FIELDS = ((b"connection", b"Upgrade"), (b"upgrade", b"websocket"))
# Sixteen bytes, in base64.
_VALID_KEY = re.compile(rb"[+/0-9A-Za-z]{22}==")


def withoutWebSocketFields(fields: Fields) -> Fields:
    """Drop the Sec-WebSocket-* fields, which are the handshake's and not the application's."""
    return [(name, value) for name, value in fields if not name.startswith(b"sec-websocket-")]


# The client's side.


def newKey() -> bytes:
    return generate_nonce()


def requestFields(authority: bytes, key: bytes) -> Fields:
    """The fields that ask for an upgrade. The caller adds the version and the subprotocols."""
    return [(b"host", authority), *_UPGRADE_FIELDS, (KEY, key)]


def isValidAcceptance(response: Fields, key: bytes) -> bool:
    """Whether a 101 answers our key and names no extension, since we offer none."""
    if joined(response, b"sec-websocket-extensions"):
        return False
    return joined(response, ACCEPT) == generate_accept_token(key)


# The server's side.


def isUpgrade(method: bytes, upgrade: bytes | None) -> bool:
    """Whether an HTTP/1.1 request with this method and Upgrade header asks for a WebSocket."""
    return method == b"GET" and (upgrade or b"").lower() == b"websocket"


def hasValidKey(request: Fields) -> bool:
    return _VALID_KEY.fullmatch(joined(request, KEY) or b"") is not None


def hasOurVersion(request: Fields) -> bool:
    name, version = VERSION_FIELD
    return joined(request, name) == version


def acceptanceFields(request: Fields) -> Fields:
    """The fields that a 101 needs in order to accept this request."""
    return [*_UPGRADE_FIELDS, (ACCEPT, generate_accept_token(joined(request, KEY) or b""))]
