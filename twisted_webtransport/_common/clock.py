"""
Time and timers that a step of the wall clock does not disturb.

A reactor schedules by the wall clock. A step forward fires its timers early, and a step back
holds them for as long as the step.

So each timer here is due by the monotonic clock, and uses a reactor's timer only to wake up.
Woken early, it sets another. A step back cannot be noticed in that way, since the reactor
sleeps on, so a thread watches for one and has every timer set again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from threading import Thread
from time import monotonic, sleep
from typing import Any
from weakref import WeakValueDictionary

from twisted.internet.base import ReactorBase
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from zope.interface import implementer

from .cycles import doNothing
from .log import log

# How often the thread compares the two clocks, and the least step back that it acts on.
_POLL_SECONDS = 0.25
_SMALLEST_STEP = 0.05
# A delay, in seconds, that parks a timer until _rearm moves it.
_NEVER = 1e10


@implementer(IDelayedCall)
class _Timer:
    """
    A delayed call that is due by the monotonic clock.

    Its function is kept by the L{_SteadyClock}, so a fired or cancelled timer keeps nothing
    alive.
    """

    __slots__ = ("_call", "_clock", "_due")

    def __init__(self, clock: _SteadyClock, delay: float, function: Callable[[], object]) -> None:
        self._clock = clock
        self._due = monotonic() + delay
        self._call = clock.schedule(self, delay, function)

    def fire(self) -> None:
        function = self._clock.unschedule(self)
        if (left := self._due - monotonic()) > 0:
            # The reactor woke us early, so wait for the rest.
            delay = self._clock.retryDelay(self._call, left)
            self._call = self._clock.schedule(self, delay, function)
        else:
            # A spent DelayedCall keeps its function, which is a method of this timer.
            self._call.func = doNothing  # type: ignore[attr-defined]
            function()

    def moveTo(self, due: float) -> None:
        self._call.cancel()
        self._due = due
        function = self._clock.unschedule(self)
        self._call = self._clock.schedule(self, max(0.0, due - monotonic()), function)

    def getTime(self) -> float:
        return self._due

    def active(self) -> bool:
        return self._call.active()

    def cancel(self) -> None:
        self._call.cancel()
        self._clock.unschedule(self)

    def reset(self, secondsFromNow: float) -> None:
        self.moveTo(monotonic() + secondsFromNow)

    def delay(self, secondsLater: float) -> None:
        self.moveTo(self._due + secondsLater)


@implementer(IReactorTime)
class _SteadyClock:
    """
    A reactor's timers on monotonic time. A thread watches for steps back while any is pending.

    @ivar _offset: The most that the wall clock has been ahead of the monotonic one when a timer
        was set. If the real difference falls below this, the wall clock has stepped back.
    """

    seconds = staticmethod(monotonic)

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._pending: dict[_Timer, Callable[[], object]] = {}
        self._offset = -inf
        self._watching = False

    def callLater(
        self, delay: float, callable: Callable[..., Any], *args: object, **kwargs: object
    ) -> IDelayedCall:
        return _Timer(
            self, delay, partial(callable, *args, **kwargs) if args or kwargs else callable
        )

    def getDelayedCalls(self) -> Sequence[IDelayedCall]:
        return [each for each in self._pending if each.active()]

    def schedule(self, timer: _Timer, delay: float, function: Callable[[], object]) -> IDelayedCall:
        call: IDelayedCall = self._reactor.callLater(delay, timer.fire)
        self._pending[timer] = function
        if (offset := call.getTime() - delay - monotonic()) > self._offset:
            self._offset = offset
        if not self._watching:
            self._startWatching()
        return call

    def unschedule(self, timer: _Timer) -> Callable[[], object]:
        return self._pending.pop(timer)

    def retryDelay(self, fired: IDelayedCall, left: float) -> float:
        """
        Choose the next delay for a timer that fired with C{left} seconds still to go.

        The asyncio reactor judges new timers by the time at which its turn began. After a step
        back it would fire this timer again and again, so the timer is parked until C{_rearm}.
        """
        if fired.getTime() <= self._reactor.seconds():
            return left
        # Make the watching thread see a step back, and call _rearm.
        self._offset = inf
        return _NEVER

    def _startWatching(self) -> None:
        if not self._watching:
            self._watching = True
            # Wait for the reactor to run, as a thread started sooner would not survive twistd's
            # fork.
            self._reactor.callWhenRunning(self._startThread)

    def _startThread(self) -> None:
        with log.failuresHandled("cannot watch for steps of the wall clock"):
            Thread(target=self._watch, name="twisted_webtransport clock", daemon=True).start()

    def _watch(self) -> None:
        """In the thread: look for a step back of the wall clock, until no timer is pending."""
        reactor = self._reactor
        while True:
            sleep(_POLL_SECONDS)
            if not self._pending:
                break
            if reactor.seconds() - monotonic() < self._offset - _SMALLEST_STEP:
                self._offset = -inf
                reactor.callFromThread(self._rearm)
        self._watching = False
        # A timer may have been set since we looked.
        if self._pending:
            reactor.callFromThread(self._startWatching)

    def _rearm(self) -> None:
        """Set every timer again by the wall clock as it now is, earliest first."""
        for timer in sorted(self._pending, key=_Timer.getTime):
            if timer.active():
                timer.moveTo(timer.getTime())
            else:
                # It was cancelled through the reactor, as trial does after a test.
                self.unschedule(timer)


_clocks: WeakValueDictionary[ReactorBase, _SteadyClock] = WeakValueDictionary()


def steadyClock(reactor: IReactorTime) -> IReactorTime:
    """
    The one steady clock of a real reactor, whose C{seconds} are not a date.
    Any other clock is returned as it is.
    """
    if not isinstance(reactor, ReactorBase):
        return reactor
    return _clocks.setdefault(reactor, _SteadyClock(reactor))
