"""
Two sessions joined by the proxy: what arrives on one is sent on the other.

The hard part is order. Data waits here for credit on the next hop, but a stop or
a close needs none, and if passed on at once would overtake data that was sent
before it. So a stop waits for its stream's earlier data, and a close waits for
every stream's. Either wait is given up if nothing moves for C{stallTimeout}.

A stream is C{near} on the session whose peer opened it, and its copy on the other
session is C{far}. Data goes C{inward} from near to far, and C{outward} back.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from .._carrier.limits import Limits, stallTimeout
from .._common.deferreds import Once
from .._common.log import log
from .._common.timers import ProgressTimer, cancelTimers
from .._session.lifecycle import CloseInfo
from .._session.session import WebTransportSession
from .._session.stream import WebTransportStream
from ..error import StreamError, StreamReset, StreamStopped, WebTransportError
from .pipe import Pipe, fitCode

# The code of a stream that the next hop cannot carry, as HTTP's Not Implemented.
_CANNOT_CARRY = 501


class ProxySession(WebTransportSession):
    """
    One of the proxy's two sessions. Each passes on what it receives to the other.
    Streams are read only as there is room to send, so credit is hop by hop.

    @param upstream: The session with the upstream server, if this is the session
        with the client. The upstream session is made first, and is given C{None}.
    @ivar _other: The session on the next hop.
    @ivar _notCarried: Counts, by kind, what arrived here that the next hop could not carry.
    """

    _other: ProxySession

    def __init__(
        self, reactor: IReactorTime, limits: Limits, upstream: ProxySession | None = None
    ) -> None:
        self._clock = reactor
        self._limits = limits
        # Aborts the other session if a pending close is stuck behind data that does not move.
        self._deadline: ProgressTimer | None = None
        self._upstream = upstream
        # The tasks that pass on what this session received. A clean close waits for them.
        self._tasks: dict[Deferred[None], None] = {}
        # This session's clean close, from when it happens until it is passed on.
        self._pendingClose: CloseInfo | None = None
        self._notCarried: Counter[str] = Counter()

    def sessionStarted(self) -> None:
        if (upstream := self._upstream) is not None:
            # Link both before starting either, since what has already arrived is sent at once.
            self._other, upstream._other = upstream, self
            self._startProxying()
            upstream._startProxying()

    def _startProxying(self) -> None:
        self._spawn(self._proxyStreams(self.acceptBidirectionalStream))
        if self.features.unidirectionalStreams:
            self._spawn(self._proxyStreams(self.acceptUnidirectionalStream))
        if self.features.datagrams:
            self._spawn(self._proxyDatagrams())
        self.whenDraining().addCallbacks(self._passOnDrain, lambda _: None)
        self.whenClosed().addCallbacks(self._closedCleanly, self._aborted)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run a task that must end before this session's clean close is passed on."""
        running = Deferred.fromCoroutine(work)
        self._tasks[running] = None
        running.addErrback(self._taskFailed).addCallback(self._taskDone, running)

    def _taskFailed(self, failure: Failure) -> None:
        if not failure.check(WebTransportError, CancelledError):
            log.failure("proxying failed", failure)
            self.abort()

    def _taskDone(self, result: None, running: Deferred[None]) -> None:
        del self._tasks[running]
        self._passOnCloseIfReady()

    # Datagrams and drain.

    async def _proxyDatagrams(self) -> None:
        other = self._other
        while True:
            data = await self.receiveDatagram()
            if not (other.features.datagrams and other.sendDatagram(data)):
                self._notCarried["datagrams"] += 1

    def _passOnDrain(self, result: None) -> None:
        if self._other.features.drain:
            self._other.drain()
        else:
            self._notCarried["drains"] += 1

    # Streams.

    async def _proxyStreams(self, accept: Callable[[], Deferred[WebTransportStream]]) -> None:
        # Accept one at a time. While the next hop allows no more streams, the rest
        # stay unaccepted, and so still count against the peer's stream limit.
        while True:
            near = await accept()
            far = await self._openFar(near)
            if far is None:
                self._notCarried["streams"] += 1
            elif not near.writable:
                inward = Pipe(near, far)
                self._spawn(inward.run(self._limits.sessionWindow))
                self._other._watchForStop(inward, None)
            else:
                self._join(near, far)

    async def _openFar(self, near: WebTransportStream) -> WebTransportStream | None:
        """Open the same kind of stream on the next hop, or else end C{near} with a code."""
        other, code = self._other, _CANNOT_CARRY
        try:
            if near.writable:
                headers = near.requestHeaders if other.features.streamHeaders else None
                return await other.openBidirectionalStream(headers=headers)
            if other.features.unidirectionalStreams:
                return await other.openUnidirectionalStream()
        except StreamReset as refusal:
            code = refusal.code
        except StreamError:
            pass
        _resetAndStop(near, code)
        return None

    def _join(self, near: WebTransportStream, far: WebTransportStream) -> None:
        """Copy both directions of a bidirectional stream."""
        inward, outward = Pipe(near, far), Pipe(far, near)
        answered: Once[None] = Once()
        self._spawn(self._runInward(inward, answered))
        self._other._spawn(self._runOutward(outward, answered))
        self._watchForStop(outward, inward)
        self._other._watchForStop(inward, outward)

    async def _runInward(self, pipe: Pipe, answered: Once[None]) -> None:
        if self.features.streamHeaders:
            # Reading would accept the stream, so first wait for the far stream's answer
            # to be passed on. A stream that has failed needs no answer.
            pipe.source.whenFinished().addErrback(lambda _: answered.fire(None))
            await answered.add()
        await pipe.run(self._limits.sessionWindow)

    async def _runOutward(self, pipe: Pipe, answered: Once[None]) -> None:
        """Pass on the far stream's answer (its status and headers), and then its data."""
        far, near = pipe.source, pipe.sink
        answer = Deferred.fromCoroutine(_answerTo(far))
        near.whenFinished().addErrback(lambda _: answer.cancel())
        try:
            status, headers = await answer
        except CancelledError:
            pass
        except (StreamReset, StreamStopped) as error:
            _resetAndStop(near, error.code)
        else:
            if self.features.streamHeaders:
                near.respond(status, headers)
            elif status >= 300:
                # A refusal's body must not pass for the stream's data.
                _resetAndStop(near, status)
                _resetAndStop(far, status)
        finally:
            answered.fire(None)
        await pipe.run(self._limits.sessionWindow)

    def _watchForStop(self, stopped: Pipe, opposite: Pipe | None) -> None:
        """
        If this session's peer stops a pipe's sink, stop that pipe's source too.

        @param stopped: The pipe whose sink is on this session.
        @param opposite: The pipe that reads from that same stream, if it is bidirectional.
        """

        def failed(failure: Failure) -> None:
            if isinstance(failure.value, StreamStopped):
                self._spawn(self._passOnStop(failure.value.code, stopped.source, opposite))

        stopped.sink.whenFinished().addErrback(failed)

    async def _passOnStop(self, code: int, stream: WebTransportStream, ahead: Pipe | None) -> None:
        """Stop C{stream}, once C{ahead} has sent the data that arrived before the stop."""
        if ahead is not None:
            # Wait a turn: data that was sent before the stop may follow it in the same packet.
            await deferLater(self._clock, 0)
            waiting = Deferred.fromCoroutine(ahead.waitUntilCaughtUp())
            seconds = stallTimeout(self._limits)
            timer = ProgressTimer(self._clock, seconds, ahead.bytesSent, waiting.cancel)
            with suppress(CancelledError):
                await waiting
            timer.cancel()
        stream.stop(fitCode(code, stream))

    # The end.

    async def sessionEnded(self, reason: Failure) -> None:
        """
        Wait for the upstream session to close. Until it has, the server still counts
        the client's session, and its shutdown waits for that session's data.
        """
        if self._upstream is not None:
            with suppress(WebTransportError):
                await self._upstream.whenClosed()
                await self._upstream.close()

    def _aborted(self, failure: Failure) -> None:
        self._other.abort()
        self._logNotCarried()

    def _closedCleanly(self, closed: CloseInfo) -> None:
        self._pendingClose = closed
        seconds = stallTimeout(self._limits)
        self._deadline = ProgressTimer(self._clock, seconds, self._progress, self._other.abort)
        self._passOnCloseIfReady()

    def _progress(self) -> tuple[int, int]:
        sent = self._other.statistics()
        return sent.bytesSent, sent.streamsOpened

    def _passOnCloseIfReady(self) -> None:
        if self._pendingClose is None or self._tasks:
            return
        closed = self._pendingClose
        self._pendingClose = None
        cancelTimers(self._deadline)
        if self._other.features.closeReason:
            self._other.close(closed.code, closed.reason)
        else:
            if closed.code or closed.reason:
                self._notCarried["close codes"] += 1
            self._other.close()
        self._logNotCarried()

    def _logNotCarried(self) -> None:
        if self._notCarried:
            log.warn(
                "the {dialect} hop of a session at {path!r} could not carry {unrelayed}",
                kind="not-relayed",
                dialect=self._other.dialect,
                path=self.request.path[:200],
                unrelayed=dict(self._notCarried),
            )


async def _answerTo(stream: WebTransportStream) -> tuple[int, Headers | None]:
    """A stream's status and headers. In a dialect that has none, every stream is accepted."""
    if stream.session.features.streamHeaders:
        return await stream.whenAnswered()
    return 200, None


def _resetAndStop(stream: WebTransportStream, code: int) -> None:
    if stream.writable:
        stream.reset(fitCode(code, stream))
    stream.stop(fitCode(code, stream))
