"""
One member of a group, and its place among the group's messages.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.python.failure import Failure

from .._common.pauses import runningClock
from .._common.timers import cancelTimers
from .._session.session import WebTransportSession
from .._session.stream import WebTransportStream
from ..error import WebTransportError
from .datagrams import DatagramQueue
from .messages import MessageList, Run

# A link of more bytes than this is written alone, so that all members' streams share its bytes.
_LARGEST_COPY = 2**13


@dataclass(frozen=True)
class Bounds:
    """How far behind a member may be, and for how long. C{SessionGroup} explains each."""

    slowBytes: int
    slowTimeout: float
    maxBuffer: int


class Owner(Protocol):
    """What a member needs from its group."""

    messages: MessageList
    datagrams: DatagramQueue

    def wakeSenders(self) -> None:
        """A member has room, so senders need wait no longer."""

    def dropped(self, count: int) -> None:
        """Count messages that a member will never be sent."""

    def sharesStream(self, member: Member) -> None:
        """Another group writes to this member's stream too."""

    def tooSlow(self, member: Member) -> None:
        """Close this member, or make it skip messages."""

    def lost(self, member: Member) -> None:
        """Remove this member from the group."""


class State(Enum):
    # Its stream has room, or has not been needed yet.
    READY = auto()
    # Its stream is full, or is being opened.
    WAITING = auto()
    # As WAITING, but messages are dropped meanwhile.
    SKIPPING = auto()
    # It was too slow, and waits for its turn to be closed. Messages are dropped meanwhile.
    DOOMED = auto()
    GONE = auto()


# Globals are quicker to look up than enum members, and deliver() runs for every visit.
READY, WAITING, SKIPPING, DOOMED, GONE = State


class Member:
    """
    Writes a group's messages to one session's stream, each whole and in order.
    At most one write waits for room at a time; later messages stay in the list.

    @param stream: C{None} to open a stream for the first message, and finish it on leaving.
    """

    def __init__(
        self,
        owner: Owner,
        clock: IReactorTime,
        bounds: Bounds,
        session: WebTransportSession,
        stream: WebTransportStream | None,
    ) -> None:
        self._owner = owner
        self._clock = clock
        self._bounds = bounds
        self.session = session
        self._stream = stream
        self._ownsStream = stream is None
        self._writeBuffer = session._sessionDriver.flow.limits.writeBuffer
        self._messages = owner.messages
        # The next messages to write, and how many from there on are not meant for this member.
        self._position = owner.messages.end()
        self._exclusions = 0
        # True while it opens its stream, which makes the session ask for a handover.
        self._opening = False
        self._state = READY
        # Runs while a member that fell behind is being judged.
        self._timer: IDelayedCall | None = None
        # The write, or the opening of the stream, that we are waiting for.
        self._wait: Deferred[None] | None = None
        # Waits for the end of the stream and of the session, to cancel on leaving.
        self._endings: list[Deferred[None]] = []

    @property
    def skipping(self) -> bool:
        return self._state is SKIPPING or self._state is DOOMED

    @property
    def offset(self) -> int:
        """Its position in the message list."""
        return self._position.offset

    @property
    def behind(self) -> bool:
        return self._state is WAITING and self._backlog() > self._bounds.slowBytes

    def start(self) -> None:
        self.session._sessionDriver.feeders += (self,)
        if self._stream is not None:
            self._stream._feeders += (self,)
            if len(self._stream._feeders) > 1:
                for each in self._stream._feeders:
                    if isinstance(each, Member):
                        each._owner.sharesStream(each)
            self._leaveWhen(self._stream.whenFinished())
        self._leaveWhen(self.session.whenClosed().addCallback(lambda _: None))

    def _leaveWhen(self, ending: Deferred[None]) -> None:
        self._endings.append(ending.addBoth(self._lost))
        if self._state is GONE:
            # We have left already, so leave() will not cancel this wait.
            ending.cancel()

    def _lost(self, result: Failure | None = None) -> None:
        if self._state is not GONE:
            self._owner.lost(self)
        if result is not None:
            result.trap(WebTransportError, CancelledError)

    def noteExclusion(self) -> None:
        """The newest message is not meant for this member."""
        self._exclusions += 1

    def deliver(self) -> int:
        """Write as many whole messages as its stream has room for, and return the links passed."""
        if self._messages.unjoined:
            self._messages.end()
        links = 0
        while self._state is READY and self._position.next is not None:
            links += self._write(self._writeBuffer)
        if self._state is READY:
            return links
        if self._state is WAITING:
            self._checkBacklog()
        elif self.skipping:
            self._dropBacklog()
        return links

    def handOver(self) -> None:
        """
        Pass on what waits, ahead of this member's turn.

        The stream may be full only because the fan-out was late, so it is given up to
        C{slowBytes} more than it has room for.
        """
        if self._opening or self._state is GONE:
            return
        self._owner.datagrams.handOver(self.session)
        self._messages.end()
        most = self._writeBuffer + self._bounds.slowBytes
        while self._position.next is not None and self._canTake(most):
            self._write(most)

    def _canTake(self, most: int) -> bool:
        if self._state is WAITING:
            return self._stream is not None and self._stream.unsentBytes <= most
        return self._state is READY

    def letOthersGoFirst(self) -> None:
        """Have the other groups that write to its stream hand over."""
        for feeder in () if self._stream is None else self._stream._feeders:
            if feeder is not self:
                feeder.handOver()

    def _write(self, most: int) -> int:
        """
        Make one write, of messages joined until the stream would hold over C{most} bytes.

        @return: The number of links passed.
        """
        stream, run, exclusions = self._stream, self._position, 0
        room = 0 if stream is None else most - stream.unsentBytes
        parts: list[bytes] = []
        links = 0
        while (following := run.next) is not None:
            if run.exclude is self.session:
                exclusions += following.index - run.index
            elif stream is None or (parts and (room < 0 or len(run.data) > _LARGEST_COPY)):
                break
            else:
                parts.append(run.data)
                room = -1 if len(run.data) > _LARGEST_COPY else room - len(run.data)
            run = following
            links += 1
        if stream is None or not parts:
            self._position = run
            self._exclusions -= exclusions
            if run.next is not None:
                self._openStream()
            return links
        try:
            outcome = stream._feed(b"".join(parts))
        except RuntimeError:
            # The application has finished the stream.
            self._lost()
            return links
        # Success gives None, so a Deferred that has fired already is a failure.
        if outcome is not None and outcome.called:
            outcome.addErrback(self._lost)
        elif self._state is not GONE:
            self._position = run
            self._exclusions -= exclusions
            if outcome is not None and self._state is READY:
                self._waitFor(outcome)
        return links

    def _openStream(self) -> None:
        session = self.session
        self._opening = True
        try:
            if session.features.unidirectionalStreams:
                opening = session.openUnidirectionalStream()
            else:
                opening = session.openBidirectionalStream()
        finally:
            self._opening = False
        self._waitFor(opening.addCallback(self._opened))

    def _opened(self, stream: WebTransportStream) -> None:
        self._stream = stream
        self._leaveWhen(stream.whenFinished())

    def _waitFor(self, room: Deferred[None]) -> None:
        if self._state is READY:
            self._state, self._wait = WAITING, room
        room.addCallbacks(self._resume, self._lost)

    def _resume(self, _: None) -> None:
        if self._state is WAITING or self._state is SKIPPING:
            if self._state is SKIPPING:
                self._dropBacklog()
            self._state, self._wait = READY, None
            self.deliver()
            if self._timer is not None and not self.behind:
                self._stopTimer()
            if self._state is READY:
                self._owner.wakeSenders()

    def _queuedBytes(self) -> int:
        """The size of the messages that have not been written to the stream."""
        return self._messages.offset - self._position.offset

    def _backlog(self) -> int:
        """The queued bytes, and those that the stream has taken but not sent."""
        return self._queuedBytes() + (0 if self._stream is None else self._stream.unsentBytes)

    def _checkBacklog(self) -> None:
        """Report a member that is over C{maxBuffer}, and start to time one that is behind."""
        bounds = self._bounds
        if self._queuedBytes() > bounds.maxBuffer:
            self._owner.tooSlow(self)
        elif self._timer is None and self.behind:
            # Allow half of slowTimeout for a burst to end, and then use the other
            # half to see whether the backlog shrinks.
            self._timer = runningClock(self._clock).callLater(
                bounds.slowTimeout / 2, self._watchBacklog, 0.5
            )

    def _watchBacklog(self, shareOfTimeout: float) -> None:
        """Note the backlog now, to compare after this share of C{slowTimeout}."""
        delay = self._bounds.slowTimeout * shareOfTimeout
        self._timer = runningClock(self._clock).callLater(
            delay, self._judgeBacklog, self._backlog()
        )

    def _judgeBacklog(self, before: int) -> None:
        """A member that is still behind gets more time only if its backlog has shrunk."""
        self._timer = None
        backlog = self._backlog()
        if not self.behind:
            return
        if backlog < before:
            self._watchBacklog(1)
        else:
            self._owner.tooSlow(self)

    def _stopTimer(self) -> None:
        cancelTimers(self._timer)
        self._timer = None

    def _dropBacklog(self) -> None:
        end = self._messages.end()
        self._owner.dropped(end.index - self._position.index - self._exclusions)
        self._position, self._exclusions = end, 0

    def skip(self) -> None:
        """Drop messages until its stream has room again."""
        self._state = SKIPPING
        self._stopTimer()
        self._dropBacklog()

    def giveUp(self) -> None:
        """Drop messages from now on."""
        self.skip()
        self._state = DOOMED

    def leave(self) -> None:
        self._state = GONE
        self._stopTimer()
        self._dropBacklog()
        # Let go of the list, or a stray reference to this member would keep every later message.
        self._position = Run(0, 0)
        driver = self.session._sessionDriver
        driver.feeders = tuple(each for each in driver.feeders if each is not self)
        if (stream := self._stream) is not None:
            stream._feeders = tuple(each for each in stream._feeders if each is not self)
        for each in (self._wait, *self._endings):
            if each is not None:
                each.cancel()
        if self._ownsStream and self._stream is not None:
            self._stream.finish()
