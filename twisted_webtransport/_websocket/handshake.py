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
# A request line may hold a whole URI in place of a path (RFC 6455, section 4.1).
_ABSOLUTE_URI = re.compile(rb"https?://(?P<authority>[^/?]*)/?(?P<rest>.*)", re.IGNORECASE)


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


def _tokens(fields: Fields, name: bytes) -> list[bytes]:
    """The entries of a field's list, in lower case."""
    return [each.strip() for each in (joined(fields, name) or b"").lower().split(b",")]


def isUpgrade(method: bytes, headers: Fields) -> bool:
    """Whether an HTTP/1.1 request with this method and these headers asks for a WebSocket."""
    return method == b"GET" and b"websocket" in _tokens(headers, b"upgrade")


def whatIsWrongWithUpgrade(version: bytes, target: bytes, headers: Fields) -> str | None:
    """
    Say how an upgrade breaks the rules of RFC 6455, section 4, or return C{None}.

    @param version: The HTTP version, from the request line.
    @param target: The path or URI, from the request line.
    """
    if version != b"HTTP/1.1":
        return "it is not HTTP/1.1, which a proxy must use for a WebSocket"
    if b"upgrade" not in _tokens(headers, b"connection"):
        return "it lacks 'Connection: Upgrade', which a proxy must pass on"
    if sum(name == b"host" for name, _ in headers) != 1:
        return "it must have exactly one Host header"
    if b"#" in target:
        return "its URI has a fragment"
    if not _VALID_KEY.fullmatch(joined(headers, KEY) or b""):
        return "its Sec-WebSocket-Key is missing or invalid"
    # Envoy may add "Content-Length: 0", which is no body.
    hasLength = (joined(headers, b"content-length") or b"").strip(b"0")
    if hasLength or joined(headers, b"transfer-encoding") is not None:
        return "it has a body"
    return None


def asHTTP2Fields(target: bytes, headers: Fields) -> Fields:
    """An HTTP/1.1 upgrade's target and headers, as the fields that HTTP/2 would carry."""
    authority, path = joined(headers, b"host") or b"", target
    # A whole URI overrides the Host header (RFC 9112, section 3.2.2).
    if uri := _ABSOLUTE_URI.fullmatch(target):
        authority, path = uri["authority"], b"/" + uri["rest"]
    # In HTTP/2, a length would be that of the whole WebSocket.
    kept = [(name, value) for name, value in headers if name != b"content-length"]
    return [*kept, (b":authority", authority), (b":path", path)]


def hasOurVersion(request: Fields) -> bool:
    name, version = VERSION_FIELD
    return joined(request, name) == version


def acceptanceFields(request: Fields) -> Fields:
    """The fields that a 101 needs in order to accept this request."""
    return [*_UPGRADE_FIELDS, (ACCEPT, generate_accept_token(joined(request, KEY) or b""))]
