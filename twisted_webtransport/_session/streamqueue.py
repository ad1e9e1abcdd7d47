"""
Streams that wait for the application, and opens that wait for the peer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from twisted.internet.defer import Deferred, fail

from .._common.deferreds import Once, PublicDeferred, fired, settle


class _Shared(Protocol):
    """A stream, which counts its users and is released when the last one lets go."""

    def _retain(self) -> None: ...

    def _release(self) -> None: ...

    def _abandon(self, code: int) -> None: ...


_S = TypeVar("_S", bound=_Shared)
# Tries to open a stream. It returns None while the peer's limit is used up.
Opener = Callable[[], _S | Exception | None]


def _abandonUnused(stream: _Shared) -> None:
    stream._abandon(0)


class StreamQueue(Generic[_S]):
    """
    Queues the accepts and opens of one kind of stream, bidirectional or unidirectional, and
    serves each in order.

    An unaccepted stream still counts towards the peer's limit, which bounds the queue.

    @ivar received: How many streams the peer has ever opened.
    """

    def __init__(self) -> None:
        self._active = self.received = 0
        self._unaccepted: list[_S] = []
        # Streams whose accepts were cancelled too late. They may have been released already.
        self._takenBack: tuple[_S, ...] = ()
        self._accepting: Once[_S] = Once()
        self._opening: list[tuple[PublicDeferred[_S], Opener[_S]]] = []

    def countArrival(self) -> int:
        """Count a stream that the peer opened. Return how many of those are not yet released."""
        self.received += 1
        self._active += 1
        return self._active

    def countRelease(self) -> None:
        self._active -= 1

    def put(self, stream: _S) -> None:
        if self._accepting.waiting:
            self._accepting.fireOldest(stream, self._takeBack)
        else:
            stream._retain()
            self._unaccepted.append(stream)

    def _takeBack(self, stream: _S) -> None:
        if self._accepting.waiting:
            self._accepting.fireOldest(stream, self._takeBack)
        else:
            self._takenBack += (stream,)

    def get(self) -> Deferred[_S]:
        if self._takenBack:
            stream, self._takenBack = self._takenBack[0], self._takenBack[1:]
            return fired(stream)
        if self._unaccepted:
            stream = self._unaccepted.pop(0)
            stream._release()
            return fired(stream)
        return self._accepting.add()

    def open(self, opener: Opener[_S]) -> Deferred[_S]:
        """Open a stream now, or wait behind earlier opens for the peer to allow one."""
        if not self._opening and (outcome := opener()) is not None:
            return fail(outcome) if isinstance(outcome, Exception) else fired(outcome)
        waiter: PublicDeferred[_S] = PublicDeferred(self._cancelOpen)
        self._opening.append((waiter, opener))
        return waiter

    def _cancelOpen(self, waiter: Deferred[_S]) -> None:
        self._opening = [each for each in self._opening if each[0] is not waiter]

    def retryOpens(self) -> None:
        while self._opening:
            waiter, opener = self._opening[0]
            outcome = opener()
            if outcome is None:
                return
            self._opening.pop(0)
            if not isinstance(outcome, Exception):
                waiter.undo = (outcome, _abandonUnused)
            settle(waiter, outcome)

    def failOpens(self, error: Exception) -> None:
        while self._opening:
            waiter, _ = self._opening.pop(0)
            settle(waiter, error)

    def end(self, error: Exception) -> None:
        """Fail the waiting opens and accepts. Streams that have arrived can still be accepted."""
        self.failOpens(error)
        self._accepting.fire(error)

    def takeUnaccepted(self) -> list[_S]:
        unaccepted, self._unaccepted = self._unaccepted, []
        return unaccepted
