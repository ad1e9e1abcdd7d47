"""
Timers that may never have been set, and deadlines that wait for progress.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .pauses import runningClock

_CHECKS = 20


def isActive(timer: IDelayedCall | None) -> bool:
    return timer is not None and timer.active()


def cancelTimers(*timers: IDelayedCall | ProgressTimer | None) -> None:
    for timer in timers:
        if timer is not None and timer.active():
            timer.cancel()


class ProgressTimer:
    """
    Calls C{expired} once C{measure} has given one value for C{seconds}. It
    polls, so that moving data costs nothing. Our own pauses do not count.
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
        self._measure = measure
        self._expired = expired
        self._last = measure()
        self._stillFor = 0
        self._timer = self._clock.callLater(self._interval, self._check)

    def active(self) -> bool:
        return self._timer.active()

    def cancel(self) -> None:
        cancelTimers(self._timer)

    def _check(self) -> None:
        # First, so that measuring may cancel it.
        self._timer = self._clock.callLater(self._interval, self._check)
        last, self._last = self._last, self._measure()
        self._stillFor = self._stillFor + 1 if last == self._last else 0
        if self._stillFor == _CHECKS and self.active():
            self.cancel()
            self._expired()
