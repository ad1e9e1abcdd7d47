"""
Timers that may never have been set, and deadlines that wait for progress.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .cycles import doNothing
from .pauses import runningClock

# How many times a ProgressTimer polls within its time limit.
_CHECKS = 20


def isActive(timer: IDelayedCall | None) -> bool:
    return timer is not None and timer.active()


def cancelTimers(*timers: IDelayedCall | ProgressTimer | None) -> None:
    for timer in timers:
        if timer is not None and timer.active():
            timer.cancel()


class ProgressTimer:
    """
    Calls C{expired} once the result of C{measure} has not changed for C{seconds}.

    Polling means that moving data never has to reset a timer. Time during which this process
    was paused does not count.
    """

    def __init__(
        self,
        clock: IReactorTime,
        seconds: float,
        measure: Callable[[], object],
        expired: Callable[[], object],
    ) -> None:
        self._clock = runningClock(clock)
        self._interval = seconds / _CHECKS
        self._measure: Callable[[], object] = measure
        self._expired: Callable[[], object] = expired
        self._last = measure()
        self._unchangedChecks = 0
        self._timer = self._clock.callLater(self._interval, self._check)

    def active(self) -> bool:
        return self._timer.active()

    def cancel(self) -> None:
        cancelTimers(self._timer)
        self._measure = self._expired = doNothing

    def _check(self) -> None:
        # Set the next check before measuring, because `measure` may call cancel().
        self._timer = self._clock.callLater(self._interval, self._check)
        previous = self._last
        self._last = self._measure()
        if previous == self._last:
            self._unchangedChecks += 1
        else:
            self._unchangedChecks = 0
        if self._unchangedChecks == _CHECKS and self.active():
            expired = self._expired
            self.cancel()
            expired()
