"""
An HTTP/1.1 connection, until a request on it becomes a session.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from twisted.internet.interfaces import IDelayedCall
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from twisted.web.http import SWITCHING
from twisted.web.server import Request
from zope.interface import directlyProvides, providedBy

from ..._carrier.headers import TOO_LARGE
from ..._carrier.interface import Fields
from ..._common.pauses import runningClock
from ..._common.timers import cancelTimers
from ..._web.head import RefusedHead, stopWatching, watchHeads
from ..._web.resource import hideQuery
from ..._websocket.handshake import asHTTP2Fields, isUpgrade, whatIsWrongWithUpgrade
from ..._websocket.heads import formatRefusal
from ..._websocket.subprotocols import Offer, parseOffer
from ...error import SessionAborted
from ..admission import Acceptor
from ..log import WEBSOCKET_IS_OFF

# Seconds for the rest of a refused request to arrive. A socket that is closed with
# bytes unread is reset, and the client might then lose our answer.
_LINGER = 0.5
_NO_UPGRADE = "it is not a GET with 'Upgrade: websocket', which a proxy must pass on"


class HTTP11Connection(Protocol):
    """
    Passes a connection's bytes to the Site's own protocol, and watches the requests on it.

    It counts requests in progress, so that shutdown can wait for them. When one asks for a
    session, it detaches the Site's protocol before any resource sees that request.

    @param wrapper: The Site's protocol, from C{upgradable}.
    @param upgrade: Called to take the connection over for a session, with the request's offer,
        its fields, and what is wrong with it, if anything.
    @param closedWhileIdle: Called when we close the connection with no request in progress.
    """

    transport: Any

    def __init__(
        self,
        acceptor: Acceptor,
        wrapper: Any,
        upgrade: Callable[[Offer, Fields, str | None], None],
        closedWhileIdle: Callable[[], None],
    ) -> None:
        self._upgrade = upgrade
        self._closedWhileIdle = closedWhileIdle
        self._acceptor = acceptor
        self._wrapper = wrapper
        self.wasAsked = False
        self._openRequests = 0
        self._goingAway = False
        self._lost = False
        self._handOver: IDelayedCall | None = None
        self._deadline: IDelayedCall | None = None
        # Set once we have refused a head. Whatever arrives after that is dropped.
        self._lingering: IDelayedCall | None = None

    def connectionMade(self) -> None:
        # Kept here, since a WebSocket resource may replace the wrapper's protocol.
        self._channel = channel = self._wrapper.wrappedProtocol
        channel.requestFactory = _reporting(channel.requestFactory, self._requestBegan)
        self._wrapper.makeConnection(self.transport)
        limit = self._acceptor.limits.maxHeaderSize if self._acceptor.websocket else None
        watchHeads(channel, limit, self._refuse)

    def dataReceived(self, data: bytes) -> None:
        if self._lingering is None:
            self._wrapper.dataReceived(data)

    def _refuse(self, refused: RefusedHead) -> None:
        """Log a refused head, answer it unless twisted.web has, and close."""
        log, status = self._acceptor.log, refused.status
        head = self._acceptor.headOf(self.transport, refused.fields, "HTTP/1.1")
        why = f"refused a request with {status}: {refused.why}"
        if status == TOO_LARGE:
            log.limit(head.peer, "maxHeaderSize", why)
        if parseOffer(refused.fields) is not None:
            log.refused(head, status, refused.why)
        elif status != TOO_LARGE:
            # The request may have been for a session, but refused before its headers said so.
            log.connectionFailed(head.peer, SessionAborted(why))
        if refused.answered:
            self.close()
        else:
            self.transport.write(formatRefusal(status, []))
            self._lingering = self._acceptor.clock.callLater(_LINGER, self.close)

    def _requestBegan(self, request: Request) -> None:
        self._openRequests += 1
        if not request.isSecure():
            # A plain listener is behind a proxy that has ended TLS. So the Site's redirects and
            # cookies must be those of https.
            request.isSecure = lambda: True  # type: ignore[method-assign]
        request.notifyFinish().addBoth(self._requestFinished)
        # twisted.web calls process once the request is whole, and before any resource sees it.
        request.process = partial(self._process, request, request.process)  # type: ignore[method-assign]

    def _process(self, request: Request, ordinary: Callable[[], None]) -> None:
        # Uncover the class's own method again.
        del request.process
        acceptor, headers = self._acceptor, _headersOf(request)
        fields = asHTTP2Fields(request.uri, headers)
        if (offer := parseOffer(fields)) is None:
            self.wasAsked = True
            ordinary()
        elif acceptor.websocket and isUpgrade(request.method, fields):
            fault = whatIsWrongWithUpgrade(request.clientproto, request.uri, headers)
            # Wait a turn, since the Site's protocol is still in the middle of reading.
            self._handOver = acceptor.clock.callLater(0, self._handToSession, offer, fields, fault)
        else:
            self.wasAsked = True
            hideQuery(request)
            self._logUnlessUpgraded(request, fields)
            ordinary()

    def _logUnlessUpgraded(self, request: Request, fields: Fields) -> None:
        """Log why a request for a session failed, unless a resource of the Site upgrades it."""
        acceptor = self._acceptor
        head = acceptor.headOf(self.transport, fields, "HTTP/1.1")
        why = _NO_UPGRADE if acceptor.websocket else WEBSOCKET_IS_OFF

        def finished(result: object) -> None:
            if result is None and request.code != SWITCHING:
                acceptor.log.refused(head, request.code, why)

        request.notifyFinish().addBoth(finished)

    def _handToSession(self, offer: Offer, fields: Fields, fault: str | None) -> None:
        # To the Site's protocol the connection is now lost. Undo its hold on the transport: it is
        # the registered producer, and may have paused reading.
        self.transport.unregisterProducer()
        self.connectionLost()
        self.transport.resumeProducing()
        self._upgrade(offer, fields, fault)

    def _requestFinished(self, result: object) -> None:
        self._openRequests -= 1
        if self._goingAway:
            self.goAway()

    def goAway(self) -> None:
        self._goingAway = True
        if not self._openRequests:
            self.close()

    def close(self) -> None:
        if self._deadline is None and not self._lost:
            acceptor, transport = self._acceptor, self.transport
            self._deadline = runningClock(acceptor.clock).callLater(
                acceptor.limits.closeTimeout, transport.abortConnection
            )
            # TLS does not close while the Site's protocol is registered as its producer.
            transport.unregisterProducer()
            transport.loseConnection()
            if not self._openRequests:
                self._closedWhileIdle()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._lost = True
        cancelTimers(self._deadline, self._handOver, self._lingering)
        self._wrapper.connectionLost(reason)
        stopWatching(self._channel)
        self._channel = None


def _headersOf(request: Request) -> Fields:
    headers = request.requestHeaders.getAllRawHeaders()
    return [(name.lower(), each) for name, values in headers for each in values]


def _reporting(build: Any, report: Callable[[Request], None]) -> Callable[..., Request]:
    """Wrap a request factory so that it reports each request that it builds."""

    def factory(*args: object) -> Request:
        report(request := build(*args))
        return request  # type: ignore[no-any-return]

    # twisted.web chooses a request factory's arguments by the interfaces that it provides.
    directlyProvides(factory, providedBy(build))
    return factory
