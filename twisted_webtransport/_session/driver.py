"""
Between a session and its carrier: it listens to the one and calls the other's hooks.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from threading import get_ident

from twisted.internet import defer
from twisted.internet.defer import CancelledError, Deferred, fail
from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from .._carrier.headers import toFields
from .._carrier.incoming import CarrierLog
from .._carrier.interface import Fields, SessionCarrier, StreamCarrier
from .._carrier.limits import Limits
from .._common.deferreds import callHook, causeOf, explainAsyncio
from .._common.log import log
from ..error import (
    NotSupported,
    SessionAborted,
    SessionClosed,
    SessionEnded,
    StreamError,
    StreamReset,
    StreamStopped,
)
from .datagrams import Datagrams
from .flow import SessionFlow
from .lifecycle import CloseInfo, Lifecycle, SessionState
from .request import SessionRequest
from .session import SessionStatistics, WebTransportSession
from .stream import WebTransportStream
from .streamqueue import StreamQueue
from .tasks import Tasks
from .writer import Writer

# What a peer can make any handler raise, so no sign of a bug.
_ORDINARY = (StreamError, SessionEnded, CancelledError, defer.TimeoutError)
_MIRRORED = (StreamReset, StreamStopped)
_FULL = "no more streams until one has been read to its end or stopped, and finished or reset"


class Driver:
    """
    @param serverLog: Given if this is the server's end.
    """

    def __init__(
        self,
        session: WebTransportSession,
        carrier: SessionCarrier,
        request: SessionRequest,
        clock: IReactorTime,
        limits: Limits,
        serverLog: CarrierLog | None = None,
    ) -> None:
        self.session = session
        self.carrier = carrier
        self.request = request
        self.thread = get_ident()
        self.features = carrier.features
        self.lifecycle = lifecycle = Lifecycle()
        abort = self.abort if serverLog is None else None
        self.flow = SessionFlow(clock, limits, lifecycle, carrier.account, self._resume, abort)
        self.datagrams = Datagrams(carrier, limits, lifecycle)
        self.tasks = Tasks(clock, lifecycle, partial(self._hookFailed, hook="a task"))
        self.streams: dict[WebTransportStream, None] = {}
        self.bidirectional: StreamQueue[WebTransportStream] = StreamQueue()
        self.unidirectional: StreamQueue[WebTransportStream] = StreamQueue()
        self._serverLog = serverLog
        self._maxStreams = carrier.maxStreams
        self._streamsOpened = 0
        self._arrived: list[WebTransportStream] = []
        self._unread: list[WebTransportStream] = []
        self._startedAt = clock.seconds()
        self._endedAt: float | None = None
        self._drainSent = False
        self._running: list[str] = []
        self._onHookDone: Callable[[], object] | None = None
        self._flushing: dict[Writer, None] = {}
        self._unsent: SessionEnded | None = None
        carrier.attach(self)

    def start(self) -> None:
        self.session._bindDriver(self)
        self._call("sessionStarted", self.session.sessionStarted)
        self.carrier.start()

    def require(self, present: bool, feature: str) -> None:
        if not present:
            raise NotSupported(f"a {self.carrier.dialect[0]} session lacks Features.{feature}")

    def buffered(self) -> int:
        inStreams = sum(each.unreadBytes + each.unsentBytes for each in self.streams)
        return inStreams + self.datagrams.queue.size

    def statistics(self) -> SessionStatistics:
        now = self.flow.clock.seconds() if self._endedAt is None else self._endedAt
        datagrams = self.datagrams
        return SessionStatistics(
            bytesSent=self.flow.bytesSent,
            bytesReceived=self.flow.bytesReceived,
            streamsOpened=self._streamsOpened,
            streamsReceived=self.bidirectional.received + self.unidirectional.received,
            streamsActive=len(self.streams),
            datagramsSent=datagrams.sent,
            datagramsReceived=datagrams.received,
            datagramsDroppedOutgoing=datagrams.droppedOutgoing,
            datagramsDroppedIncoming=datagrams.droppedIncoming,
            duration=now - self._startedAt,
            roundTripTime=self.carrier.roundTrip,
        )

    # Hooks.

    def _call(self, name: str, hook: Callable[..., object], *args: object) -> None:
        if (running := callHook(hook, *args)) is not None:
            self._running.append(name)
            running.addErrback(self._hookFailed, name).addCallback(self._hookDone, name)

    def _hookDone(self, result: object, name: str) -> None:
        self._running.remove(name)
        if self._onHookDone is not None:
            self._onHookDone()

    def _hookFailed(self, failure: Failure, hook: str) -> None:
        failure = causeOf(failure)
        ordinary = failure.check(*_ORDINARY)
        if ordinary and self.lifecycle.reason:
            return
        # The end of some other session is the application's to catch.
        if not ordinary or failure.check(SessionEnded):
            explainAsyncio(failure.value)
            log.failure("{hook} failed for {path!r}", failure, hook=hook, path=self.request.path)
        self.abort(SessionAborted(f"{hook} failed with {type(failure.value).__name__}"))

    def _streamHookDone(self, result: object, stream: WebTransportStream) -> None:
        if isinstance(result, Failure):
            error = causeOf(result).value
            if not isinstance(error, _ORDINARY):
                self._hookFailed(result, "a stream's handler")
            elif not self.lifecycle.reason:
                stream._abandon(error.code if isinstance(error, _MIRRORED) else 0)
        stream._release()
        self._hookDone(None, "a stream")

    def datagramReceived(self, data: bytes) -> None:
        admitted = self.datagrams.admit(data)
        if admitted and (running := callHook(self.session.datagramReceived, data)) is not None:
            running.addErrback(self._hookFailed, "datagramReceived")
            self.datagrams.chargeUntilDone(running, len(data))

    def datagramDropped(self) -> None:
        self.datagrams.drop()

    # Streams.

    def openStream(
        self, *, unidirectional: bool, priority: int, headers: Headers | None = None
    ) -> Deferred[WebTransportStream]:
        if headers is not None:
            self.require(self.features.streamHeaders, "streamHeaders")
        if self.lifecycle.reason:
            return fail(self.lifecycle.reason)
        fields, priority = toFields(headers), int(priority)
        queue = self.unidirectional if unidirectional else self.bidirectional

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
            self._streamsOpened += 1
            return stream

        return queue.open(opener)

    def streamsAvailable(self) -> None:
        self.bidirectional.retryOpens()
        self.unidirectional.retryOpens()

    def streamOpened(self, stream: StreamCarrier, unidirectional: bool, fields: Fields) -> None:
        opened = WebTransportStream(self, stream, unidirectional, True, fields)
        self.streams[opened] = None
        held = (self.unidirectional if unidirectional else self.bidirectional).hold()
        if held == self._maxStreams and self._serverLog is not None:
            # Once: a busy peer may live at the limit, but a leak stops there for good.
            serverLog, self._serverLog = self._serverLog, None
            serverLog.limit(self.request.peer, "maxStreams", _FULL)
        self._arrived.append(opened)
        self._handOver()

    def _handOver(self) -> None:
        session = self.session
        while self._arrived and not self.flow.holdsInput(self._handOver):
            stream = self._arrived.pop(0)
            if stream.writable:
                running = callHook(session.bidirectionalStreamReceived, stream)
            else:
                running = callHook(session.unidirectionalStreamReceived, stream)
            if running is None:
                stream._release()
            else:
                self._running.append("a stream")
                running.addBoth(self._streamHookDone, stream)

    def streamReleased(self, stream: WebTransportStream, incoming: bool) -> None:
        self.streams.pop(stream, None)
        if incoming:
            (self.bidirectional if stream.writable else self.unidirectional).release()

    def _writers(self) -> list[Writer]:
        return [each._writer for each in self.streams if each._writer is not None]

    def _resume(self) -> None:
        for writer in self._writers():
            writer.checkRoom()

    # The end.

    def drain(self) -> None:
        if self.features.drain and not self._drainSent and self.lifecycle.endReason is None:
            self._drainSent = True
            self.carrier.drain()

    def draining(self) -> None:
        if not self.lifecycle.draining.happened:
            self.lifecycle.draining.fire(None)
            self._call("sessionDraining", self.session.sessionDraining)

    def announceShutdown(self) -> None:
        """Tell both ends that our server is shutting down."""
        self.drain()
        self.draining()

    def close(self, code: int, reason: str) -> Deferred[None]:
        closing = SessionClosed(code, reason)
        if self.lifecycle.advance(SessionState.CLOSING, closing):
            self._flushing = {each: None for each in self._writers() if each.busy}
            for writer in self._flushing:
                writer.whenIdle(self._writerIdle)
            self.flushed()
            if self.lifecycle.endReason is None:
                self.carrier.beginClose()
            self.bidirectional.failOpens(closing)
            self.unidirectional.failOpens(closing)
        return self.lifecycle.released.add()

    def closeNow(self, code: int, reason: str) -> Deferred[None]:
        """Leave unsent what the writers hold, even if an earlier close waits for it."""
        if self.lifecycle.endReason is None:
            closing = SessionClosed(code, reason)
            self._noteUnsent(closing)
            self.carrier.close(code, reason)
            self.ended(closing)
        return self.lifecycle.released.add()

    def _writerIdle(self, writer: Writer) -> None:
        self._flushing.pop(writer, None)
        self.flushed()

    def flushed(self) -> None:
        closing = self.lifecycle.reason if self.lifecycle.state is SessionState.CLOSING else None
        if isinstance(closing, SessionClosed) and not self._flushing and self.carrier.flushed:
            self.carrier.close(closing.code, closing.reason)
            self.ended(closing)

    @property
    def bytesSent(self) -> int:
        return self.flow.bytesSent

    @property
    def unsentBytes(self) -> int:
        return sum(writer.outbox.size for writer in self._writers())

    def abort(self, error: SessionAborted) -> None:
        if self.lifecycle.endReason is None:
            # The carrier may say at once that it is released.
            self._noteUnsent(error)
            try:
                self.carrier.abort(error)
            finally:
                self.ended(error)

    def _noteUnsent(self, reason: SessionEnded) -> None:
        if any(each.busy for each in self._writers()):
            self._unsent = reason

    def ended(self, reason: SessionEnded) -> None:
        lifecycle = self.lifecycle
        if not lifecycle.advance(SessionState.ENDED, reason):
            return
        self._endedAt = self.flow.clock.seconds()
        self._noteUnsent(reason)
        self.tasks.end()
        self.flow.end()
        streams, self.streams = self.streams, {}
        for stream in streams:
            stream._fail(reason)
        self._unread = [each for each in streams if each.unreadBytes]
        for each in (self.bidirectional, self.unidirectional, self.datagrams):
            each.end(reason)
        lifecycle.draining.fire(reason)
        self._call("sessionEnded", self.session.sessionEnded, Failure(reason))
        if isinstance(reason, SessionClosed):
            lifecycle.closed.fire(CloseInfo(reason.code, reason.reason, reason.byPeer))
        else:
            lifecycle.closed.fire(reason)

    def released(self, error: SessionAborted | None) -> None:
        self.lifecycle.released.fire(self._unsent or error)

    # After the end.

    @property
    def inUse(self) -> bool:
        """Whether a hook may yet read what is left, or is still seeing to the end."""
        return "sessionEnded" in self._running or bool(self._running and self.unread())

    def afterEachHook(self, call: Callable[[], object] | None) -> None:
        self._onHookDone = call

    def unread(self) -> int:
        """Bytes that the application can still take."""
        return self.datagrams.queue.size + sum(each.unreadBytes for each in self._unread)

    def discardUnread(self, error: SessionAborted) -> None:
        self.datagrams.discard()
        for stream in self._unread:
            if stream._reader is not None:
                stream._reader.discard(error)
