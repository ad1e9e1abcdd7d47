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

from .._carrier.budget import Budget
from .._carrier.fields import joined
from .._carrier.headers import RequestHead
from .._carrier.incoming import IncomingConnection
from .._carrier.interface import Fields
from .._http2.server import ServerConnection
from .._link.receipts import TunnelBacklog
from .._tls.direct import writeNow
from .._tls.transport import headOn, tlsOf
from .._web.body import BodyStream
from .._websocket.frames import WebSocket
from .._websocket.request import WebSocketRequest
from .._websocket.subprotocols import Offer, parseOffer
from ..error import SessionAborted
from .admission import Acceptor

_KEY = re.compile(rb"[+/0-9A-Za-z]{22}==")
WEBSOCKET_IS_OFF = "it came as a WebSocket, which needs --websocket"


def isUpgrade(request: Request) -> bool:
    return (
        request.method == b"GET" and (request.getHeader(b"upgrade") or b"").lower() == b"websocket"
    )


def fieldsOf(request: Request) -> Fields:
    """An HTTP/1.1 request's, as HTTP/2 would give them."""
    headers = request.requestHeaders.getAllRawHeaders()
    fields = [(name.lower(), each) for name, values in headers for each in values]
    return [*fields, (b":authority", joined(fields, b"host") or b""), (b":path", request.uri)]


def _response(status: int, fields: Fields) -> bytes:
    first = b"HTTP/1.1 %d %s\r\n" % (status, RESPONSES.get(status, b"Refused"))
    return first + b"".join(b"%s: %s\r\n" % each for each in fields) + b"\r\n"


def refusal(status: int, fields: Fields) -> bytes:
    return _response(status, [(b"connection", b"close"), (b"content-length", b"0"), *fields])


def headOf(acceptor: Acceptor, transport: Any, fields: Fields, httpVersion: str) -> RequestHead:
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
        budget = Budget(acceptor.limits.connectionBuffer)
        self._link = WebSocket(transport, acceptor.clock, acceptor.limits, budget, client=False)
        request = WebSocketRequest(acceptor, self.offer, self._link, self._respond)
        head, secure = headOf(acceptor, transport, fields, "HTTP/1.1"), tlsOf(transport) is not None
        fault = None
        if not (secure or self.plain):
            fault = "it has no TLS; see --listen-plain"
        elif not _KEY.fullmatch(joined(fields, b"sec-websocket-key") or b""):
            fault = "its Sec-WebSocket-Key is missing or invalid"
        if acceptor.draining:
            acceptor.log.refused(head, 503, "the server is shutting down")
            request.refuse(503, [])
        # Behind a proxy, this is the first sight of the client's address.
        elif not acceptor.registry.admit(self.member, head.peer):
            request.refuse(503, [])
        else:
            own = b"https" if secure else b"http"
            request.submit(head, acceptor.proxies.scheme(transport.getPeer(), fields, own), fault)

    def _respond(self, status: int, fields: Fields) -> None:
        if status != 200:
            writeNow(self.transport, refusal(status, fields))
            return
        token = generate_accept_token(joined(self.fields, b"sec-websocket-key") or b"")
        own = [
            (b"connection", b"Upgrade"),
            (b"upgrade", b"websocket"),
            (b"sec-websocket-accept", token),
        ]
        writeNow(self.transport, _response(101, [*own, *fields]))

    def dataReceived(self, data: bytes) -> None:
        self._link.dataReceived(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._link.connectionLost(reason)

    def goAway(self) -> None:
        """Its session is told, and it closes with that."""

    def close(self) -> None:
        self._link.giveUp(SessionAborted("this end closed the connection"))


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
        head = headOf(acceptor, transport, fields, "HTTP/2")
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
        self._backlog = backlog = TunnelBacklog(connection)
        self._link = WebSocket(
            self, acceptor.clock, acceptor.limits, connection.budget, client=False, backlog=backlog
        )
        self.request = WebSocketRequest(acceptor, offer, self._link, self.respond)

    def pump(self, room: int) -> None:
        if self.outbox.size:
            self._backlog.receipts.dataSent()
        super().pump(room)

    def _topUp(self) -> None:
        # The session's own credit bounds what is buffered.
        self.connection.engine.topUp(self.streamID, self.connection.wideWindow)

    def bodyReceived(self, data: bytes) -> None:
        self._link.dataReceived(data)

    def bodyEnded(self) -> None:
        self._link.connectionLost(Failure(ConnectionDone("the peer ended the stream")))
        self.loseConnection()

    def streamGone(self, reason: Failure) -> None:
        self._backlog.receipts.cancel()
        self._link.connectionLost(reason)
