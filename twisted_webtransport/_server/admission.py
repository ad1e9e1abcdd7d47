"""
From a server's CONNECT request to a session or a refusal, for any carrier.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from .._capsules.dialects import Dialect, namedCapsuleDialect
from .._carrier import fields as wt
from .._carrier.congestion import CongestionControl
from .._carrier.headers import RequestHead, toFields
from .._carrier.incoming import IncomingRequest
from .._carrier.interface import Fields
from .._carrier.limits import Limits
from .._common.cycles import forgetFrames
from .._common.deferreds import explainAsyncio
from .._common.eventloop.hooks import callInTask
from .._common.eventloop.loops import loopFor
from .._common.log import log
from .._common.pauses import runningClock
from .._common.timers import cancelTimers
from .._session.driver import Driver
from .._session.factory import NoRoute, WrongResource, asFactory
from .._session.request import SessionRequest, requestFrom
from .._session.session import SessionFactory, WebTransportSession
from .._tls.transport import requestHeadFor
from ..error import LimitExceeded, SessionAborted, SessionClosed, SessionRefused
from .log import ServerLog
from .origins import OriginPolicy
from .proxies import TrustedProxies
from .registry import ConnectionRegistry

# A factory may answer with another factory. A chain longer than this must be a loop.
_MOST_FACTORIES = 100


@dataclass(kw_only=True)
class Acceptor:
    """
    The settings and state that all of a server's connections share, and the one place where
    every carrier brings its requests for sessions.

    @ivar fallback: What the C{auto} dialect speaks to a client that gives no sign.
    @ivar websocket: Whether sessions may arrive as WebSockets.
    @ivar root: The first factory to be asked about each request.
    @ivar sessions: The open sessions, as an ordered set.
    @ivar draining: Whether shutdown has begun.
    """

    clock: IReactorTime
    limits: Limits
    congestionControl: CongestionControl
    dialect: Dialect
    fallback: Dialect
    origins: OriginPolicy
    proxies: TrustedProxies
    websocket: bool
    root: SessionFactory
    log: ServerLog
    trace: Callable[[str], object] | None
    sessions: dict[Driver, None] = field(default_factory=dict)
    draining: bool = False
    # Told of each session before it starts, so the testing kit sees even one that ends at once.
    onSession: Callable[[Driver], None] | None = None

    def __post_init__(self) -> None:
        self.root._checkReactor(self.clock)
        self.registry = ConnectionRegistry(self)

    def headOf(self, transport: Any, fields: Fields, httpVersion: str) -> RequestHead:
        """A WebSocket request's head, with the client's address in place of a trusted proxy's."""
        client = self.proxies.read(transport.getPeer(), fields).client
        return replace(requestHeadFor(transport, fields, httpVersion), peer=client)

    def admit(self, head: RequestHead, incoming: IncomingRequest) -> None:
        """Check the limits and the origin, and then ask the application about the request."""
        request = requestFrom(head)
        # Ended sessions that are still being read count as connections, so even a connection that
        # was admitted can now be over a limit.
        if limit := self.registry.exceededLimit(head.peer):
            self.log.limit(head.peer, limit, "refused a session while ended ones are being read")
            incoming.refuse(503, [])
            return
        if self.origins.admits(request.origin, request.authority, request.scheme):
            _Admission(self, head, request, incoming)
            return
        origin = (request.origin or "")[:200]
        self.log.refused(head, 403, f"its origin needs --allow-origin {origin!r}")
        incoming.refuse(403, [])


class _Admission:
    """
    One request, while the application decides on it.

    The application's answer, C{acceptTimeout} and the client's giving up race with each
    other. The first to call L{_conclude} settles the request, so it is never answered twice.
    """

    def __init__(
        self,
        acceptor: Acceptor,
        head: RequestHead,
        request: SessionRequest,
        incoming: IncomingRequest,
    ) -> None:
        self._acceptor = acceptor
        self._head = head
        self._request = request
        self._incoming = incoming
        self._over = False
        self._deadline: IDelayedCall | None = None
        self._building: Deferred[Any] | None = None
        self._factoriesAsked = 0
        incoming.stream.onAbandoned = self._abandoned
        self._ask(acceptor.root)
        # Most factories answer at once, and need no timer.
        if not self._over:
            clock = runningClock(acceptor.clock)
            self._deadline = clock.callLater(acceptor.limits.acceptTimeout, self._tooSlow)

    def _ask(self, application: object) -> None:
        request, factory = self._request, asFactory(application)
        self._factoriesAsked += 1
        if self._factoriesAsked > _MOST_FACTORIES:
            raise RuntimeError("the session factories pass the request round in a circle")
        request.dialect = factory.dialect or request.dialect
        if factory.subprotocols:
            # The client's order of preference decides.
            shared = (name for name in request.subprotocols if name in factory.subprotocols)
            request.subprotocol = next(shared, None)
        if factory.useAsyncio:
            loop = loopFor(self._acceptor.clock, factory)
            building = callInTask(loop, factory.buildSession, request)
        else:
            building = maybeDeferred(factory.buildSession, request)
        self._building = building
        building.addCallback(self._built, factory).addErrback(self._failed)

    def _conclude(self) -> bool:
        """Mark the request as settled, and say whether it still needed an answer."""
        wasOver = self._over
        self._over = True
        cancelTimers(self._deadline)
        return not wasOver

    def _built(self, session: object, factory: SessionFactory) -> None:
        """Accept the request with a factory's session, or ask the factory that it gave instead."""
        request, acceptor = self._request, self._acceptor
        if self._over:
            return
        if isinstance(session, (SessionFactory, type)):
            self._ask(session)
            return
        if not isinstance(session, WebTransportSession):
            raise TypeError(f"{factory!r}.buildSession gave {session!r}, not a session")
        session._checkUsable(acceptor.clock)
        status = request.responseStatus
        if not 200 <= status <= 299 or status in wt.NO_CAPSULE_STATUSES:
            raise ValueError(f"a session cannot be accepted with the status {status}")
        if request.subprotocol is not None and request.subprotocol not in request.subprotocols:
            raise ValueError(f"the client did not offer the subprotocol {request.subprotocol!r}")
        dialect = None if request.dialect is None else namedCapsuleDialect(request.dialect).name
        fields = self._responseFields(status, request.responseHeaders)
        # Only now: if anything above raises, _failed must still be able to refuse with 500.
        self._conclude()
        carrier = self._incoming.accept(status, fields, request.subprotocol, dialect)
        session.factory = factory
        driver = Driver(session, carrier, request, acceptor.clock, acceptor.limits, acceptor.log)
        acceptor.sessions[driver] = None
        acceptor.log.started(driver)
        driver.lifecycle.closed.add().addBoth(_sessionEnded, acceptor, driver)
        if acceptor.onSession is not None:
            acceptor.onSession(driver)
        driver.start()
        # Shutdown may have begun while the application was deciding.
        if acceptor.draining:
            driver.announceShutdown()

    def _responseFields(self, status: int, headers: Headers | None) -> Fields:
        fields = toFields(headers)
        # The application's headers override those of the Site's resources, but cookies add up.
        overridden = {name for name, _ in fields} - {b"set-cookie"}
        fromSite = self._request._observer.answered(status)
        fields += [(name, value) for name, value in fromSite if name not in overridden]
        # The carrier states the subprotocol itself.
        barred = (*wt.NO_CAPSULE_FIELDS, wt.CHOSEN)
        return [(name, value) for name, value in fields if name not in barred]

    def _failed(self, failure: Failure) -> None:
        error = failure.value
        if self._over or isinstance(error, (WrongResource, NoRoute, SessionRefused)):
            forgetFrames(failure)
        if isinstance(error, WrongResource):
            self._refuse(self._incoming.wrongResource, None, "that resource has no WebTransport")
        elif isinstance(error, NoRoute):
            self._refuse(404, None, "that path has no route")
        elif isinstance(error, SessionRefused):
            self._refuse(error.status, error.headers, "the application refused")
        elif not self._over:
            explainAsyncio(error)
            log.failure("buildSession failed for {path!r}", failure, path=self._request.path[:200])
            self._refuse(500, None, "buildSession failed")

    def _refuse(self, status: int, headers: Headers | None, why: str) -> None:
        if self._conclude():
            self._acceptor.log.refused(self._head, status, why)
            self._incoming.refuse(status, self._responseFields(status, headers))
            self._request._observer.finished()

    def _tooSlow(self) -> None:
        self._acceptor.log.limit(self._request.peer, "acceptTimeout", "no answer came in time")
        self._refuse(504, None, "the application did not answer in time")
        self._stopBuilding()

    def _abandoned(self, error: SessionAborted) -> None:
        if self._conclude():
            if isinstance(error, LimitExceeded):
                self._acceptor.log.limit(self._request.peer, error.limit, str(error))
            self._request._observer.abandoned(error)
            self._stopBuilding()

    def _stopBuilding(self) -> None:
        if self._building is not None:
            self._building.cancel()


def _sessionEnded(result: object, acceptor: Acceptor, driver: Driver) -> None:
    del acceptor.sessions[driver]
    acceptor.registry.sessionEnded(driver)
    if (reason := driver.lifecycle.endReason) is not None:
        acceptor.log.ended(driver, reason)
        if isinstance(reason, SessionClosed) and not reason.byPeer:
            # The line above reports a clean close, but its data may yet fail to arrive.
            driver.lifecycle.released.add().addErrback(acceptor.log.closeFailed, driver)
    driver.request._observer.finished()
