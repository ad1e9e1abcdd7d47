"""
A bridge from WebSockets over HTTP/2 (RFC 8441) to a Site's own WebSocket resources.

WebTransport needs extended CONNECT to be on, and browsers that see it open their ordinary
WebSockets that way too. A Site's resources expect an HTTP/1.1 upgrade, so each such request
is replayed as one, on a connection in memory. No WebTransport session passes through here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IConsumer, IPushProducer, ISSLTransport
from twisted.python.failure import Failure
from zope.interface import classImplements

from .._carrier.fields import joined
from .._carrier.headers import toFields, toHeaders
from .._carrier.interface import Fields
from .._http2.server import ServerConnection
from .._session.transport import SharedSocket
from .._tls.transport import tlsOf
from .._websocket import handshake
from .._websocket.heads import formatRequest, parseResponse
from .body import BodyStream

# The bridge supplies the host and the key itself, and passes on no body.
_NOT_PASSED_ON = (b"host", b"content-length", b"expect", handshake.KEY, handshake.ACCEPT)


def _passedOn(fields: Fields) -> Fields:
    """The fields that cross the bridge, either way: no pseudo-headers, and none hop-by-hop."""
    return [each for each in toFields(toHeaders(fields)) if each[0] not in _NOT_PASSED_ON]


class WebSocketBridge(BodyStream, SharedSocket):
    """
    An HTTP/2 stream that looks like a TLS connection to the Site's HTTP/1.1 protocol.
    It translates the opening handshake, and after that passes bytes through unchanged.

    @param protocol: The Site's protocol, not yet connected.
    @param refused: Told the status, if the Site refuses the WebSocket.
    """

    negotiatedProtocol = b"http/1.1"
    isTunnel = True

    def __init__(
        self,
        connection: ServerConnection,
        streamID: int,
        protocol: Any,
        refused: Callable[[int], None],
    ) -> None:
        super().__init__(connection, streamID)
        self._response = b""
        self._protocol = protocol
        self._refused = refused

    def begin(self, path: bytes, fields: Fields) -> None:
        """Connect the Site's protocol, and give it the request as an HTTP/1.1 upgrade."""
        self._protocol.makeConnection(self)
        upgrade = handshake.requestFields(joined(fields, b":authority") or b"", handshake.newKey())
        # Until the Site accepts, it would read the client's bytes as more HTTP requests.
        self.pauseProducing()
        self.bodyReceived(formatRequest(path, [*upgrade, *_passedOn(fields)]))

    def resumeProducing(self) -> None:
        if self.answered:
            super().resumeProducing()

    def write(self, data: bytes) -> None:
        if self.answered:
            if not self.disconnecting:
                super().write(data)
            return
        self._response += data
        head = parseResponse(self._response)
        if head is None:
            return
        fields = _passedOn(head.fields)
        if head.status == 101:
            self.respond(200, fields)
            super().write(head.rest)
        else:
            # A 2xx opens no WebSocket in HTTP/1.1, but in HTTP/2 it would mean acceptance.
            refusal = 400 if head.status is None or head.status < 300 else head.status
            self._refused(refusal)
            self.respond(refusal, fields)
            self.disconnecting = True
        # Wait a turn, so as not to re-enter the resource in the middle of its write.
        then = self.loseConnection if self.disconnecting else self.resumeProducing
        self.connection.clock.callLater(0, then)

    def bodyReceived(self, data: bytes) -> None:
        self.guarded("a WebSocket's protocol", self._protocol.dataReceived, data)

    def bodyEnded(self) -> None:
        self.loseConnection()

    def streamGone(self, reason: Failure) -> None:
        self.connection.clock.callLater(0, self._protocol.connectionLost, reason)

    def getPeer(self) -> Any:
        return self.connection.transport.getPeer()

    def getHost(self) -> Any:
        return self.connection.transport.getHost()

    def getPeerCertificate(self) -> Any:
        return self.connection.transport.getPeerCertificate()

    def getHandle(self) -> object:
        return tlsOf(self.connection.transport)

    def loseWriteConnection(self) -> None:
        self.loseConnection()


classImplements(WebSocketBridge, ISSLTransport, IConsumer, IPushProducer)
