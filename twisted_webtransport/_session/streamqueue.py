"""
Streams that wait for the application, and opens that wait for the peer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from twisted.internet.defer import Deferred, fail

from .._common.deferreds import Once, PublicDeferred, fired, settle


class _Shared(Protocol):
    def _retain(self) -> None: ...

    def _release(self) -> None: ...


_S = TypeVar("_S", bound=_Shared)
Opener = Callable[[], _S | Exception | None]


class StreamQueue(Generic[_S]):
    """
    One kind of stream. An unaccepted stream keeps its place in the peer's
    limit, which is what bounds the queue.
    """

    def __init__(self) -> None:
        self._held = self.received = 0
        self._streams: list[_S] = []
        self._accepting: Once[_S] = Once()
        self._opening: list[tuple[Deferred[_S], Opener[_S]]] = []

    def hold(self) -> int:
        """The peer has opened one. Returns how many of its streams now have a place."""
        self.received += 1
        self._held += 1
        return self._held

    def release(self) -> None:
        self._held -= 1

    def put(self, stream: _S) -> None:
        if self._accepting.waiting:
            self._accepting.fireOldest(stream)
        else:
            stream._retain()
            self._streams.append(stream)

    def get(self) -> Deferred[_S]:
        if self._streams:
            stream = self._streams.pop(0)
            stream._release()
            return fired(stream)
        return self._accepting.add()

    def open(self, opener: Opener[_S]) -> Deferred[_S]:
        if not self._opening and (outcome := opener()) is not None:
            return fail(outcome) if isinstance(outcome, Exception) else fired(outcome)
        waiter: Deferred[_S] = PublicDeferred(self._cancelOpen)
        self._opening.append((waiter, opener))
        return waiter

    def _cancelOpen(self, waiter: Deferred[_S]) -> None:
        self._opening = [each for each in self._opening if each[0] is not waiter]

    def retryOpens(self) -> None:
        while self._opening and (outcome := self._opening[0][1]()) is not None:
            settle(self._opening.pop(0)[0], outcome)

    def failOpens(self, error: Exception) -> None:
        while self._opening:
            self._opening.pop(0)[0].errback(error)

    def end(self, error: Exception) -> None:
        """Streams that arrived in time can still be accepted."""
        self.failOpens(error)
        self._accepting.fire(error)
