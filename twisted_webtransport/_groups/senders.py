"""
When those who await a group's C{sendMessage} must wait.

There are two reasons. A sender that has got far ahead of the fan-out waits for the end of
a round, which is what makes a loop of sends yield to the reactor. And a sender waits while
every member is behind. It never waits for only some, so a slow member holds up nobody.
"""

from __future__ import annotations

from collections.abc import Iterable

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .._common.deferreds import Waiters, fired
from .._common.timers import cancelTimers
from .member import Bounds, Member
from .messages import MessageList

# How far senders may get ahead of the fan-out, in bytes with each message's overhead.
MAX_LEAD = 2**17


class Senders:
    """
    Sessions are named here by their C{id}. The members are surveyed once a round, so that
    a send costs the same in a group of any size.
    """

    def __init__(self, clock: IReactorTime, bounds: Bounds, messages: MessageList) -> None:
        self._clock = clock
        self._messages = messages
        self._longestWait = bounds.slowTimeout
        self._maxLead = min(MAX_LEAD, bounds.slowBytes, bounds.maxBuffer / 4)
        # The offset up to which every member has been offered the messages.
        self._offered = 0
        # What the last survey found. Two members that keep up are enough, as a message
        # excludes only one.
        self._someBehind = False
        self._keepingUp: list[int] = []
        self._waiters: Waiters[None] = Waiters()
        # The sessions that the waiting senders' messages excluded.
        self._excluded: set[int] = set()
        # Set while senders wait for members, to release them after slowTimeout.
        self._deadline: IDelayedCall | None = None

    @property
    def tooFarAhead(self) -> bool:
        return self._messages.offset - self._offered > self._maxLead

    def _allBehind(self, excluded: int) -> bool:
        return self._someBehind and all(each == excluded for each in self._keepingUp)

    def whenRoom(self, exclude: object) -> Deferred[None]:
        """Make the result of a send. If it waits, a round must follow, which will judge it."""
        if not (self.tooFarAhead or self._allBehind(id(exclude))):
            return fired(None)
        self._excluded.add(id(exclude))
        return self._waiters.add()

    def roundEnded(self, offered: int, members: Iterable[Member]) -> None:
        """Release the senders, unless every member that they send to is behind."""
        self._offered = offered
        self._survey(members)
        if not all(self._allBehind(each) for each in self._excluded):
            self._release()
        elif self._excluded and self._deadline is None:
            self._deadline = self._clock.callLater(self._longestWait, self._release)

    def _survey(self, members: Iterable[Member]) -> None:
        self._someBehind, self._keepingUp = False, []
        for member in members:
            if member.behind:
                self._someBehind = True
            elif not member.skipping:
                self._keepingUp.append(id(member.session))
                if len(self._keepingUp) == 2:
                    return

    def wake(self) -> None:
        """A member has room, has joined or has gone, so the last survey is out of date."""
        self._someBehind = False
        if self._deadline is not None and not self.tooFarAhead:
            self._release()

    def _release(self) -> None:
        cancelTimers(self._deadline)
        self._deadline = None
        self._excluded.clear()
        self._waiters.fire(None)
