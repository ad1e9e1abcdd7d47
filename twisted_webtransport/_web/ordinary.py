"""
Ordinary HTTP/2 requests, handed to a Site.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from enum import Enum, auto

from twisted.internet.interfaces import IConsumer, IPushProducer, ITransport
from twisted.python.failure import Failure
from twisted.web.http import INTERNAL_SERVER_ERROR, NO_BODY_CODES
from twisted.web.http_headers import Headers
from twisted.web.server import Request, Site
from zope.interface import classImplements

from .._carrier.fields import PATH, joined
from .._carrier.headers import toFields, toHeaders
from .._carrier.interface import Fields
from .._http2.server import ServerConnection
from .body import BodyStream
from .requests import WebChannel
from .upgradable import upgradable
from .websocket_bridge import WebSocketBridge

# What twisted.web accepts in an HTTP/1.1 request line.
_METHOD = re.compile(rb"[-!#$%&'*+.^_`|~\w]+")
# A scheme and an authority as RFC 3986 has them, but with no user name.
_SCHEME = re.compile(rb"[A-Za-z][-+.A-Za-z0-9]*")
_AUTHORITY = re.compile(rb"[-\w.~%!$&'()*+,;=:\[\]]+")
# How many frames a whole response excuses from the connection's flood count. A browser sends
# frames to give its request a priority, and to change it.
_FRAMES_EXCUSED = 4


def _isWellFormed(method: bytes, path: bytes, fields: Fields) -> bool:
    authority = joined(fields, b":authority") or joined(fields, b"host") or b""
    return bool(
        _METHOD.fullmatch(method)
        and (PATH.fullmatch(path) or (method, path) == (b"OPTIONS", b"*"))
        and _SCHEME.fullmatch(joined(fields, b":scheme") or b"")
        and _AUTHORITY.fullmatch(authority)
    )


def serve(
    site: Site,
    connection: ServerConnection,
    streamID: int,
    fields: Fields,
    bridgeRefused: Callable[[int], None] = lambda status: None,
) -> None:
    """
    Hand an HTTP/2 request to the Site, or refuse one that the Site could not take.

    @param bridgeRefused: Told the status, if the Site refuses a WebSocket.
    """
    method, path = joined(fields, b":method") or b"", joined(fields, b":path") or b""
    if method == b"CONNECT" and joined(fields, b":protocol") != b"websocket":
        connection.answer(streamID, 501, [])
    elif not _isWellFormed(method, path, fields):
        connection.answer(streamID, 400, [])
    elif method != b"CONNECT":
        channel = RequestChannel(site, connection, streamID, method, path)
        channel.guarded("building a request", channel.begin, fields)
    elif (protocol := upgradable(site, connection.transport.getPeer())) is None:
        bridgeRefused(403)
        connection.answer(streamID, 403, [])
    else:
        WebSocketBridge(connection, streamID, protocol, bridgeRefused).begin(path, fields)


def _contentLength(fields: Fields) -> int | None:
    stated = (joined(fields, b"content-length") or b"").strip()
    return int(stated) if stated.isdigit() else None


class _Response(Enum):
    """Whether a response is still being written, ended complete, or was cut short."""

    OPEN = auto()
    WHOLE = auto()
    CUT = auto()


class RequestChannel(BodyStream, WebChannel):
    """
    One HTTP/2 stream, as the channel of one twisted.web request.

    END_STREAM tells a client that it has the whole response. So a response that is cut short
    ends in a reset instead, after the bytes that were written.
    """

    def __init__(
        self, site: Site, connection: ServerConnection, streamID: int, method: bytes, path: bytes
    ) -> None:
        BodyStream.__init__(self, connection, streamID)
        WebChannel.__init__(
            self, site, connection.transport.getPeer(), connection.transport.getHost()
        )
        self._method = method
        self._path = path
        self._request: Request | None = None
        self._processing = False
        self._response = _Response.OPEN
        self._status = self._written = 0
        self._length: int | None = None

    @property
    def inUse(self) -> bool:
        # As in HTTP/1.1, the Site's timeout is for a slow client, not a slow resource.
        return self._processing and not self.outbox.size

    def begin(self, fields: Fields) -> None:
        # Knowing that there is no body spares a temporary file.
        length = 0 if self.connection.engine.peerHasEnded(self.streamID) else _contentLength(fields)
        self._request = self.newRequest(toHeaders(fields), joined(fields, b":authority"), length)
        # Resources hang up through the request's transport. The channel's transport stays None, as
        # there is no connection for a WebSocket resource to take over.
        self._request.transport = self
        if (joined(fields, b"expect") or b"").lower() == b"100-continue":
            self.connection.engine.sendHeaders(self.streamID, [(b":status", b"100")])

    def bodyReceived(self, data: bytes) -> None:
        if self._request is not None:
            self.guarded("storing a request's body", self._request.handleContentChunk, data)

    def bodyEnded(self) -> None:
        if self._request is not None:
            self._processing = True
            process = self._request.requestReceived
            self.guarded("processing a request", process, self._method, self._path, b"HTTP/2")

    def streamGone(self, reason: Failure) -> None:
        request, self._request = self._request, None
        if request is not None:
            request.connectionLost(reason)

    def writeHeaders(self, version: bytes, code: bytes, reason: bytes, headers: Headers) -> None:
        fields, self._status = toFields(headers), int(code)
        bodyless = self._method == b"HEAD" or self._status in NO_BODY_CODES
        self._length = 0 if bodyless else _contentLength(fields)
        self.respond(self._status, fields)

    @property
    def _failedLate(self) -> bool:
        """
        Whether the resource raised after its headers were sent. twisted.web then sets the
        code to 500, appends its error page and finishes as if all were well.
        """
        request = self._request
        return (
            request is not None
            and request.code == INTERNAL_SERVER_ERROR
            and self._status != INTERNAL_SERVER_ERROR
        )

    def write(self, data: bytes) -> None:
        if not self.answered:
            self.abortConnection()
        elif self._response is _Response.OPEN and not self._failedLate:
            self._written += len(data)
            BodyStream.write(self, data)

    def requestDone(self, request: Request) -> None:
        finished = not self._failedLate
        self._request = None
        self._conclude(finished)

    def loseConnection(self) -> None:
        self._conclude(finished=False)

    def badRequest(self) -> None:
        self.respond(400, [])
        self._conclude(finished=True)

    def _conclude(self, finished: bool) -> None:
        """
        End the response. It is whole if it has its stated length, or states none and
        finished.
        """
        if self._response is _Response.OPEN:
            whole = finished if self._length is None else self._written == self._length
            self._response = _Response.WHOLE if whole else _Response.CUT
        BodyStream.loseConnection(self)

    def endStream(self) -> None:
        if self._response is _Response.WHOLE:
            self.connection.useful(_FRAMES_EXCUSED)
            BodyStream.endStream(self)
        else:
            self.abortConnection()


classImplements(RequestChannel, ITransport, IConsumer, IPushProducer)
