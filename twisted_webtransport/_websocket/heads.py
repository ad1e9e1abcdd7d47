"""
The opening handshake as HTTP/1.1 bytes, which h11 writes and parses for the server.

h11 raises on some headers that twisted.web and HTTP/2 let through. One odd header from a
client or an application must not cost the whole handshake, so such headers are mended
before h11 sees them.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import h11
from twisted.web.http import RESPONSES, SWITCHING

from .._carrier.interface import Fields
from . import handshake

_END_OF_HEAD = b"\r\n\r\n"
# What h11 bars from a header's value. A CRLF is left, since it ends a line.
_BARRED_CHARACTER = re.compile(rb"[\0\v\f]|\r(?!\n)|(?<!\r)\n")
_LINE_WITHOUT_A_NAME = re.compile(rb"\r\n(?![-!#$%&'*+.^_`|~\w]+:)[^\r]*")
# h11 checks how a body is framed, but we never read the body.
_FRAMING_LINE = re.compile(rb"\r\n(content-length|transfer-encoding):[^\r]*", re.IGNORECASE)
# h11 writes or reads a 101 only on a connection where it has seen a request to upgrade.
_STAND_IN_REQUEST = h11.Request(method="GET", target="/", headers=handshake.requestFields(b"", b""))
_STAND_IN_BYTES = h11.Connection(h11.CLIENT).send(_STAND_IN_REQUEST)


@dataclass(frozen=True)
class ResponseHead:
    """
    @ivar status: C{None} if the status line is not HTTP's.
    @ivar rest: The bytes that followed the head.
    """

    status: int | None
    fields: Fields
    rest: bytes


def _mended(fields: Fields) -> Fields:
    return [(name, _BARRED_CHARACTER.sub(b" ", value).strip()) for name, value in fields]


def formatRequest(path: bytes, fields: Fields) -> bytes:
    """A GET with no body."""
    request = h11.Request(method="GET", target=path, headers=_mended(fields))
    return h11.Connection(h11.CLIENT).send(request)


def formatAcceptance(request: Fields, fields: Fields) -> bytes:
    """The 101 that accepts C{request}, with C{fields} after the handshake's own."""
    server = h11.Connection(h11.SERVER)
    server.receive_data(_STAND_IN_BYTES)
    server.next_event()
    headers = _mended([*handshake.acceptanceFields(request), *fields])
    reason = RESPONSES[SWITCHING]
    return server.send(
        h11.InformationalResponse(status_code=SWITCHING, reason=reason, headers=headers)
    )


def formatRefusal(status: int, fields: Fields) -> bytes:
    """A response with no body, which says that the connection will close."""
    headers = _mended([(b"connection", b"close"), (b"content-length", b"0"), *fields])
    reason = RESPONSES.get(status, b"Refused")
    response = h11.Response(status_code=status, reason=reason, headers=headers)
    return h11.Connection(h11.SERVER).send(response)


def parseResponse(data: bytes) -> ResponseHead | None:
    """
    Parse a local resource's answer to an upgrade, or give C{None} if its head is incomplete.
    This is too lenient for a peer's bytes, and sets no limit on their size.
    """
    # Only the head may be mended: WebSocket frames can follow it.
    head, complete, rest = data.partition(_END_OF_HEAD)
    if not complete:
        return None
    head = _BARRED_CHARACTER.sub(b" ", head)
    head = _LINE_WITHOUT_A_NAME.sub(b"", head)
    head = _FRAMING_LINE.sub(b"", head)
    client = h11.Connection(h11.CLIENT)
    client.send(_STAND_IN_REQUEST)
    client.receive_data(head + _END_OF_HEAD)
    try:
        response = client.next_event()
    except h11.RemoteProtocolError:
        response = None
    if not isinstance(response, (h11.InformationalResponse, h11.Response)):
        return ResponseHead(None, [], rest)
    return ResponseHead(response.status_code, list(response.headers), rest)
