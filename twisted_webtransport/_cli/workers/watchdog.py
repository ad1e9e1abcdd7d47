"""
Noticing a worker that is alive but does nothing, because it is deadlocked or stopped.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from ..._common.pauses import runningClock
from ..._common.timers import cancelTimers

# Seconds from a worker's answer to the next ping.
PING_SECONDS = 1.0


class Watchdog:
    """
    Pings one worker, and calls C{onSilence} if a ping has no answer for C{timeout} seconds.

    The time runs from the ping, not from the last answer, so a worker that is blocked for less
    than C{timeout} is always spared. Time in which the supervisor was paused too does not count.
    """

    def __init__(
        self,
        clock: IReactorTime,
        timeout: float,
        ping: Callable[[], None],
        onSilence: Callable[[], None],
    ) -> None:
        self._clock = runningClock(clock)
        self._timeout = timeout
        self._ping = ping
        self._onSilence = onSilence
        self._timer: IDelayedCall | None = self._clock.callLater(PING_SECONDS, self._ask)

    def _ask(self) -> None:
        self._timer = self._clock.callLater(self._timeout, self._expire)
        self._ping()

    def _expire(self) -> None:
        self._timer = None
        self._onSilence()

    def answered(self) -> None:
        if self._timer is not None:
            cancelTimers(self._timer)
            self._timer = self._clock.callLater(PING_SECONDS, self._ask)

    def stop(self) -> None:
        cancelTimers(self._timer)
        self._timer = None
