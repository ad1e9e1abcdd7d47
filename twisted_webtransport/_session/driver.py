"""
The state behind a session: it listens to the carrier and calls the hooks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from twisted.internet import defer
from twisted.internet.defer import CancelledError, Deferred, FirstError, fail, succeed
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from .._common.budget import streamLimit
from .._common.carrier import Fields, SessionCarrier, StreamCarrier
from .._common.deferreds import Once, OptionalDeferred, Waiters, callHook
from .._common.limits import Limits
from .._common.progress import ProgressTimer
from .._common.queues import DATAGRAM_OVERHEAD, DatagramQueue
from ..error import (
    LimitExceeded,
    NotSupported,
    SessionAborted,
    SessionClosed,
    SessionEnded,
    StreamError,
    StreamReset,
    StreamStopped,
)
from .flow import Throttle
from .reader import Reader
from .request import SessionRequest, toFields
from .session import CloseInfo, SessionStatistics, WebTransportSession
from .stream import WebTransportStream
from .streamqueue import StreamQueue
from .writer import Writer

if TYPE_CHECKING:
    from .._server.log import ServerLog

_log = Logger(namespace="twisted_webtransport")

# What a peer can make any handler raise, so no sign of a bug.
_ORDINARY = (StreamError, SessionEnded, CancelledError, defer.TimeoutError)
# Roughly what a waiting coroutine costs.
_HANDLER_COST = 16 * DATAGRAM_OVERHEAD
_FULL = "no more streams until one has been read to its end or stopped, and finished or reset"


def _cause(failure: Failure) -> Failure:
    while isinstance(failure.value, FirstError):
        failure = failure.value.subFailure
    return failure


class Driver:
    """
    @ivar closing: Set from the call of C{close}, or the end if that is sooner.
    @ivar endReason: Set once no more data will move.
    @ivar withheld: Credit that the testing kit is holding back.
    """

    __slots__ = (
        "__weakref__",
        "_arrived",
        "_closed",
        "_datagramWaiters",
        "_datagrams",
        "_deadline",
        "_drainSent",
        "_draining",
        "_endedAt",
        "_flushing",
        "_handling",
        "_lost",
        "_released",
        "_server",
        "_startedAt",
        "_unread",
        "account",
        "backlogs",
        "bytesReceived",
        "bytesSent",
        "carrier",
        "clock",
        "closing",
        "datagramsReceived",
        "datagramsSent",
        "droppedIncoming",
        "droppedOutgoing",
        "endReason",
        "features",
        "limits",
        "log",
        "mostCharged",
        "request",
        "session",
        "streams",
        "streamsOpened",
        "streamsReceived",
        "throttle",
        "withheld",
    )  # fmt: skip

    def __init__(
        self,
        session: WebTransportSession,
        carrier: SessionCarrier,
        request: SessionRequest,
        clock: IReactorTime,
        limits: Limits,
        *,
        server: bool = False,
    ) -> None:
        self.session = session
        self.carrier = carrier
        self.request = request
        self.limits = limits
        self.log: ServerLog | None = None
        self.features = carrier.features
        self.account = carrier.account
        self.mostCharged = 4 * limits.writeBuffer
        self.throttle = Throttle(clock, self.account, self.mostCharged, server, self._resumeWriters)
        self._server = server
        self._arrived: list[WebTransportStream] = []
        self.streams: dict[WebTransportStream, None] = {}
        # Indexed by whether the streams are unidirectional.
        self.backlogs = (StreamQueue(), StreamQueue())
        self.closing: SessionEnded | None = None
        self.endReason: SessionEnded | None = None
        self.withheld: list[tuple[StreamCarrier, int]] | None = None
        self.bytesSent = self.bytesReceived = self.streamsOpened = self.streamsReceived = 0
        self.datagramsSent = self.datagramsReceived = 0
        self.droppedOutgoing = self.droppedIncoming = 0
        self.clock = clock
        self._startedAt = clock.seconds()
        self._endedAt: float | None = None
        self._datagrams = DatagramQueue(limits.datagramBuffer, self.account)
        self._datagramWaiters: Waiters[bytes] = Waiters()
        self._handling = 0
        self._drainSent = False
        self._draining: Once[None] = Once()
        self._closed: Once[CloseInfo] = Once()
        self._released: Once[None] = Once(OptionalDeferred)
        self._flushing: dict[Writer, None] = {}
        self._deadline: ProgressTimer | None = None
        self._unread: list[Reader] = []
        self._lost: SessionEnded | None = None
        carrier.attach(self)

    def start(self) -> None:
        self.session._bindDriver(self)
        self._call(self.session.sessionStarted)
        self.carrier.start()

    def require(self, feature: str) -> None:
        if not getattr(self.features, feature):
            raise NotSupported(f"a {self.carrier.dialect[0]} session lacks Features.{feature}")

    def buffered(self) -> int:
        inStreams = sum(each.unreadBytes + each.unsentBytes for each in self.streams)
        return inStreams + self._datagrams.size

    def statistics(self) -> SessionStatistics:
        now = self.clock.seconds() if self._endedAt is None else self._endedAt
        return SessionStatistics(
            bytesSent=self.bytesSent,
            bytesReceived=self.bytesReceived,
            streamsOpened=self.streamsOpened,
            streamsReceived=self.streamsReceived,
            streamsActive=len(self.streams),
            datagramsSent=self.datagramsSent,
            datagramsReceived=self.datagramsReceived,
            datagramsDroppedOutgoing=self.droppedOutgoing,
            datagramsDroppedIncoming=self.droppedIncoming,
            duration=now - self._startedAt,
            roundTripTime=self.carrier.roundTrip,
        )

    # Hooks.

    def _call(self, hook: Callable[..., object], *args: object) -> None:
        if (running := callHook(hook, *args)) is not None:
            running.addErrback(self._hookFailed, getattr(hook, "__name__", "a hook"))

    def _hookFailed(self, failure: Failure, hook: str) -> None:
        failure = _cause(failure)
        ordinary = failure.check(*_ORDINARY)
        if ordinary and self.closing:
            return
        # The end of some other session is the application's to catch.
        if not ordinary or failure.check(SessionEnded):
            _log.failure("{hook} failed for {path!r}", failure, hook=hook, path=self.request.path)
        self.abort(SessionAborted(f"{hook} failed with {type(failure.value).__name__}"))

    def _streamHookDone(self, result: object, stream: WebTransportStream) -> None:
        if isinstance(result, Failure):
            error = _cause(result).value
            if not isinstance(error, _ORDINARY):
                self._hookFailed(result, "a stream's handler")
            elif not self.closing:
                stream._abandon(
                    error.code if isinstance(error, (StreamReset, StreamStopped)) else 0
                )
        stream._release()

    # Streams.

    def openStream(
        self, unidirectional: bool, priority: int, headers: Headers | None
    ) -> Deferred[WebTransportStream]:
        if unidirectional:
            self.require("unidirectionalStreams")
        if headers is not None:
            self.require("streamHeaders")
        if self.closing:
            return fail(self.closing)
        fields, priority = toFields(headers), int(priority)

        def opener() -> WebTransportStream | Exception | None:
            try:
                carrier = self.carrier.openStream(unidirectional, fields)
            except StreamError as error:
                return error
            if carrier is None:
                return None
            carrier.priority = priority
            stream = WebTransportStream(self, carrier, unidirectional, False, fields)
            self.streams[stream] = None
            self.streamsOpened += 1
            return stream

        return self.backlogs[unidirectional].open(opener)

    def streamsAvailable(self) -> None:
        for backlog in self.backlogs:
            backlog.retryOpens()

    def streamOpened(self, stream: StreamCarrier, unidirectional: bool, fields: Fields) -> None:
        opened = WebTransportStream(self, stream, unidirectional, True, fields)
        self.streams[opened] = None
        self.streamsReceived += 1
        backlog = self.backlogs[unidirectional]
        backlog.held += 1
        if self.log is not None and backlog.held == streamLimit(self.limits):
            # Once: a busy peer may live at the limit, but a leak stops there for good.
            log, self.log = self.log, None
            log.limit(self.request.peer, "maxStreams", _FULL)
        self._arrived.append(opened)
        self._handOverArrived()

    def _handOverArrived(self) -> None:
        while self._arrived and not self.throttle.holdsInput(self._handOverArrived):
            self._handOver(self._arrived.pop(0))

    def _resumeWriters(self) -> None:
        for stream in list(self.streams):
            if stream._writer is not None:
                stream._writer.checkRoom()

    def checkReplies(self) -> None:
        """A client never stops reading, so only this bounds what its protocols answer."""
        if not self._server and self.account.unsent > self.limits.connectionBuffer:
            self.abort(LimitExceeded("connectionBuffer", "the server does not read our replies"))

    def _handOver(self, opened: WebTransportStream) -> None:
        session = self.session
        if not opened.writable:
            running = callHook(session.unidirectionalStreamReceived, opened)
        else:
            running = callHook(session.bidirectionalStreamReceived, opened)
        if running is None:
            opened._release()
        else:
            running.addBoth(self._streamHookDone, opened)

    def grant(self, stream: StreamCarrier, size: int) -> None:
        if self.withheld is not None:
            self.withheld.append((stream, size))
        elif self.endReason is None:
            stream.consumed(size)

    # Datagrams.

    def sendDatagram(self, data: bytes) -> bool:
        if not self.features.datagrams:
            self.require("datagrams")
        if self.closing is None and self.carrier.sendDatagram(data):
            self.datagramsSent += 1
            return True
        self.droppedOutgoing += 1
        return False

    def datagramReceived(self, data: bytes) -> None:
        # Hooks that have not finished are a queue too.
        if self._handling and not (
            self._handling < self.limits.datagramBuffer
            and self.account.canQueue(self._handling, len(data) + _HANDLER_COST)
        ):
            self.droppedIncoming += 1
            return
        self.datagramsReceived += 1
        if (running := callHook(self.session.datagramReceived, data)) is not None:
            cost = len(data) + _HANDLER_COST
            self._handling += cost
            self.account.charge(cost)
            running.addErrback(self._hookFailed, "datagramReceived")
            running.addCallback(self._datagramHandled, cost)

    def _datagramHandled(self, result: object, cost: int) -> None:
        self._handling -= cost
        self.account.charge(-cost)

    def datagramDropped(self) -> None:
        self.droppedIncoming += 1

    def keepDatagram(self, data: bytes) -> None:
        if self._datagramWaiters.waiting:
            self._datagramWaiters.waiting.pop(0).callback(data)
        elif not self._datagrams.offer(data):
            self.datagramsReceived -= 1
            self.droppedIncoming += 1

    def receiveDatagram(self) -> Deferred[bytes]:
        self.require("datagrams")
        if self._datagrams.size:
            return succeed(self._datagrams.take(0)[0])
        return self._datagramWaiters.add() if self.endReason is None else fail(self.endReason)

    # The end.

    def drain(self) -> None:
        if self.features.drain and not self._drainSent and self.endReason is None:
            self._drainSent = True
            self.carrier.drain()

    def draining(self) -> None:
        if not self._draining.happened:
            self._draining.fire(None)
            self._call(self.session.sessionDraining)

    def announceShutdown(self) -> None:
        """Tell both ends that our server is shutting down."""
        self.drain()
        self.draining()

    def whenDraining(self) -> Deferred[None]:
        return self._draining.add()

    def whenClosed(self) -> Deferred[CloseInfo]:
        return self._closed.add()

    def whenReleased(self) -> Deferred[None]:
        return self._released.add()

    def close(self, code: int, reason: str) -> Deferred[None]:
        if not isinstance(code, int) or not 0 <= code <= 0xFFFF_FFFF:
            raise ValueError(f"a close code is from 0 to {0xFFFF_FFFF}, not {code!r}")
        if code or reason:
            self.require("closeReason")
        if self.closing is None:
            reason = reason.encode(errors="replace")[:1024].decode(errors="ignore")
            self.closing = closing = SessionClosed(code, reason)
            self._flushing = {s._writer: None for s in self.streams if s._writer and s._writer.busy}
            self.flushed()
            if self.endReason is None:
                self._deadline = ProgressTimer(
                    self.clock, self.limits.closeTimeout, self._progress, self._tooSlow
                )
            for backlog in self.backlogs:
                backlog.failOpens(closing)
        return self.whenReleased()

    def writerProgressed(self, writer: Writer) -> None:
        if writer in self._flushing and not writer.busy:
            del self._flushing[writer]
            self.flushed()

    def flushed(self) -> None:
        closing = None if self.endReason else self.closing
        if isinstance(closing, SessionClosed) and not self._flushing and self.carrier.flushed:
            self.carrier.close(closing.code, closing.reason)
            self.ended(closing)

    def _progress(self) -> object:
        return self.bytesSent, self.carrier.progress()

    def _tooSlow(self) -> None:
        unsent = sum(writer.outbox.size for writer in self._flushing)
        what = f"{unsent} bytes were unsent" if unsent else "data was unacknowledged"
        self.abort(LimitExceeded("closeTimeout", f"{what} when closing, and nothing moved"))

    def abort(self, error: SessionAborted) -> None:
        if self.endReason is None:
            # The carrier may say at once that it is released.
            self._noteUnsent(error)
            try:
                self.carrier.abort(error)
            finally:
                self.ended(error)

    def _noteUnsent(self, reason: SessionEnded) -> None:
        if any(each._writer and each._writer.busy for each in self.streams):
            self._lost = reason

    def ended(self, reason: SessionEnded) -> None:
        if self.endReason is not None:
            return
        self.endReason = self.closing = reason
        self._endedAt = self.clock.seconds()
        if self._deadline is not None:
            self._deadline.cancel()
        self._noteUnsent(reason)
        self._flushing = {}
        self.throttle.stop()
        self.account.close()
        streams, self.streams = self.streams, {}
        for stream in streams:
            stream._fail(reason)
        self._unread = [s._reader for s in streams if s._reader and s._reader.inbox.size]
        for backlog in self.backlogs:
            backlog.end(reason)
        self._datagramWaiters.fire(reason)
        self._draining.fire(reason)
        self._call(self.session.sessionEnded, Failure(reason))
        if isinstance(reason, SessionClosed):
            self._closed.fire(CloseInfo(reason.code, reason.reason, reason.byPeer))
        else:
            self._closed.fire(reason)

    @property
    def attended(self) -> bool:
        """Whether the application has taken any of its streams."""
        waiting = sum(len(each) for each in self.backlogs)
        return self.streamsOpened + self.streamsReceived > waiting

    def unread(self) -> int:
        """Bytes that the application can still take from an ended session."""
        return self._datagrams.size + sum(each.inbox.size for each in self._unread)

    def discardUnread(self, error: SessionAborted) -> None:
        self.droppedIncoming += len(self._datagrams.take(self._datagrams.size))
        for reader in self._unread:
            reader.discard(error)

    def released(self, error: SessionAborted | None) -> None:
        self._released.fire(self._lost or error)
