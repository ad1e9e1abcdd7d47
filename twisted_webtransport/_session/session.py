"""
The session that applications subclass.
"""

from __future__ import annotations

from collections.abc import Awaitable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IStreamClientEndpoint, IStreamServerEndpoint
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from .._common.arguments import asBytes, expect
from .._common.carrier import Features
from .._common.limits import Limits
from ..error import SessionAborted
from .endpoints import ClientEndpoint, ServerEndpoint
from .request import SessionRequest
from .stream import WebTransportStream

if TYPE_CHECKING:
    from .driver import Driver
    from .factory import SessionFactory

HookResult = Awaitable[object] | None


@dataclass(frozen=True)
class CloseInfo:
    """How a session was closed, when it was closed on purpose."""

    code: int
    reason: str
    byPeer: bool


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


class WebTransportSession:
    """
    One session, on a client or a server.

    Override the hooks to be told of streams and datagrams, or leave them and
    call C{accept...} and C{receiveDatagram}. A hook may be plain, return a
    Deferred or be a coroutine. If a stream's hook fails because a stream or
    session did, or is cancelled or timed out, that stream is reset. Any other
    failure of a hook aborts the session.

    @ivar factory: The factory that built it, if one did.
    """

    factory: SessionFactory | None = None
    # Mangled, and set without __init__, so that subclasses cannot clash.
    __driver: Driver | None = None

    def _checkUnused(self) -> None:
        if self.__driver is not None:
            raise RuntimeError("a session object serves one session; build another")

    def _bindDriver(self, driver: Driver) -> None:
        self.__driver = driver

    @property
    def _sessionDriver(self) -> Driver:
        if self.__driver is None:
            raise RuntimeError("the session has not started; do this in sessionStarted()")
        return self.__driver

    # Hooks.

    def sessionStarted(self) -> HookResult:
        """The session was accepted. Other hooks do not wait for this one."""
        return None

    def bidirectionalStreamReceived(self, stream: WebTransportStream) -> HookResult:
        """
        The stream counts towards the peer's limit until this is done, we have
        finished or reset it, and we have read it to its end or stopped it.
        """
        self._sessionDriver.backlogs[False].put(stream)
        return None

    def unidirectionalStreamReceived(self, stream: WebTransportStream) -> HookResult:
        """As for C{bidirectionalStreamReceived}, with nothing to finish."""
        self._sessionDriver.backlogs[True].put(stream)
        return None

    def datagramReceived(self, data: bytes) -> HookResult:
        self._sessionDriver.keepDatagram(data)
        return None

    def sessionDraining(self) -> HookResult:
        """The peer, or our own server's shutdown, asks us to finish soon."""
        return None

    def sessionEnded(self, reason: Failure) -> HookResult:
        """C{reason} wraps L{SessionClosed} or L{SessionAborted}."""
        return None

    # What was agreed.

    # Not properties, so that a subclass may have attributes of these names.
    @cached_property
    def request(self) -> SessionRequest:
        return self._sessionDriver.request

    @cached_property
    def limits(self) -> Limits:
        return self._sessionDriver.limits

    @property
    def subprotocol(self) -> str | None:
        return self._sessionDriver.request.subprotocol

    @property
    def features(self) -> Features:
        """Using a feature that the session lacks raises L{NotSupported}."""
        return self._sessionDriver.features

    @property
    def httpVersion(self) -> str:
        """C{"HTTP/2"} or C{"HTTP/3"}."""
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
        if driver.endReason is not None:
            raise driver.endReason
        # 255 blocks of SHA-256 is as far as HKDF goes.
        if not 1 <= length <= 8160:
            raise ValueError(f"keying material is 1 to 8160 bytes long, not {length}")
        return driver.carrier.exportKeyingMaterial(label, context, length)

    # Streams and datagrams.

    def openBidirectionalStream(
        self, *, priority: int = 0, headers: Headers | None = None
    ) -> Deferred[WebTransportStream]:
        """Waits while the peer's stream limit is used up."""
        return self._sessionDriver.openStream(False, priority, headers)

    def openUnidirectionalStream(self, *, priority: int = 0) -> Deferred[WebTransportStream]:
        """Waits while the peer's stream limit is used up."""
        return self._sessionDriver.openStream(True, priority, None)

    def acceptBidirectionalStream(self) -> Deferred[WebTransportStream]:
        return self._sessionDriver.backlogs[False].get()

    def acceptUnidirectionalStream(self) -> Deferred[WebTransportStream]:
        self._sessionDriver.require("unidirectionalStreams")
        return self._sessionDriver.backlogs[True].get()

    def clientEndpoint(self) -> IStreamClientEndpoint:
        """An endpoint whose C{connect} opens a bidirectional stream."""
        return ClientEndpoint(self)

    def serverEndpoint(self) -> IStreamServerEndpoint:
        """An endpoint whose C{listen} accepts the peer's bidirectional streams."""
        return ServerEndpoint(self)

    def sendDatagram(self, data: bytes | bytearray | memoryview) -> bool:
        """
        @return: C{False} if it was dropped, because it is over
            C{maxDatagramSize}, the queue is full or the session is over.
        """
        if type(data) is not bytes:
            data = asBytes(data)
        return (self.__driver or self._sessionDriver).sendDatagram(data)

    def receiveDatagram(self) -> Deferred[bytes]:
        return self._sessionDriver.receiveDatagram()

    # The end.

    def drain(self) -> None:
        """Ask the peer to finish soon. The session goes on working."""
        self._sessionDriver.require("drain")
        self._sessionDriver.drain()

    def whenDraining(self) -> Deferred[None]:
        """Fires with C{sessionDraining}; fails if the session ends first."""
        return self._sessionDriver.whenDraining()

    def close(self, code: int = 0, reason: str = "") -> Deferred[None]:
        """
        Send what has been written, then close. A longer C{reason} is cut to
        1024 bytes.

        @return: Fires when the peer is known to have all that was written, and
            nothing of the session is left. Fails with L{SessionEnded} if the
            session ends first, or nothing moves for C{Limits.closeTimeout}. It
            may be ignored.
        """
        expect(isinstance(reason, str), "reason", "str", reason)
        return self._sessionDriver.close(code, reason)

    def abort(self) -> None:
        """End the session at once. The peer sees an error, never a clean end."""
        self._sessionDriver.abort(SessionAborted("the session was aborted by this end"))

    def whenClosed(self) -> Deferred[CloseInfo]:
        """Fails with L{SessionAborted} if the session was cut off."""
        return self._sessionDriver.whenClosed()
