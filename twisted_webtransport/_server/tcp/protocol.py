"""
One accepted connection, from before its TLS handshake.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from OpenSSL import SSL
from twisted.internet.interfaces import IDelayedCall, IHandshakeListener
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.server import Site
from zope.interface import implementer

from ..._carrier.fields import joined
from ..._carrier.headers import RequestHead
from ..._carrier.interface import Fields
from ..._common.cycles import forgetFrames
from ..._common.pauses import runningClock
from ..._common.timers import cancelTimers, isActive
from ..._http2.server import ServerConnection
from ..._tls.transport import closeUnderTLS, describeFailure, tlsOf
from ..._web.ordinary import serve
from ..._web.upgradable import takesPeer, upgradable
from ..._web.websocket_session import WebSocketChannel
from ..._websocket.request import WebSocketRequest
from ..._websocket.subprotocols import Offer, parseOffer
from ..._websocket.upgraded import UpgradedConnection
from ...error import SessionAborted
from ..admission import Acceptor
from ..log import WEBSOCKET_IS_OFF
from .http11 import HTTP11Connection
from .pacing import Newcomer, Pacer

# How long an idle client has to answer our TLS close. Until then we still read, since a socket
# that is closed with bytes unread is reset, and the client might then lose our last answer.
GOODBYE_SECONDS = 0.5


@implementer(IHandshakeListener)
class ServerProtocol(Protocol):
    """
    Stands for one TCP connection in the registry, whichever protocol comes to run on it.

    After the TLS handshake it passes all bytes to an inner protocol: HTTP/2 if ALPN chose
    that, and otherwise the Site's HTTP/1.1, which a session's WebSocket may replace later.

    @param plain: Whether the listener is meant to have no TLS.
    """

    transport: Any

    def __init__(
        self, acceptor: Acceptor, site: Site, pacer: Pacer, *, plain: bool = False
    ) -> None:
        self._plain = plain
        self._acceptor = acceptor
        self._site = site
        self._pacer = pacer
        self._newcomer: Newcomer | None = None
        self._inner: ServerConnection | HTTP11Connection | UpgradedConnection | None = None
        self._deadline: IDelayedCall | None = None
        self._goodbye: IDelayedCall | None = None

    def connectionMade(self) -> None:
        acceptor = self._acceptor
        if acceptor.registry.admit(self, self.transport.getPeer()):
            self._setDeadline()
            self._newcomer = self._pacer.pace(self.transport)
        else:
            self.transport.abortConnection()

    def _setDeadline(self) -> None:
        acceptor = self._acceptor
        self._deadline = runningClock(acceptor.clock).callLater(
            acceptor.limits.handshakeTimeout, self._tooSlow
        )

    def _tooSlow(self) -> None:
        if self._newcomer is not None and self._newcomer.awaitsFirstRead:
            # The delay is ours, and not the peer's.
            self._setDeadline()
            return
        self._acceptor.log.limit(self.transport.getPeer(), "handshakeTimeout", "no TLS handshake")
        self.transport.abortConnection()

    def handshakeCompleted(self) -> None:
        if self._newcomer is not None:
            self._newcomer.handshakeCompleted()
        inTime = isActive(self._deadline)
        cancelTimers(self._deadline)
        self._deadline = None
        # Behind the PROXY protocol, this is the first sight of the true address.
        admitted = inTime and self._acceptor.registry.admit(self, self.transport.getPeer())
        if not admitted:
            self.transport.abortConnection()
        elif (inner := self._buildInner()) is None:
            self._logFailure("the Site declined this peer")
            self.transport.abortConnection()
        else:
            self._become(inner)

    def _logFailure(self, why: str) -> None:
        self._acceptor.log.connectionFailed(self.transport.getPeer(), SessionAborted(why))

    def _become(self, inner: ServerConnection | HTTP11Connection | UpgradedConnection) -> None:
        self._inner = inner
        # Send bytes straight to the inner protocol, which saves a call for each read.
        self.dataReceived = inner.dataReceived  # type: ignore[method-assign]
        inner.makeConnection(self.transport)  # type: ignore[no-untyped-call]

    def _upgrade(self, offer: Offer, fields: Fields, fault: str | None) -> None:
        """
        Take the connection from the Site, for an HTTP/1.1 request that asks for a session.

        @param fault: What is wrong with the request, if anything.
        """
        acceptor, transport = self._acceptor, self.transport
        upgraded = UpgradedConnection(acceptor, offer, fields)
        self._become(upgraded)
        head = acceptor.headOf(transport, fields, "HTTP/1.1")
        if tlsOf(transport) is None and not self._plain:
            fault = "it has no TLS; see --listen-plain"
        if acceptor.draining:
            acceptor.log.refused(head, 503, "the server is shutting down")
            upgraded.request.refuse(503, [])
        else:
            self._submit(self, upgraded.request, head, fault)

    def _submit(
        self,
        carrier: object,
        request: WebSocketRequest,
        head: RequestHead,
        fault: str | None = None,
    ) -> None:
        """
        Submit a WebSocket's request, unless it came through a proxy from a client at its limit.

        @param carrier: The connection or HTTP/2 stream that the request came on.
        """
        acceptor, peer = self._acceptor, self.transport.getPeer()
        forwarded = acceptor.proxies.read(peer, head.fields)
        for header, value in forwarded.unreadable.items():
            acceptor.log.unreadableHeader(peer, header, value)
        if peer in acceptor.proxies and not acceptor.registry.admitProxied(carrier, head.peer):
            request.refuse(503, [])
            return
        ownScheme = b"http" if tlsOf(self.transport) is None else b"https"
        request.submit(head, forwarded.scheme or ownScheme, fault)

    def _serve(self, connection: ServerConnection, streamID: int, fields: Fields) -> None:
        """Route an HTTP/2 request that is not a native WebTransport CONNECT."""
        acceptor = self._acceptor
        offer = parseOffer(fields)
        if offer is None:
            serve(self._site, connection, streamID, fields)
        elif acceptor.websocket and joined(fields, b":protocol") == b"websocket":
            self._serveWebSocketSession(connection, streamID, fields, offer)
        else:
            self._leaveSessionToSite(connection, streamID, fields)

    def _serveWebSocketSession(
        self, connection: ServerConnection, streamID: int, fields: Fields, offer: Offer
    ) -> None:
        acceptor, transport = self._acceptor, connection.transport
        head = acceptor.headOf(transport, fields, "HTTP/2")
        if connection.checkSessionLimits(head.peer):
            onGone = acceptor.registry.removeProxied
            channel = WebSocketChannel(acceptor, connection, streamID, offer, onGone)
            self._submit(channel, channel.request, head)
        else:
            connection.answer(streamID, 429, [])

    def _leaveSessionToSite(
        self, connection: ServerConnection, streamID: int, fields: Fields
    ) -> None:
        """Give the Site a request for a session that we cannot take, and log if it refuses."""
        acceptor = self._acceptor
        # Drop the query, which may hold a token that the Site would write to its access log.
        fields = [(n, v.partition(b"?")[0] if n == b":path" else v) for n, v in fields]
        head = acceptor.headOf(self.transport, fields, "HTTP/2")
        refused = partial(acceptor.log.refused, head, why=WEBSOCKET_IS_OFF)
        serve(self._site, connection, streamID, fields, refused)

    def _buildInner(self) -> ServerConnection | HTTP11Connection | None:
        """Build the protocol that ALPN chose, or give C{None} if the Site declines the peer."""
        acceptor, site, peer = self._acceptor, self._site, self.transport.getPeer()
        if getattr(self.transport, "negotiatedProtocol", None) != b"h2":
            wrapper = upgradable(site, peer)
            if wrapper is None:
                return None
            return HTTP11Connection(acceptor, wrapper, self._upgrade, self._closedWhileIdle)
        if not takesPeer(site, peer, self.transport.getHost()):
            return None
        connection = ServerConnection(acceptor, acceptor.dialect, acceptor.fallback, self._serve)
        connection.unusedTimeout = site.timeOut or self._acceptor.limits.idleTimeout
        return connection

    def dataReceived(self, data: bytes) -> None:
        # A transport with no TLS, or behind a wrapper, may never report a handshake. Its first
        # bytes count as one.
        self.handshakeCompleted()
        if self._inner is not None:
            self._inner.dataReceived(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if isActive(self._deadline) and reason.check(SSL.Error):
            self._logFailure(f"the TLS handshake failed: {describeFailure(reason):.200}")
        forgetFrames(reason)
        cancelTimers(self._deadline, self._goodbye)
        if self._newcomer is not None:
            self._newcomer.release()
            self._newcomer = None
        inner, self._inner = self._inner, None
        # Undo the shortcut that _become made.
        vars(self).pop("dataReceived", None)
        try:
            if inner is not None:
                inner.connectionLost(reason)
        finally:
            self._acceptor.registry.removeProxied(self)
            self._acceptor.registry.remove(self)

    @property
    def awaitsFirstRequest(self) -> bool:
        inner = self._inner
        return inner is None or (not isinstance(inner, UpgradedConnection) and not inner.wasAsked)

    def goAway(self) -> None:
        if self._inner is None:
            self.close()
        else:
            self._inner.goAway()
            if isinstance(self._inner, ServerConnection) and not self._inner.wasAsked:
                self._closedWhileIdle()

    def _closedWhileIdle(self) -> None:
        """
        Do not wait long for the client's half of the close. Nobody reads a connection that rests
        in a client's pool, such as the spare one that a browser opens.
        """
        if self._goodbye is None:
            clock = self._acceptor.clock
            self._goodbye = clock.callLater(GOODBYE_SECONDS, closeUnderTLS, self.transport)

    def close(self) -> None:
        if self._inner is None:
            self.transport.abortConnection()
        else:
            self._inner.close()

    def abort(self, error: SessionAborted) -> None:
        self.transport.abortConnection()
