"""
A session whose WebSocket runs in an HTTP/2 stream (RFC 8441).

This joins two carriers, which may not import each other, so it lives above both.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.error import ConnectionDone
from twisted.python.failure import Failure

from .._carrier.incoming import Server
from .._http2.server import ServerConnection
from .._link.receipts import TunnelBacklog
from .._websocket.frames import WebSocket
from .._websocket.request import WebSocketRequest
from .._websocket.subprotocols import Offer
from .body import BodyStream


class WebSocketChannel(BodyStream):
    """
    An HTTP/2 stream, acting as the transport of one session's WebSocket. The session
    shares the connection's memory budget and session limit with any native sessions.

    @param onGone: Called with this channel when its stream has ended.
    @ivar request: For the server to submit, and so have accepted or refused.
    """

    isTunnel = True

    def __init__(
        self,
        server: Server,
        connection: ServerConnection,
        streamID: int,
        offer: Offer,
        onGone: Callable[[WebSocketChannel], None],
    ) -> None:
        super().__init__(connection, streamID)
        self._onGone = onGone
        # The WebSocket looks through this to the real socket, to see how sending progresses.
        self.transport = connection.transport
        self._backlog = backlog = TunnelBacklog(connection)
        self._link = WebSocket(
            self, server.clock, server.limits, connection.budget, client=False, backlog=backlog
        )
        self.request = WebSocketRequest(server, offer, self._link, self.respond)

    def pump(self, room: int) -> None:
        if self.outbox.size:
            self._backlog.receipts.dataSent()
        super().pump(room)

    def _topUp(self) -> None:
        # Keep the HTTP/2 window wide open: the session's own credit bounds what is buffered.
        self.connection.engine.restoreWindow(self.streamID, self.connection.wideWindow)

    def bodyReceived(self, data: bytes) -> None:
        self._link.dataReceived(data)

    def bodyEnded(self) -> None:
        if not self.gone:
            self._link.connectionLost(Failure(ConnectionDone("the peer ended the stream")))
        self.loseConnection()

    def streamGone(self, reason: Failure) -> None:
        self._onGone(self)
        self._backlog.receipts.cancel()
        self._link.connectionLost(reason)
        # The WebSocket keeps this as its transport, so this must not keep the WebSocket.
        del self._link, self.request
