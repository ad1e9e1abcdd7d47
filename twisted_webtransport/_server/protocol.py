"""
One accepted connection, from before its TLS handshake.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from twisted.internet.interfaces import IDelayedCall, IHandshakeListener
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.server import Request, Site
from zope.interface import directlyProvides, implementer, providedBy

from .._common.carrier import Fields
from .._common.timers import cancelTimers, isActive
from .._http2.server import ServerConnection
from .._web.ordinary import serve
from .._web.resource import hideQuery
from .._web.upgradable import takesPeer, upgradable
from .._websocket.subprotocols import Offer, parseOffer
from ..error import SessionAborted
from .admission import Acceptor
from .websocket import UpgradedConnection, WebSocketChannel, upgradeIn


@implementer(IHandshakeListener)
class ServerProtocol(Protocol):
    """
    Feeds its bytes to h2 if ALPN chose HTTP/2, and to the Site's own protocol
    if not.
    """

    transport: Any

    def __init__(self, acceptor: Acceptor, site: Site, *, plain: bool = False) -> None:
        self._plain = plain
        self._acceptor = acceptor
        self._site = site
        self._inner: ServerConnection | _HTTP11 | UpgradedConnection | None = None
        self._deadline: IDelayedCall | None = None

    def connectionMade(self) -> None:
        acceptor = self._acceptor
        if acceptor.registry.admit(self, self.transport.getPeer()):
            self._deadline = acceptor.clock.callLater(
                acceptor.limits.handshakeTimeout, self._tooSlow
            )
        else:
            self.transport.abortConnection()

    def _tooSlow(self) -> None:
        self._acceptor.log.limit(self.transport.getPeer(), "handshakeTimeout", "no TLS handshake")
        self.transport.abortConnection()

    def handshakeCompleted(self) -> None:
        inTime = isActive(self._deadline)
        cancelTimers(self._deadline)
        self._deadline = None
        # Behind the PROXY protocol, this is the first sight of the true address.
        admitted = inTime and self._acceptor.registry.admit(self, self.transport.getPeer())
        if admitted and (inner := self._buildInner()) is not None:
            self._become(inner)
        else:
            self.transport.abortConnection()

    def _become(self, inner: ServerConnection | _HTTP11 | UpgradedConnection) -> None:
        self._inner = inner
        self.dataReceived = inner.dataReceived  # type: ignore[method-assign]
        inner.makeConnection(self.transport)  # type: ignore[no-untyped-call]

    def _upgrade(self, offer: Offer, fields: Fields) -> None:
        self._become(UpgradedConnection(self._acceptor, self, offer, fields, self._plain))

    def _serve(self, connection: ServerConnection, streamID: int, fields: Fields) -> None:
        acceptor = self._acceptor
        if not (
            acceptor.websocket and WebSocketChannel.serve(acceptor, connection, streamID, fields)
        ):
            if parseOffer(fields) is not None:
                # It wants a session, and the Site would log a token in its query.
                fields = [(n, v.partition(b"?")[0] if n == b":path" else v) for n, v in fields]
            serve(self._site, connection, streamID, fields)

    def _buildInner(self) -> ServerConnection | _HTTP11 | None:
        """None if the Site declines the peer."""
        acceptor, site, peer = self._acceptor, self._site, self.transport.getPeer()
        if getattr(self.transport, "negotiatedProtocol", None) != b"h2":
            wrapper = upgradable(site, peer)
            return None if wrapper is None else _HTTP11(acceptor, wrapper, self._upgrade)
        if not takesPeer(site, peer, self.transport.getHost()):
            return None
        connection = ServerConnection(acceptor, acceptor.dialect, acceptor.fallback, self._serve)
        connection.unusedTimeout = site.timeOut or self._acceptor.limits.idleTimeout
        return connection

    def dataReceived(self, data: bytes) -> None:
        # Not every transport tells us about its handshake.
        self.handshakeCompleted()
        if self._inner is not None:
            self._inner.dataReceived(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        cancelTimers(self._deadline)
        inner, self._inner = self._inner, None
        vars(self).pop("dataReceived", None)
        try:
            if inner is not None:
                inner.connectionLost(reason)
        finally:
            self._acceptor.registry.remove(self)

    def goAway(self) -> None:
        if self._inner is None:
            self.close()
        else:
            self._inner.goAway()

    def close(self) -> None:
        if self._inner is None:
            self.transport.abortConnection()
        else:
            self._inner.close()

    def abort(self, error: SessionAborted) -> None:
        self.transport.abortConnection()


class _HTTP11(Protocol):
    """The Site's own protocol, watched for shutdown's sake, and for requests for sessions."""

    transport: Any

    def __init__(
        self, acceptor: Acceptor, wrapper: Any, upgrade: Callable[[Offer, Fields], None]
    ) -> None:
        self._upgrade = upgrade
        self._acceptor = acceptor
        self._wrapper = wrapper
        self._requests = 0
        self._leaving = self._lost = False
        self._handOver: IDelayedCall | None = None
        self._deadline: IDelayedCall | None = None

    def connectionMade(self) -> None:
        channel: Any = self._wrapper.wrappedProtocol
        channel.requestFactory = _reporting(channel.requestFactory, self._began)
        self._wrapper.makeConnection(self.transport)

    def dataReceived(self, data: bytes) -> None:
        self._wrapper.dataReceived(data)

    def _began(self, request: Request) -> None:
        self._requests += 1
        request.notifyFinish().addBoth(self._finished)
        request.process = partial(self._process, request, request.process)  # type: ignore[method-assign]

    def _process(self, request: Request, ordinary: Callable[[], None]) -> None:
        del request.process
        if (asked := upgradeIn(request)) is None:
            ordinary()
        elif not self._acceptor.websocket:
            hideQuery(request)
            ordinary()
        else:
            # Not while the Site's protocol is in the middle of reading.
            self._handOver = self._acceptor.clock.callLater(0, self._leave, *asked)

    def _leave(self, offer: Offer, fields: Fields) -> None:
        self.transport.unregisterProducer()
        self.connectionLost()
        self.transport.resumeProducing()
        self._upgrade(offer, fields)

    def _finished(self, result: object) -> None:
        self._requests -= 1
        if self._leaving:
            self.goAway()

    def goAway(self) -> None:
        self._leaving = True
        if not self._requests:
            self.close()

    def close(self) -> None:
        if self._deadline is None and not self._lost:
            acceptor, transport = self._acceptor, self.transport
            self._deadline = acceptor.clock.callLater(
                acceptor.limits.closeTimeout, transport.abortConnection
            )
            transport.unregisterProducer()
            transport.loseConnection()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._lost = True
        cancelTimers(self._deadline, self._handOver)
        self._wrapper.connectionLost(reason)


def _reporting(build: Any, report: Callable[[Request], None]) -> Callable[..., Request]:
    """A request factory that reports what it builds, and declares the same."""

    def factory(*args: object) -> Request:
        report(request := build(*args))
        return request  # type: ignore[no-any-return]

    directlyProvides(factory, providedBy(build))
    return factory
