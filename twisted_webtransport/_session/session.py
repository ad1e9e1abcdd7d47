"""
The session and the factory that applications subclass.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from threading import get_ident
from typing import TYPE_CHECKING, TypeAlias

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime, IStreamClientEndpoint, IStreamServerEndpoint
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from .._capsules.dialects import namedCapsuleDialect
from .._carrier.fields import checkedSubprotocols
from .._carrier.interface import Features
from .._carrier.limits import Limits
from .._common.arguments import asBytes, expect
from .._common.cycles import forRaising
from .._common.eventloop.loops import loopFor
from .._common.threads import checkThread
from ..error import SessionAborted
from .endpoints import SessionEndpoint
from .lifecycle import CloseInfo
from .request import SessionRequest
from .stream import WebTransportStream
from .tasks import Work

if TYPE_CHECKING:
    from .driver import Driver

HookResult = Awaitable[object] | None


@dataclass(frozen=True, kw_only=True)
class SessionStatistics:
    """
    Bytes are those of streams, and times are in seconds. Dropped datagrams
    were too large or met a full queue.
    """

    bytesSent: int
    bytesReceived: int
    streamsOpened: int
    streamsReceived: int
    streamsActive: int
    datagramsSent: int
    datagramsReceived: int
    datagramsDroppedOutgoing: int
    datagramsDroppedIncoming: int
    duration: float
    roundTripTime: float


class _IsOpen:
    """The C{isOpen} attribute. Unlike a property, this lets a subclass assign to the name."""

    def __get__(self, session: WebTransportSession | None, owner: type | None = None) -> bool:
        return session is not None and session._startedAndOpen()


class WebTransportSession:
    """
    One session, on a client or a server.

    Override the hooks to be told of streams and datagrams, or leave them and
    call C{accept...} and C{receiveDatagram}. A hook may be plain, return a
    Deferred or be a coroutine. If a stream's hook fails because a stream or
    session did, or is cancelled or timed out, that stream is reset. Any other
    failure of a hook aborts the session. The session's end cancels no hook: see
    C{startTask}.

    @ivar isOpen: True from C{sessionStarted} until C{close} is called or it ends.
    @ivar factory: The factory that built it, if one did.
    @cvar useAsyncio: Whether its hooks, and the work given to C{startTask}, run
        as asyncio Tasks. That needs the asyncio reactor.
    """

    useAsyncio: bool = False
    factory: SessionFactory | None = None
    isOpen = _IsOpen()
    # The name is mangled so that a subclass cannot clash with it. The default is on the class, so
    # that a subclass need not call __init__.
    __driver: Driver | None = None

    def _checkUsable(self, clock: IReactorTime) -> None:
        if self.__driver is not None:
            raise RuntimeError("a session object serves one session; build another")
        if self.useAsyncio:
            loopFor(clock, self)

    def _bindDriver(self, driver: Driver) -> None:
        self.__driver = driver

    def _startedAndOpen(self) -> bool:
        return self.__driver is not None and self.__driver.lifecycle.reason is None

    @property
    def _sessionDriver(self) -> Driver:
        if self.__driver is None:
            raise RuntimeError("the session has not started; do this in sessionStarted()")
        return self.__driver

    @property
    def __checkedDriver(self) -> Driver:
        """The driver, after checking that the caller is in the reactor's thread."""
        driver = self._sessionDriver
        checkThread(driver.flow.clock)
        return driver

    # Hooks.

    def sessionStarted(self) -> HookResult:
        """The session was accepted. Other hooks do not wait for this one."""
        return None

    def bidirectionalStreamReceived(self, stream: WebTransportStream) -> HookResult:
        """
        The stream counts towards the peer's limit until this is done, we have
        finished or reset it, and we have read it to its end or stopped it.
        """
        self._sessionDriver.bidirectional.put(stream)
        return None

    def unidirectionalStreamReceived(self, stream: WebTransportStream) -> HookResult:
        """As for C{bidirectionalStreamReceived}, with nothing to finish."""
        self._sessionDriver.unidirectional.put(stream)
        return None

    def datagramReceived(self, data: bytes) -> HookResult:
        self._sessionDriver.datagrams.keep(data)
        return None

    def sessionDraining(self) -> HookResult:
        """The peer, or our own server's shutdown, asks us to finish soon."""
        return None

    def sessionEnded(self, reason: Failure) -> HookResult:
        """C{reason} wraps L{SessionClosed} or L{SessionAborted}."""
        return None

    # What was agreed.

    # Unlike a property, a cached_property lets a subclass assign to the same name.
    @cached_property
    def request(self) -> SessionRequest:
        return self._sessionDriver.request

    @cached_property
    def limits(self) -> Limits:
        return self._sessionDriver.flow.limits

    @property
    def subprotocol(self) -> str | None:
        return self._sessionDriver.request.subprotocol

    @property
    def features(self) -> Features:
        """Using a feature that the session lacks raises L{NotSupported}."""
        return self._sessionDriver.features

    @property
    def httpVersion(self) -> str:
        """C{"HTTP/2"} or C{"HTTP/3"}. A WebSocket may also be on C{"HTTP/1.1"}."""
        return self._sessionDriver.request.httpVersion

    @property
    def dialect(self) -> str:
        return self._sessionDriver.carrier.dialect[0]

    @property
    def dialectReason(self) -> str:
        return self._sessionDriver.carrier.dialect[1]

    @property
    def maxDatagramSize(self) -> int:
        return self._sessionDriver.carrier.maxDatagramSize

    def statistics(self) -> SessionStatistics:
        return self._sessionDriver.statistics()

    def exportKeyingMaterial(self, label: bytes, length: int, context: bytes = b"") -> bytes:
        """Secret bytes that only the two ends of this session can derive."""
        for name, value in (("label", label), ("context", context)):
            expect(isinstance(value, bytes), name, "bytes", value)
        driver = self._sessionDriver
        if (reason := driver.lifecycle.endReason) is not None:
            raise forRaising(reason)
        # 255 blocks of SHA-256 is as far as HKDF goes.
        if not 1 <= length <= 8160:
            raise ValueError(f"keying material is 1 to 8160 bytes long, not {length}")
        return driver.carrier.exportKeyingMaterial(label, context, length)

    # Streams and datagrams.

    def openBidirectionalStream(
        self, *, priority: int = 0, headers: Headers | None = None
    ) -> Deferred[WebTransportStream]:
        """Waits while the peer's stream limit is used up."""
        driver = self.__checkedDriver
        return driver.openStream(unidirectional=False, priority=priority, headers=headers)

    def openUnidirectionalStream(self, *, priority: int = 0) -> Deferred[WebTransportStream]:
        """Waits while the peer's stream limit is used up."""
        driver = self.__checkedDriver
        driver.require(driver.features.unidirectionalStreams, "unidirectionalStreams")
        return driver.openStream(unidirectional=True, priority=priority)

    def acceptBidirectionalStream(self) -> Deferred[WebTransportStream]:
        driver = self.__checkedDriver
        return driver.accept(self, driver.bidirectional)

    def acceptUnidirectionalStream(self) -> Deferred[WebTransportStream]:
        driver = self.__checkedDriver
        driver.require(driver.features.unidirectionalStreams, "unidirectionalStreams")
        return driver.accept(self, driver.unidirectional)

    def clientEndpoint(self) -> IStreamClientEndpoint:
        """An endpoint whose C{connect} opens a bidirectional stream."""
        return self.__endpoint()

    def serverEndpoint(self) -> IStreamServerEndpoint:
        """An endpoint whose C{listen} accepts the peer's bidirectional streams."""
        return self.__endpoint()

    def __endpoint(self) -> SessionEndpoint[WebTransportStream]:
        opens, accepts = self.openBidirectionalStream, self.acceptBidirectionalStream
        return SessionEndpoint(opens, accepts, lambda: self.request)

    def sendDatagram(self, data: bytes | bytearray | memoryview) -> bool:
        """
        @return: C{False} if it was dropped, because it is over
            C{maxDatagramSize}, the queue is full or the session is over.
        """
        if type(data) is not bytes:
            data = asBytes(data)
        # The checks are inline, as this runs for each datagram. _sessionDriver is there to raise.
        driver = self.__driver or self._sessionDriver
        if get_ident() != driver.thread:
            checkThread(driver.flow.clock)
        if not driver.features.datagrams:
            driver.require(False, "datagrams")
        return driver.datagrams.send(data)

    def receiveDatagram(self) -> Deferred[bytes]:
        driver = self.__checkedDriver
        driver.require(driver.features.datagrams, "datagrams")
        return driver.datagrams.receive()

    # The end.

    def startTask(self, work: Work) -> Deferred[None]:
        """
        Run an awaitable, or a function of no arguments, and cancel it just
        after the session ends. Its failure is treated as a hook's.

        @return: Fires when the task is over or cancelled, and never fails.
            Cancelling it cancels the task alone.
        """
        return self.__checkedDriver.tasks.start(work)

    def drain(self) -> None:
        """Ask the peer to finish soon. The session goes on working."""
        driver = self.__checkedDriver
        driver.require(driver.features.drain, "drain")
        driver.drain()

    def whenDraining(self) -> Deferred[None]:
        """Fires with C{sessionDraining}; fails if the session ends first."""
        return self.__checkedDriver.lifecycle.draining.add()

    def close(self, code: int = 0, reason: str = "", *, flush: bool = True) -> Deferred[None]:
        """
        Send what has been written, then close. A longer C{reason} is cut to
        1024 bytes.

        @param flush: C{False} abandons what is unsent, and ends the session now.
            If there was any such data, the result fails.
        @return: Fires when the peer is known to have all that was written, and
            nothing of the session is left. Fails with L{SessionEnded} if the
            session ends first, or nothing moves for C{Limits.closeTimeout}. It
            may be ignored.
        """
        expect(isinstance(reason, str), "reason", "str", reason)
        driver = self.__checkedDriver
        if not isinstance(code, int) or not 0 <= code <= 0xFFFF_FFFF:
            raise ValueError(f"a close code is from 0 to {0xFFFF_FFFF}, not {code!r}")
        driver.require(driver.features.closeReason or not (code or reason), "closeReason")
        # Cut to 1024 bytes of UTF-8, and drop a character that the cut splits.
        reason = reason.encode(errors="replace")[:1024].decode(errors="ignore")
        return driver.close(code, reason) if flush else driver.closeNow(code, reason)

    def abort(self) -> None:
        """End the session at once. The peer sees an error, never a clean end."""
        self.__checkedDriver.abort(SessionAborted("the session was aborted by this end"))

    def whenClosed(self) -> Deferred[CloseInfo]:
        """Fails with L{SessionAborted} if the session was cut off."""
        return self.__checkedDriver.lifecycle.closed.add()


# What buildSession may return.
Built: TypeAlias = "WebTransportSession | SessionFactory | type[WebTransportSession]"


class SessionFactory:
    """
    Builds one session for each request that it accepts.

    @ivar session: What the default C{buildSession} calls, with no arguments.
    @ivar subprotocols: Those it speaks. The client's favourite among them is in
        C{request.subprotocol} by the time C{buildSession} runs.
    @ivar dialect: A dialect to pin for its sessions.
    @cvar useAsyncio: Whether C{buildSession} runs as an asyncio Task. Its
        sessions choose for themselves.
    """

    useAsyncio: bool = False
    session: Callable[[], WebTransportSession] = WebTransportSession
    subprotocols: Sequence[str] = ()
    dialect: str | None = None

    @classmethod
    def forSession(
        cls,
        session: Callable[[], WebTransportSession],
        *,
        subprotocols: Sequence[str] | None = None,
        dialect: str | None = None,
    ) -> SessionFactory:
        if cls.buildSession is SessionFactory.buildSession:
            _checkCallable(session)
        factory = cls()
        factory.session = session
        if subprotocols is not None:
            factory.subprotocols = checkedSubprotocols(subprotocols)
        if dialect is not None:
            factory.dialect = namedCapsuleDialect(dialect).name
        return factory

    def _checkReactor(self, clock: IReactorTime) -> None:
        """Raise at the start, as far as can be told then, if hooks could not run as Tasks."""
        for each in (self, self.session):
            if getattr(each, "useAsyncio", False):
                loopFor(clock, each)

    def buildSession(self, request: SessionRequest) -> Built | Awaitable[Built]:
        """
        Accept by returning a session, refuse by raising L{SessionRefused}, or
        pass the request on by returning another factory; at once, through a
        Deferred or as a coroutine. If the client leaves first, or
        C{Limits.acceptTimeout} passes, it is cancelled.
        """
        return self.session()


def _checkCallable(session: Callable[[], object]) -> None:
    try:
        signature(session).bind()
    except TypeError as error:
        raise TypeError(f"{session!r} cannot be called with no arguments: {error}") from None
    except ValueError:
        # Some callables have no signature.
        pass
