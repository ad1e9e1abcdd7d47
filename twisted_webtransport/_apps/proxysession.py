"""
Two sessions, joined: what arrives on one is sent on the other.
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
    Nothing is read until there is room to send it, so credit is hop by hop.

    @param upstream: Given to the downstream session, which comes second.
    @ivar _unrelayed: What arrived here that the next hop could not carry.
    """

    _other: ProxySession

    def __init__(
        self, reactor: IReactorTime, limits: Limits, upstream: ProxySession | None = None
    ) -> None:
        self._clock = reactor
        self._limits = limits
        self._deadline: ProgressTimer | None = None
        self._upstream = upstream
        # Work on what this session received, which a clean close must wait for.
        self._sending: dict[Deferred[None], None] = {}
        self._closed: CloseInfo | None = None
        self._unrelayed: Counter[str] = Counter()

    def sessionStarted(self) -> None:
        if (upstream := self._upstream) is not None:
            # Both, before either relays: what has arrived already goes at once.
            self._other, upstream._other = upstream, self
            self._relay()
            upstream._relay()

    def _relay(self) -> None:
        self._spawn(self._relayStreams(self.acceptBidirectionalStream))
        if self.features.unidirectionalStreams:
            self._spawn(self._relayStreams(self.acceptUnidirectionalStream))
        if self.features.datagrams:
            self._spawn(self._relayDatagrams())
        self.whenDraining().addCallbacks(self._drained, lambda _: None)
        self.whenClosed().addCallbacks(self._closedCleanly, self._aborted)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        running = Deferred.fromCoroutine(work)
        self._sending[running] = None
        running.addErrback(self._failed).addCallback(self._done, running)

    def _failed(self, failure: Failure) -> None:
        if not failure.check(WebTransportError, CancelledError):
            log.failure("relaying failed", failure)
            self.abort()

    def _done(self, result: None, running: Deferred[None]) -> None:
        del self._sending[running]
        self._closeIfDue()

    # Datagrams and drain.

    async def _relayDatagrams(self) -> None:
        other = self._other
        while True:
            data = await self.receiveDatagram()
            if not (other.features.datagrams and other.sendDatagram(data)):
                self._unrelayed["datagrams"] += 1

    def _drained(self, result: None) -> None:
        if self._other.features.drain:
            self._other.drain()
        else:
            self._unrelayed["drains"] += 1

    # Streams.

    async def _relayStreams(self, accept: Callable[[], Deferred[WebTransportStream]]) -> None:
        # One at a time, so that those which wait keep their place in the peer's limit.
        while True:
            near = await accept()
            far = await self._open(near)
            if far is None:
                self._unrelayed["streams"] += 1
            elif not near.writable:
                inward = Pipe(near, far)
                self._spawn(inward.run(self._limits.sessionWindow))
                self._other._watchForStop(inward, None)
            else:
                self._join(near, far)

    async def _open(self, near: WebTransportStream) -> WebTransportStream | None:
        """The same stream on the next hop. If there can be none, C{near} is told why."""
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
        _cut(near, code)
        return None

    def _join(self, near: WebTransportStream, far: WebTransportStream) -> None:
        inward, outward = Pipe(near, far), Pipe(far, near)
        answered: Once[None] = Once()
        self._spawn(self._runInward(inward, answered))
        self._other._spawn(self._runOutward(outward, answered))
        self._watchForStop(outward, inward)
        self._other._watchForStop(inward, outward)

    async def _runInward(self, pipe: Pipe, answered: Once[None]) -> None:
        if self.features.streamHeaders:
            # Reading would answer the stream, unless it is past answering.
            pipe.source.whenFinished().addErrback(lambda _: answered.fire(None))
            await answered.add()
        await pipe.run(self._limits.sessionWindow)

    async def _runOutward(self, pipe: Pipe, answered: Once[None]) -> None:
        far, near = pipe.source, pipe.sink
        answer = Deferred.fromCoroutine(_answerTo(far))
        near.whenFinished().addErrback(lambda _: answer.cancel())
        try:
            status, headers = await answer
        except CancelledError:
            pass
        except (StreamReset, StreamStopped) as error:
            _cut(near, error.code)
        else:
            if self.features.streamHeaders:
                near.respond(status, headers)
            elif status >= 300:
                # A refusal's body must not pass for the stream's data.
                _cut(near, status)
                _cut(far, status)
        finally:
            answered.fire(None)
        await pipe.run(self._limits.sessionWindow)

    def _watchForStop(self, stopped: Pipe, opposite: Pipe | None) -> None:
        """C{stopped} sends on this session, and C{opposite} receives on the same stream."""

        def failed(failure: Failure) -> None:
            if isinstance(failure.value, StreamStopped):
                self._spawn(self._passOnStop(failure.value.code, stopped.source, opposite))

        stopped.sink.whenFinished().addErrback(failed)

    async def _passOnStop(self, code: int, stream: WebTransportStream, ahead: Pipe | None) -> None:
        if ahead is not None:
            # Data that was sent with the stop may be behind it in the same packet.
            await deferLater(self._clock, 0)
            waiting = Deferred.fromCoroutine(ahead.catchUp())
            seconds = stallTimeout(self._limits)
            timer = ProgressTimer(self._clock, seconds, ahead.progress, waiting.cancel)
            with suppress(CancelledError):
                await waiting
            timer.cancel()
        stream.stop(fitCode(code, stream))

    # The end.

    async def sessionEnded(self, reason: Failure) -> None:
        """Our server counts this session, and waits for it, until its data is upstream."""
        if self._upstream is not None:
            with suppress(WebTransportError):
                await self._upstream.whenClosed()
                await self._upstream.close()

    def _aborted(self, failure: Failure) -> None:
        self._other.abort()
        self._report()

    def _closedCleanly(self, closed: CloseInfo) -> None:
        self._closed = closed
        seconds = stallTimeout(self._limits)
        self._deadline = ProgressTimer(self._clock, seconds, self._progress, self._other.abort)
        self._closeIfDue()

    def _progress(self) -> tuple[int, int]:
        sent = self._other.statistics()
        return sent.bytesSent, sent.streamsOpened

    def _closeIfDue(self) -> None:
        if self._closed is None or self._sending:
            return
        closed, self._closed = self._closed, None
        cancelTimers(self._deadline)
        if self._other.features.closeReason:
            self._other.close(closed.code, closed.reason)
        else:
            if closed.code or closed.reason:
                self._unrelayed["close codes"] += 1
            self._other.close()
        self._report()

    def _report(self) -> None:
        if self._unrelayed:
            log.warn(
                "the {dialect} hop of a session at {path!r} could not carry {unrelayed}",
                kind="not-relayed",
                dialect=self._other.dialect,
                path=self.request.path[:200],
                unrelayed=dict(self._unrelayed),
            )


async def _answerTo(stream: WebTransportStream) -> tuple[int, Headers | None]:
    return await stream.whenAnswered() if stream.session.features.streamHeaders else (200, None)


def _cut(stream: WebTransportStream, code: int) -> None:
    if stream.writable:
        stream.reset(fitCode(code, stream))
    stream.stop(fitCode(code, stream))
