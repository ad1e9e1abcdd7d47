"""
Reactors that share one fake time, and that can each be paused.

None is a C{task.Clock}. When a C{Clock} jumps, the library takes it that the time passed
while it was running. Here, as in a real process, it sees only that its timers are late.
"""

from math import inf

from twisted.internet.base import DelayedCall
from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

# More turns than any transfer takes without time passing.
_MOST_TURNS_AT_ONCE = 100_000


class Timeline:
    def __init__(self):
        self.now = 0.0
        self.reactors = []

    def advance(self, seconds, until=lambda: False):
        """Run the reactors for this long, or until the condition holds. Say whether it does."""
        end, turns = self.now + seconds, 0
        while not until():
            reactor = min(self.reactors, key=Reactor.nextTurn)
            due = reactor.nextTurn()
            if due > end:
                self._moveTo(end)
                return False
            turns = turns + 1 if due <= self.now else 0
            assert turns < _MOST_TURNS_AT_ONCE, f"a reactor spins at {self.now:.3f} s"
            self._moveTo(due)
            reactor.turn()
        return True

    def _moveTo(self, moment):
        for each in self.reactors:
            each.runningTime += max(0.0, moment - max(self.now, each.resumesAt))
        self.now = max(self.now, moment)


@implementer(IReactorTime)
class Reactor:
    """
    One process's event loop. Each turn runs the timers that were due when it began,
    and then serves the sockets.

    @ivar sockets: Each has C{ready} and C{serve}.
    @ivar runningTime: The seconds for which it has not been paused.
    @ivar lastReadAt: Its C{runningTime} when it last read from a socket.
    """

    def __init__(self, timeline):
        self.timeline = timeline
        self.sockets, self._calls = [], []
        self.runningTime = self.lastReadAt = self.resumesAt = 0.0
        self._blocked = False
        timeline.reactors.append(self)

    def seconds(self):
        return self.timeline.now

    def callLater(self, delay, function, *args, **kwargs):
        assert delay >= 0, f"a reactor refuses a delay of {delay}"
        due = self.seconds() + delay
        call = DelayedCall(
            due, function, args, kwargs, self._calls.remove, lambda _: None, self.seconds
        )
        self._calls.append(call)
        return call

    def getDelayedCalls(self):
        return list(self._calls)

    def pause(self, seconds):
        """Run nothing for this long, as in a paused VM. The kernel still takes input."""
        self.resumesAt = max(self.resumesAt, self.seconds() + seconds)

    def block(self, seconds):
        """For a hook to call: it returns this much later, and the other reactors run meanwhile."""
        self.pause(seconds)
        self._blocked = True
        self.timeline.advance(seconds)
        self._blocked = False

    def nextTurn(self):
        if self._blocked:
            return inf
        if any(each.ready for each in self.sockets):
            return max(self.seconds(), self.resumesAt)
        return max(min(map(DelayedCall.getTime, self._calls), default=inf), self.resumesAt)

    def turn(self):
        now = self.seconds()
        due = [each for each in self._calls if each.getTime() <= now]
        for call in sorted(due, key=DelayedCall.getTime):
            # An earlier one may have cancelled it, or put it off.
            if call.active() and call.getTime() <= now:
                self._calls.remove(call)
                call.called = 1
                call.func(*call.args, **call.kw)
        for each in list(self.sockets):
            if each.ready:
                each.serve()
