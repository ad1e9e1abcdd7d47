"""
Calls for the reactor's next turn, which share one timer.
"""

from __future__ import annotations

from collections.abc import Callable
from weakref import WeakValueDictionary

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .log import log
from .timers import cancelTimers, isActive


class Batch:
    """A broadcast wakes every connection, and a timer for each would be a fifth of its cost."""

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._calls: dict[Callable[[], None], None] = {}
        self._timer: IDelayedCall | None = None
        self._gathering = False

    def add(self, call: Callable[[], None]) -> None:
        """Call it once, however often it is added."""
        self._calls[call] = None
        if not (self._gathering or isActive(self._timer)):
            self._timer = self._clock.callLater(0, self._run)

    def discard(self, call: Callable[[], None]) -> None:
        """Too late once the batch has begun to run."""
        self._calls.pop(call, None)
        if not self._calls:
            cancelTimers(self._timer)

    def runAfter(self, work: Callable[[], None]) -> None:
        """For work that the reactor has called. What it adds needs no timer."""
        self._gathering = True
        try:
            work()
        finally:
            self._gathering = False
            cancelTimers(self._timer)
            self._run()

    def _run(self) -> None:
        calls, self._calls, self._timer = self._calls, {}, None
        for call in calls:
            try:
                call()
            except Exception:
                log.failure("a call in a batch failed")


# A batch keeps its clock alive, so the id stays that clock's.
_batches: WeakValueDictionary[int, Batch] = WeakValueDictionary()


def batchOf(clock: IReactorTime) -> Batch:
    return _batches.get(id(clock)) or _batches.setdefault(id(clock), Batch(clock))
