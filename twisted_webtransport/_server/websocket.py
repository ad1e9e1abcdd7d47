"""
Sessions that arrive as WebSockets: by an HTTP/1.1 upgrade, or on HTTP/2 (RFC 8441).
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

from twisted.internet.error import ConnectionDone
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.http import RESPONSES
from twisted.web.server import Request
from wsproto.utilities import generate_accept_token

from .._common.budget import Budget
from .._common.carrier import Fields
from .._common.fields import joined
from .._common.headers import RequestHead
from .._common.incoming import IncomingConnection
from .._http2.server import ServerConnection
from .._tls.direct import writeNow
from .._tls.transport import headOn, keepLatencyLow, tlsOf
from .._web.body import BodyStream
from .._websocket.server import WebSocketRequest
from .._websocket.subprotocols import Offer, parseOffer
from ..error import SessionAborted
from .admission import Acceptor

_KEY = re.compile(rb"[+/0-9A-Za-z]{22}==")


def upgradeIn(request: Request) -> tuple[Offer, Fields] | None:
    """What an HTTP/1.1 request offers and says, if it asks for a session."""
    headers = request.requestHeaders
    if request.method != b"GET" or (request.getHeader(b"upgrade") or b"").lower() != b"websocket":
        return None
    fields = [(name.lower(), each) for name, all in headers.getAllRawHeaders() for each in all]
    fields += [(b":authority", joined(fields, b"host") or b""), (b":path", request.uri)]
    offer = parseOffer(fields)
    return None if offer is None else (offer, fields)


def _head(acceptor: Acceptor, transport: Any, fields: Fields, httpVersion: str) -> RequestHead:
    client = acceptor.proxies.client(transport.getPeer(), fields)
    return replace(headOn(transport, fields, httpVersion), peer=client)


@dataclass(eq=False)
class UpgradedConnection(Protocol):
    """
    @ivar member: The connection as the registry knows it.
    @ivar plain: Whether the listener is meant to have no TLS.
    """

    acceptor: Acceptor
    member: IncomingConnection
    offer: Offer
    fields: Fields
    plain: bool
    transport: Any = None

    def connectionMade(self) -> None:
        acceptor, transport, fields = self.acceptor, self.transport, self.fields
        keepLatencyLow(transport)
        budget = Budget(acceptor.limits.connectionBuffer)
        request = WebSocketRequest(acceptor, self.offer, transport, budget, self._respond)
        self._carrier = request.stream
        head, secure = _head(acceptor, transport, fields, "HTTP/1.1"), tlsOf(transport) is not None
        fault = None
        if not (secure or self.plain):
            fault = "it has no TLS; see --listen-plain"
        elif not _KEY.fullmatch(joined(fields, b"sec-websocket-key") or b""):
            fault = "its Sec-WebSocket-Key is missing or invalid"
        # Behind a proxy, this is the first sight of the client's address.
        if acceptor.draining or not acceptor.registry.admit(self.member, head.peer):
            request.refuse(503, [])
        else:
            own = b"https" if secure else b"http"
            request.submit(head, acceptor.proxies.scheme(transport.getPeer(), fields, own), fault)

    def _respond(self, status: int, fields: Fields) -> None:
        own = [(b"connection", b"close"), (b"content-length", b"0")]
        if status == 200:
            token = generate_accept_token(joined(self.fields, b"sec-websocket-key") or b"")
            own = [(b"connection", b"Upgrade"), (b"upgrade", b"websocket")]
            status, own = 101, [*own, (b"sec-websocket-accept", token)]
        lines = b"".join(b"%s: %s\r\n" % each for each in [*own, *fields])
        first = b"HTTP/1.1 %d %s\r\n" % (status, RESPONSES.get(status, b"Refused"))
        writeNow(self.transport, first + lines + b"\r\n")

    def dataReceived(self, data: bytes) -> None:
        self._carrier.dataReceived(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._carrier.connectionLost(reason)

    def goAway(self) -> None:
        """Its session is told, and it closes with that."""

    def close(self) -> None:
        self._carrier.abort(SessionAborted("this end closed the connection"))


class WebSocketChannel(BodyStream):
    """It shares its connection's budget and session limit with any native sessions."""

    isTunnel = True

    @classmethod
    def serve(
        cls, acceptor: Acceptor, connection: ServerConnection, streamID: int, fields: Fields
    ) -> bool:
        """Take a request if it asks for a session."""
        if joined(fields, b":protocol") != b"websocket" or (offer := parseOffer(fields)) is None:
            return False
        transport = connection.transport
        head = _head(acceptor, transport, fields, "HTTP/2")
        if not connection.admitsSession(head.peer):
            connection.answer(streamID, 429, [])
        else:
            scheme = acceptor.proxies.scheme(transport.getPeer(), fields, b"https")
            cls(acceptor, connection, streamID, offer).request.submit(head, scheme)
        return True

    def __init__(
        self, acceptor: Acceptor, connection: ServerConnection, streamID: int, offer: Offer
    ) -> None:
        super().__init__(connection, streamID)
        # So that the socket's progress can be read through us.
        self.transport = connection.transport
        self.request = WebSocketRequest(acceptor, offer, self, connection.budget, self.respond)

    def _topUp(self) -> None:
        # The session's own credit bounds what is buffered.
        self.connection.engine.topUp(self.streamID, self.connection.wideWindow)

    def bodyReceived(self, data: bytes) -> None:
        self.request.stream.dataReceived(data)

    def bodyEnded(self) -> None:
        self.request.stream.connectionLost(Failure(ConnectionDone("the peer ended the stream")))
        self.loseConnection()

    def streamGone(self, reason: Failure) -> None:
        self.request.stream.connectionLost(reason)
