"""
A clock for judging peers, which stands still while this process is not running.

After a paused VM or a hook that blocks, the reactor runs its overdue timers
before it reads its sockets. An ordinary timeout would then blame peers whose
answers are waiting to be read, or to whom we have not yet sent the question.

So every deadline on a peer is set on this clock. It notices a pause by a
heartbeat that comes late, and leaves that time out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import Any
from weakref import WeakValueDictionary

from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.internet.task import Clock
from zope.interface import implementer

_HEARTBEAT_SECONDS = 0.25
# Two heartbeats may be this far apart on a busy process. Anything more is a pause.
_LONGEST_GAP = 0.5
# Less time than this is a rounding error, and not worth another timer.
_ROUNDING = 1e-6


@implementer(IDelayedCall)
class _Deadline:
    """A timer on a L{_RunningClock}. That holds its function, so a spent timer holds nothing."""

    __slots__ = ("_call", "_clock", "_due")

    def __init__(self, clock: _RunningClock, delay: float) -> None:
        self._clock = clock
        self._due = clock.seconds() + delay
        self._call = clock.base.callLater(delay, self._check)

    def _check(self) -> None:
        left = self._due - self._clock.seconds()
        if left > _ROUNDING:
            self._call = self._clock.base.callLater(left, self._check)
        else:
            # One more turn, in which the reactor reads whatever arrived in time.
            self._call = self._clock.base.callLater(0, self._expire)

    def _expire(self) -> None:
        self._clock.remove(self)()

    def getTime(self) -> float:
        return self._due

    def active(self) -> bool:
        return self._call.active()

    def cancel(self) -> None:
        self._call.cancel()
        self._clock.remove(self)

    def reset(self, secondsFromNow: float) -> None:
        self._call.cancel()
        self._due = self._clock.seconds() + secondsFromNow
        self._call = self._clock.base.callLater(secondsFromNow, self._check)

    def delay(self, secondsLater: float) -> None:
        self.reset(max(0.0, self._due + secondsLater - self._clock.seconds()))


@implementer(IReactorTime)
class _RunningClock:
    """
    Its time is that of C{base}, less the pauses. One heartbeat serves all its
    deadlines, and beats only while there are some.
    """

    def __init__(self, base: IReactorTime) -> None:
        self.base = base
        self._pending: dict[_Deadline, Callable[[], object]] = {}
        self._heartbeat: IDelayedCall | None = None
        self._pausedFor = 0.0
        # If the next heartbeat has not come by this time of the base clock, we are paused.
        self._pauseBegins = inf

    def seconds(self) -> float:
        now = self.base.seconds()
        return (now if now < self._pauseBegins else self._pauseBegins) - self._pausedFor

    def callLater(
        self, delay: float, callable: Callable[..., Any], *args: object, **kwargs: object
    ) -> IDelayedCall:
        if self._heartbeat is None or not self._heartbeat.active():
            # Any that are left were cancelled through the reactor, as trial does after a test.
            self._pending = {each: call for each, call in self._pending.items() if each.active()}
            self._beat()
        deadline = _Deadline(self, delay)
        self._pending[deadline] = partial(callable, *args, **kwargs)
        return deadline

    def getDelayedCalls(self) -> Sequence[IDelayedCall]:
        return [each for each in self._pending if each.active()]

    def remove(self, deadline: _Deadline) -> Callable[[], object]:
        """Forget a deadline, and return its function."""
        function = self._pending.pop(deadline)
        if not self._pending:
            self._stopBeating()
        return function

    def _beat(self) -> None:
        now = self._countPause()
        self._pauseBegins = now + _LONGEST_GAP
        self._heartbeat = self.base.callLater(_HEARTBEAT_SECONDS, self._beat)

    def _stopBeating(self) -> None:
        self._countPause()
        self._pauseBegins = inf
        heartbeat, self._heartbeat = self._heartbeat, None
        if heartbeat is not None and heartbeat.active():
            heartbeat.cancel()

    def _countPause(self) -> float:
        """Leave out the pause that has just ended, if any. Returns the base clock's time."""
        now = self.base.seconds()
        self._pausedFor += max(0.0, now - self._pauseBegins)
        return now


# A running clock keeps its base alive, so the id stays that base's.
_clocks: WeakValueDictionary[int, _RunningClock] = WeakValueDictionary()


def runningClock(clock: IReactorTime) -> IReactorTime:
    """
    The one clock that goes with C{clock}, but counts only the time in which we were running.

    A fake C{Clock} is returned as it is: a test that advances it means that time has passed.
    """
    if isinstance(clock, (Clock, _RunningClock)):
        return clock
    return _clocks.get(id(clock)) or _clocks.setdefault(id(clock), _RunningClock(clock))
