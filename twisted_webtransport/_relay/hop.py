"""
Two sessions, joined: what arrives on one is sent on the other.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Coroutine
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IDelayedCall
from twisted.logger import Logger
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers

from .._session.session import CloseInfo, WebTransportSession
from .._session.stream import WebTransportStream
from .._timers import cancelTimers
from ..error import (
    SessionEnded,
    StreamError,
    StreamReset,
    StreamStopped,
    WebTransportError,
)

_log = Logger(namespace="twisted_webtransport")
# The code of a stream that the next hop cannot carry, as HTTP's Not Implemented.
_CANNOT_CARRY = 501


class Hop(WebTransportSession):
    """
    Nothing is read until there is room to send it, so credit is hop by hop.

    @param upstream: Given to the downstream session, which comes second.
    @ivar _unrelayed: What arrived here that the next hop could not carry.
    """

    _other: Hop

    def __init__(self, reactor: Any, patience: float, upstream: Hop | None = None) -> None:
        self._clock = reactor
        self._patience = patience
        self._deadline: IDelayedCall | None = None
        self._upstream = upstream
        # Work on what this session received, which a clean close must wait for.
        self._sending: dict[Deferred[None], None] = {}
        self._closed: CloseInfo | None = None
        self._unrelayed: Counter[str] = Counter()

    def sessionStarted(self) -> None:
        if (upstream := self._upstream) is not None:
            self._other, upstream._other = upstream, self
            self._relay()
            upstream._relay()

    def _relay(self) -> None:
        self._spawn(self._relayStreams(False))
        if self.features.unidirectionalStreams:
            self._spawn(self._relayStreams(True))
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
            _log.failure("relaying failed", failure)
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

    async def _relayStreams(self, unidirectional: bool) -> None:
        # One at a time, so that those which wait keep their place in the peer's limit.
        while True:
            if unidirectional:
                near = await self.acceptUnidirectionalStream()
            else:
                near = await self.acceptBidirectionalStream()
            far = await self._open(near)
            if far is None:
                self._unrelayed["streams"] += 1
                _cut(near, _CANNOT_CARRY)
            elif near.writable and self.features.streamHeaders:
                self._spawn(self._joinOnceAnswered(near, far))
            else:
                self._spawn(_copy(near, far))
                if near.writable:
                    self._other._spawn(_copyIfAccepted(far, near))

    async def _joinOnceAnswered(self, near: WebTransportStream, far: WebTransportStream) -> None:
        """Reading C{near} any sooner would answer it."""
        watch = near.whenFinished().addErrback(_passOn, far)
        try:
            near.respond(*await _answerTo(far))
        except (StreamReset, StreamStopped) as error:
            _cut(near, error.code)
        else:
            self._spawn(_copy(near, far))
            self._other._spawn(_copy(far, near))
        watch.cancel()

    async def _open(self, near: WebTransportStream) -> WebTransportStream | None:
        other = self._other
        try:
            if near.writable:
                headers = near.requestHeaders if other.features.streamHeaders else None
                return await other.openBidirectionalStream(headers=headers)
            if other.features.unidirectionalStreams:
                return await other.openUnidirectionalStream()
        except StreamError:
            pass
        return None

    # The end.

    def _aborted(self, failure: Failure) -> None:
        self._other.abort()
        self._report()

    def _closedCleanly(self, closed: CloseInfo) -> None:
        self._closed = closed
        self._deadline = self._clock.callLater(self._patience, self._other.abort)
        self._closeIfDue()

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
            _log.warn(
                "the {dialect} hop of a session at {path!r} could not carry {unrelayed}",
                kind="not-relayed",
                dialect=self._other.dialect,
                path=self.request.path[:200],
                unrelayed=dict(self._unrelayed),
            )


async def _answerTo(stream: WebTransportStream) -> tuple[int, Headers | None]:
    return await stream.whenAnswered() if stream.session.features.streamHeaders else (200, None)


async def _copyIfAccepted(far: WebTransportStream, near: WebTransportStream) -> None:
    try:
        status, _ = await _answerTo(far)
    except (StreamReset, StreamStopped) as error:
        _cut(near, error.code)
        return
    if status < 300:
        await _copy(far, near)
    else:
        # A refusal's body must not pass for the stream's data.
        _cut(near, status)
        _cut(far, status)


def _passOn(failure: Failure, stream: WebTransportStream) -> None:
    if isinstance(failure.value, StreamStopped):
        _cut(stream, failure.value.code)


def _fit(code: int, stream: WebTransportStream) -> int:
    return min(code, stream.session.features.maxErrorCode)


def _cut(stream: WebTransportStream, code: int) -> None:
    if stream.writable:
        stream.reset(_fit(code, stream))
    stream.stop(_fit(code, stream))


async def _copy(source: WebTransportStream, sink: WebTransportStream) -> None:
    def sinkFailed(failure: Failure) -> None:
        if isinstance(failure.value, StreamStopped):
            source.stop(_fit(failure.value.code, source))

    # A stop can come while there is nothing to write.
    sink.whenFinished().addErrback(sinkFailed)
    try:
        while data := await source.read():
            await sink.write(data)
        await sink.finish()
    except (StreamReset, StreamStopped) as error:
        sink.reset(_fit(error.code, sink))
    except SessionEnded:
        pass
