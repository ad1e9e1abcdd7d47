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
    """
    Runs calls on the reactor's next turn, in the order added, from a single timer.

    A broadcast wakes every connection, and a timer for each would be a fifth of its cost.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        # Used as an ordered set.
        self._calls: dict[Callable[[], None], None] = {}
        self._timer: IDelayedCall | None = None
        # True within runAfter, which runs the calls itself and so needs no timer.
        self._gathering = False

    def add(self, call: Callable[[], None]) -> None:
        """Schedule C{call}. It runs once, however often it is added before then."""
        self._calls[call] = None
        if not (self._gathering or isActive(self._timer)):
            self._timer = self._clock.callLater(0, self._run)

    def discard(self, call: Callable[[], None]) -> None:
        """Withdraw C{call}. This has no effect on a batch that has begun to run."""
        self._calls.pop(call, None)
        if not self._calls:
            cancelTimers(self._timer)

    def runAfter(self, work: Callable[[], None]) -> None:
        """
        Do C{work}, and then run the batch at once instead of on the next turn.

        Use this only directly from the reactor, when nothing else is halfway through an update.
        """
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
    """The one batch that all users of C{clock} share."""
    return _batches.get(id(clock)) or _batches.setdefault(id(clock), Batch(clock))
