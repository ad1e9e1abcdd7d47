"""
The working part of a session, between the application and the carrier.

Applications subclass L{WebTransportSession}, so any state kept there could clash with their
own names. The session therefore holds a L{Driver}, and passes its calls on.

Hooks are the hard part. A hook may close or abort the session while the driver is halfway
through an event. So the driver updates its state before it runs a hook, and closing,
aborting and ending are each safe to ask for twice.
"""

from __future__ import annotations

from asyncio import AbstractEventLoop
from collections.abc import Callable
from functools import partial
from threading import get_ident
from typing import Any

from twisted.internet import defer
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from .._carrier.headers import toFields
from .._carrier.incoming import CarrierLog
from .._carrier.interface import Fields, SessionCarrier, StreamCarrier
from .._carrier.limits import Limits
from .._common.cycles import forgetFrames, forRaising
from .._common.deferreds import callHook, causeOf, explainAsyncio, failed, fired
from .._common.eventloop.hooks import callInTask
from .._common.eventloop.loops import loopFor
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
from .reader import Reader
from .request import SessionRequest
from .session import SessionStatistics, WebTransportSession
from .stream import UnacceptedStream, WebTransportStream
from .streamqueue import StreamQueue
from .tasks import Tasks
from .writer import Feeder, Writer

# A peer can make any handler raise these, so they are no sign of a bug.
_ORDINARY = (StreamError, SessionEnded, CancelledError, defer.TimeoutError)
# When a stream's handler fails with one of these, its stream is ended with the same code.
_WITH_CODE = (StreamReset, StreamStopped)
_AT_STREAM_LIMIT = (
    "no more streams until one has been read to its end or stopped, and finished or reset"
)


def _logHookFailure(failure: Failure, hook: str, path: str) -> None:
    explainAsyncio(failure.value)
    log.failure("{hook} failed for {path!r}", failure, hook=hook, path=path)


def _failedAfterEnd(failure: Failure, hook: str, path: str) -> None:
    """Log the failure of an ended session's hook, if it suggests a bug."""
    failure = causeOf(failure)
    if failure.check(*_ORDINARY):
        forgetFrames(failure.value)
    else:
        _logHookFailure(failure, hook, path)


def _callOnLoop(
    loop: AbstractEventLoop, hook: Callable[..., object], *args: object
) -> Deferred[Any] | None:
    """
    Call a hook of a session that has C{useAsyncio}.

    Even a plain one gets a Task, or it would overtake a coroutine that was called earlier. Our own
    defaults only queue what arrives, and must do that before the session can end.
    """
    if getattr(hook, "__module__", None) == WebTransportSession.__module__:
        return callHook(hook, *args)
    return callInTask(loop, hook, *args)


class Driver:
    """
    Runs one session. It turns the application's calls into calls on the carrier, and, as
    the carrier's L{SessionListener}, turns the carrier's events into hooks and Deferreds.

    It keeps these things true:

    - The session ends once. Every kind of end goes through C{ended}, which settles the
      waiting reads, writes, opens and accepts, and calls C{sessionEnded}.
    - C{close} reaches the carrier only after the writers have emptied. If the session ends
      with written data unsent, the Deferred of C{close} fails.
    - The peer's streams go to their hooks in the order in which the carrier reported them.
    - What arrived before the end can still be read after it, until C{discardUnread}.
    - After the end, nothing here refers to the session or its streams. So they are freed as
      soon as the application lets go of them.
    - A hook's exception never reaches the carrier. It resets a stream or aborts the
      session.

    @param serverLog: Given on a server, and C{None} on a client.
    @ivar session: Deleted at the end, once the application has been told.
    @ivar thread: The thread that built the driver. Busy paths compare with this, and skip
        C{checkThread} on a match.
    @ivar streams: The streams still in use. Here and below, a dict of C{None} is an ordered
        set.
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
        # When replies pile up, a server pauses its input but a client aborts: see SessionFlow.
        abort = self.abort if serverLog is None else None
        self.flow = SessionFlow(
            clock, limits, lifecycle, carrier.account, self._resumeWriters, abort
        )
        self.datagrams = Datagrams(carrier, limits, lifecycle)
        loop = loopFor(clock, session) if session.useAsyncio else None
        self._callHook = callHook if loop is None else partial(_callOnLoop, loop)
        self.tasks = Tasks(clock, lifecycle, partial(self._hookFailed, hook="a task"), loop)
        self.streams: dict[WebTransportStream, None] = {}
        self.bidirectional: StreamQueue[WebTransportStream] = StreamQueue()
        self.unidirectional: StreamQueue[WebTransportStream] = StreamQueue()
        self._serverLog = serverLog
        self._maxStreams = carrier.maxStreams
        self._streamsOpened = 0
        # The peer's new streams, which wait here while the flow holds input back.
        self._awaitingHook: list[WebTransportStream] = []
        # The readers that had unread bytes when the session ended.
        self._unreadReaders: list[Reader] = []
        # What each queue still held then.
        self._unaccepted: dict[StreamQueue[WebTransportStream], list[UnacceptedStream]] = {}
        self._startedAt = clock.seconds()
        self._endedAt: float | None = None
        self._drainSent = False
        # Those that hold earlier output, which must go before a new stream or a close.
        self.feeders: tuple[Feeder, ...] = ()
        # A name for each unfinished call of a hook. Datagrams keeps count of its own.
        self._runningHooks: list[str] = []
        self._onHookDone: Callable[[], object] | None = None
        # The writers that a close still waits for.
        self._flushing: dict[Writer, None] = {}
        # Why the session ended, if the writers still had something to send.
        self._dataLossReason: SessionEnded | None = None
        carrier.attach(self)

    def start(self) -> None:
        """Call C{sessionStarted}, and only then let the carrier deliver input."""
        self.session._bindDriver(self)
        self._runHook("sessionStarted", self.session.sessionStarted)
        self.carrier.start()

    def require(self, present: bool, feature: str) -> None:
        """Raise L{NotSupported}, naming C{feature}, unless it is C{present}."""
        if not present:
            raise NotSupported(f"a {self.carrier.dialect[0]} session lacks Features.{feature}")

    def buffered(self) -> int:
        """The bytes in the streams' queues, both ways, and in unread datagrams."""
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

    def _runHook(self, name: str, hook: Callable[..., object], *args: object) -> None:
        if (running := self._callHook(hook, *args)) is not None:
            self._runningHooks.append(name)
            running.addErrback(self._hookFailed, name).addCallback(self._hookDone, name)

    def _hookDone(self, result: object, name: str) -> None:
        self._runningHooks.remove(name)
        if self._onHookDone is not None:
            self._onHookDone()

    def _hookFailed(self, failure: Failure, hook: str) -> None:
        """Abort the session, and log the failure if it suggests a bug."""
        failure = causeOf(failure)
        ordinary = failure.check(*_ORDINARY)
        if ordinary and self.lifecycle.reason:
            forgetFrames(failure.value)
            return
        # Our session is open, so a SessionEnded here is another session's, which the application
        # should have caught.
        if not ordinary or failure.check(SessionEnded):
            _logHookFailure(failure, hook, self.request.path)
        else:
            forgetFrames(failure.value)
        self.abort(SessionAborted(f"{hook} failed with {type(failure.value).__name__}"))

    def _streamHookDone(self, result: object, stream: WebTransportStream) -> None:
        """Release a handler's stream. An ordinary failure costs only that stream."""
        if isinstance(result, Failure):
            error = causeOf(result).value
            if not isinstance(error, _ORDINARY):
                self._hookFailed(result, "a stream's handler")
            else:
                forgetFrames(error)
                if not self.lifecycle.reason:
                    stream._abandon(error.code if isinstance(error, _WITH_CODE) else 0)
        stream._release()
        self._hookDone(None, "a stream")

    def datagramReceived(self, data: bytes) -> None:
        if not self.datagrams.admit(data):
            return
        if (running := self._callHook(self.session.datagramReceived, data)) is not None:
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
            return failed(self.lifecycle.reason)
        for feeder in self.feeders:
            feeder.handOver()
        fields, priority = toFields(headers), int(priority)
        queue = self.unidirectional if unidirectional else self.bidirectional

        def opener() -> WebTransportStream | Exception | None:
            """Try to open the stream now. C{None} means that the peer's limit is used up."""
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

    def accept(
        self, session: WebTransportSession, queue: StreamQueue[WebTransportStream]
    ) -> Deferred[WebTransportStream]:
        if left := self._unaccepted.get(queue):
            return fired(left.pop(0).restore(session))
        return queue.get()

    def streamsAvailable(self) -> None:
        self.bidirectional.retryOpens()
        self.unidirectional.retryOpens()

    def streamOpened(self, stream: StreamCarrier, unidirectional: bool, fields: Fields) -> None:
        opened = WebTransportStream(self, stream, unidirectional, True, fields)
        self.streams[opened] = None
        queue = self.unidirectional if unidirectional else self.bidirectional
        active = queue.countArrival()
        if active == self._maxStreams and self._serverLog is not None:
            # Log only the first time, as a busy peer may reach the limit often. That is enough to
            # explain an application that leaks streams, and so stays at the limit.
            serverLog = self._serverLog
            self._serverLog = None
            serverLog.limit(self.request.peer, "maxStreams", _AT_STREAM_LIMIT)
        self._awaitingHook.append(opened)
        self._handOver()

    def _handOver(self) -> None:
        """Give the peer's new streams to their hooks, unless input is held back."""
        while self._awaitingHook and not self.flow.holdsInput(self._handOver):
            stream = self._awaitingHook.pop(0)
            session = stream._session
            if stream.writable:
                running = self._callHook(session.bidirectionalStreamReceived, stream)
            else:
                running = self._callHook(session.unidirectionalStreamReceived, stream)
            if running is None:
                stream._release()
            else:
                self._runningHooks.append("a stream")
                running.addBoth(self._streamHookDone, stream)

    def streamReleased(self, stream: WebTransportStream, incoming: bool) -> None:
        self.streams.pop(stream, None)
        if incoming:
            queue = self.bidirectional if stream.writable else self.unidirectional
            queue.countRelease()

    def _writers(self) -> list[Writer]:
        return [each._writer for each in self.streams if each._writer is not None]

    def _resumeWriters(self) -> None:
        for writer in self._writers():
            writer.checkRoom()

    # The end.

    def drain(self) -> None:
        """Ask the peer, once, to finish soon."""
        if self.features.drain and not self._drainSent and self.lifecycle.endReason is None:
            self._drainSent = True
            self.carrier.drain()

    def draining(self) -> None:
        """Tell the application, once, that it is asked to finish soon."""
        if not self.lifecycle.draining.happened:
            # Take the hook first, as one of the waiters may end the session.
            hook = self.session.sessionDraining
            self.lifecycle.draining.fire(None)
            self._runHook("sessionDraining", hook)

    def announceShutdown(self) -> None:
        """Tell both ends that our server is shutting down."""
        self.drain()
        self.draining()

    def close(self, code: int, reason: str) -> Deferred[None]:
        """Refuse new writes and opens, and close once the writers have emptied."""
        for feeder in self.feeders:
            feeder.handOver()
        closing = SessionClosed(code, reason)
        if self.lifecycle.advance(SessionState.CLOSING, closing):
            self._flushing = {each: None for each in self._writers() if each.busy}
            for writer in self._flushing:
                writer.whenIdle(self._writerIdle)
            self.flushed()
            # With nothing to wait for, flushed() has ended the session already.
            if self.lifecycle.endReason is None:
                self.carrier.beginClose()
            self.bidirectional.failOpens(closing)
            self.unidirectional.failOpens(closing)
        return self.lifecycle.released.add()

    def closeNow(self, code: int, reason: str) -> Deferred[None]:
        """Close at once, dropping what the writers hold, even if an earlier close waits for it."""
        if self.lifecycle.endReason is None:
            closing = SessionClosed(code, reason)
            self._noteDataLoss(closing)
            self.carrier.close(code, reason)
            self.ended(closing)
        return self.lifecycle.released.add()

    def _writerIdle(self, writer: Writer) -> None:
        self._flushing.pop(writer, None)
        self.flushed()

    def flushed(self) -> None:
        """Complete a waiting close, if the writers and the carrier have nothing left."""
        if self.lifecycle.state is not SessionState.CLOSING:
            return
        closing = self.lifecycle.reason
        if isinstance(closing, SessionClosed) and not self._flushing and self.carrier.flushed:
            self.carrier.close(closing.code, closing.reason)
            self.ended(closing)

    @property
    def unsentBytes(self) -> int:
        return sum(writer.outbox.size for writer in self._writers())

    def abort(self, error: SessionAborted) -> None:
        if self.lifecycle.endReason is None:
            # Do this first, because carrier.abort() may call released() before it returns.
            self._noteDataLoss(error)
            try:
                self.carrier.abort(error)
            finally:
                self.ended(error)

    def _noteDataLoss(self, reason: SessionEnded) -> None:
        if any(each.busy for each in self._writers()):
            self._dataLossReason = reason

    def ended(self, reason: SessionEnded) -> None:
        """End the session, whichever side caused that. Later calls do nothing."""
        lifecycle = self.lifecycle
        if not lifecycle.advance(SessionState.ENDED, reason):
            return
        self._endedAt = self.flow.clock.seconds()
        self._noteDataLoss(reason)
        forgetFrames(reason)
        self.tasks.end(partial(_failedAfterEnd, hook="a task", path=self.request.path))
        # Before the streams fail, so that input which was held back is still delivered.
        self.flow.end()
        streams, self.streams = self.streams, {}
        for stream in streams:
            stream._fail(reason)
        readers = [each._reader for each in streams if each._reader is not None]
        self._unreadReaders = [each for each in readers if each.inbox.size]
        for each in (self.bidirectional, self.unidirectional, self.datagrams):
            each.end(reason)
        lifecycle.draining.fire(reason)
        self._runHook("sessionEnded", self.session.sessionEnded, Failure(forRaising(reason)))
        if isinstance(reason, SessionClosed):
            lifecycle.closed.fire(CloseInfo(reason.code, reason.reason, reason.byPeer))
        else:
            lifecycle.closed.fire(reason)
        self._breakCycles(readers)

    def _breakCycles(self, readers: list[Reader]) -> None:
        del self.session
        for reader in readers:
            reader.disown()
        for queue in (self.bidirectional, self.unidirectional):
            self._unaccepted[queue] = [UnacceptedStream(each) for each in queue.takeUnaccepted()]

    def released(self, error: SessionAborted | None) -> None:
        """Settle the Deferreds of C{close}, now that the carrier is done with the session."""
        self.lifecycle.released.fire(self._dataLossReason or error)

    # After the end.

    @property
    def inUse(self) -> bool:
        """Whether C{sessionEnded} is still running, or another hook may yet read what is left."""
        if "sessionEnded" in self._runningHooks:
            return True
        return bool(self._runningHooks and self.unread())

    def afterEachHook(self, call: Callable[[], object] | None) -> None:
        self._onHookDone = call

    def unread(self) -> int:
        """Bytes that the application can still take."""
        return self.datagrams.queue.size + sum(each.inbox.size for each in self._unreadReaders)

    def discardUnread(self, error: SessionAborted) -> None:
        """Free what an ended session left unread. Reads of those streams fail with C{error}."""
        self.datagrams.discard()
        for reader in self._unreadReaders:
            reader.discard(error)
