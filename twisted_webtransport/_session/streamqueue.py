"""
Streams that wait for the application, and opens that wait for the peer.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.defer import Deferred, fail, succeed

from .._common.deferreds import Waiters, settle
from .stream import WebTransportStream

Opener = Callable[[], WebTransportStream | Exception | None]


class StreamQueue:
    """
    One kind of stream. An unaccepted stream keeps its place in the peer's
    limit, which is what bounds the queue.

    @ivar held: How many of the peer's streams have such a place.
    """

    __slots__ = ("_accepting", "_error", "_opening", "_streams", "held")

    def __init__(self) -> None:
        self.held = 0
        self._streams: list[WebTransportStream] = []
        self._accepting: Waiters[WebTransportStream] = Waiters()
        self._opening: list[tuple[Deferred[WebTransportStream], Opener]] = []
        self._error: Exception | None = None

    def __len__(self) -> int:
        return len(self._streams)

    def put(self, stream: WebTransportStream) -> None:
        if self._accepting.waiting:
            self._accepting.waiting.pop(0).callback(stream)
        else:
            stream._users += 1
            self._streams.append(stream)

    def get(self) -> Deferred[WebTransportStream]:
        if self._streams:
            stream = self._streams.pop(0)
            stream._release()
            return succeed(stream)
        return self._accepting.add() if self._error is None else fail(self._error)

    def open(self, opener: Opener) -> Deferred[WebTransportStream]:
        if not self._opening and (outcome := opener()) is not None:
            return fail(outcome) if isinstance(outcome, Exception) else succeed(outcome)
        waiter: Deferred[WebTransportStream] = Deferred(self._cancelOpen)
        self._opening.append((waiter, opener))
        return waiter

    def _cancelOpen(self, waiter: Deferred[WebTransportStream]) -> None:
        self._opening = [each for each in self._opening if each[0] is not waiter]

    def retryOpens(self) -> None:
        while self._opening and (outcome := self._opening[0][1]()) is not None:
            settle(self._opening.pop(0)[0], outcome)

    def failOpens(self, error: Exception) -> None:
        while self._opening:
            self._opening.pop(0)[0].errback(error)

    def end(self, error: Exception) -> None:
        """Streams that arrived in time can still be accepted."""
        self._error = error
        self.failOpens(error)
        self._accepting.fire(error)
