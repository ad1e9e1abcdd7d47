"""
Calls for the reactor's next turns, which share one timer and run a slice at a time.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from weakref import WeakValueDictionary

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .log import log
from .timers import cancelTimers, isActive

# A slice ends at whichever of these comes first. A count alone would not do, because one
# connection's flush can cost a hundred times as much as another's.
SLICE_CALLS = 256
SLICE_SECONDS = 0.01


class Batch:
    """
    Runs calls on the reactor's next turn, in the order added, from a single timer.

    A broadcast wakes every connection, and a timer for each would be a fifth of its cost.
    Calls that do not fit in one slice keep their places for the turn after.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        # Used as an ordered set.
        self._calls: OrderedDict[Callable[[], None], None] = OrderedDict()
        self._timer: IDelayedCall | None = None
        # True within runAfter or a slice, each of which sets the timer as it ends, if need be.
        self._gathering = False

    def add(self, call: Callable[[], None]) -> None:
        """Schedule C{call}. It runs once, however often it is added before then."""
        self._calls[call] = None
        if not (self._gathering or isActive(self._timer)):
            self._timer = self._clock.callLater(0, self._run)

    def discard(self, call: Callable[[], None]) -> None:
        """Withdraw C{call}, if it has not run yet."""
        self._calls.pop(call, None)
        if not self._calls:
            cancelTimers(self._timer)

    def runAfter(self, work: Callable[[], None]) -> None:
        """
        Do C{work}, and then run a slice at once instead of on the next turn.

        Use this only directly from the reactor, when nothing else is halfway through an update.
        """
        self._gathering = True
        try:
            work()
        finally:
            cancelTimers(self._timer)
            self._run()

    def _run(self) -> None:
        """Run one slice. Calls that it adds wait for a later one."""
        calls, seconds = self._calls, self._clock.seconds
        deadline = seconds() + SLICE_SECONDS
        self._timer, self._gathering = None, True
        try:
            for _ in range(min(len(calls), SLICE_CALLS)):
                call, _ = calls.popitem(last=False)
                try:
                    call()
                except Exception:
                    log.failure("a call in a batch failed")
                if not calls or seconds() > deadline:
                    break
        finally:
            self._gathering = False
            if calls and not isActive(self._timer):
                self._timer = self._clock.callLater(0, self._run)


# A batch keeps its clock alive, so the id stays that clock's.
_batches: WeakValueDictionary[int, Batch] = WeakValueDictionary()


def batchOf(clock: IReactorTime) -> Batch:
    """The one batch that all users of C{clock} share."""
    return _batches.get(id(clock)) or _batches.setdefault(id(clock), Batch(clock))
