"""
One member of a group, and its place among the group's messages.

Writing each message to every member's stream at once would keep a copy for each
member that is behind. Instead the group keeps one linked list of messages, and a
member holds only its position in that list, moving on as its stream has room.
Nothing holds the head of the list, so a message is freed when the last member passes it.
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

# Roughly what Python spends on keeping one message.
MESSAGE_OVERHEAD = 256


class Message:
    """
    A link in the list that all members share. The last link is always empty, and
    is the position of a member that is up to date.

    @ivar offset: The size of all the messages before this one, with their overhead.
    @ivar exclude: The session that is not to be sent this message.
    """

    __slots__ = ("data", "exclude", "next", "offset")

    def __init__(self, offset: int) -> None:
        self.offset = offset
        self.data = b""
        self.exclude: WebTransportSession | None = None
        self.next: Message | None = None

    def fill(self, data: bytes, exclude: WebTransportSession | None) -> Message:
        """Put a message in this empty link, and return the list's new end."""
        self.data, self.exclude = data, exclude
        self.next = Message(self.offset + len(data) + MESSAGE_OVERHEAD)
        return self.next


@dataclass(frozen=True)
class Bounds:
    """How far behind a member may be, and for how long. C{SessionGroup} explains each."""

    slowBytes: int
    slowTimeout: float
    maxBuffer: int


class Owner(Protocol):
    """What a member needs from its group."""

    def end(self) -> Message:
        """The empty link at the end of the list."""

    def wakeSenders(self) -> None:
        """A member has room, so senders need wait no longer."""

    def dropped(self, count: int) -> None:
        """Count messages that a member will never be sent."""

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
    GONE = auto()


# Globals are quicker to look up than enum members, and deliver() runs for every message.
READY, WAITING, SKIPPING, GONE = State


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
        # The next message to write.
        self._position = owner.end()
        self._state = READY
        # Runs while a member that fell behind is being judged.
        self._timer: IDelayedCall | None = None
        # The write, or the opening of the stream, that we are waiting for.
        self._wait: Deferred[None] | None = None
        # Waits for the end of the stream and of the session, to cancel on leaving.
        self._endings: list[Deferred[None]] = []

    @property
    def skipping(self) -> bool:
        return self._state is SKIPPING

    @property
    def behind(self) -> bool:
        return self._state is WAITING and self._backlog() > self._bounds.slowBytes

    def start(self) -> None:
        if self._stream is not None:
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

    def deliver(self) -> None:
        """Write as many whole messages as its stream has room for."""
        while self._state is READY:
            message = self._position
            if message.next is None:
                return
            if message.exclude is self.session:
                self._position = message.next
            elif self._stream is None:
                self._openStream()
            else:
                try:
                    written = self._stream.write(message.data)
                except RuntimeError:
                    # The application has finished the stream.
                    self._lost()
                    return
                # A write that succeeded has the result None, so this one has failed.
                if written.called and written.result is not None:
                    written.addErrback(self._lost)
                    return
                self._position = message.next
                if not written.called:
                    self._waitFor(written)
        if self._state is SKIPPING:
            self._dropBacklog()
        elif self._state is WAITING:
            self._checkBacklog()

    def _openStream(self) -> None:
        session = self.session
        if session.features.unidirectionalStreams:
            opening = session.openUnidirectionalStream()
        else:
            opening = session.openBidirectionalStream()
        self._waitFor(opening.addCallback(self._opened))

    def _opened(self, stream: WebTransportStream) -> None:
        self._stream = stream
        self._leaveWhen(stream.whenFinished())

    def _waitFor(self, room: Deferred[None]) -> None:
        if self._state is READY:
            self._state, self._wait = WAITING, room
        room.addCallbacks(self._resume, self._lost)

    def _resume(self, _: None) -> None:
        if self._state is not GONE:
            self._state, self._wait = READY, None
            self.deliver()
            if self._timer is not None and not self.behind:
                self._stopTimer()
            if self._state is READY:
                self._owner.wakeSenders()

    def _queuedBytes(self) -> int:
        """The size of the messages that have not been written to the stream."""
        return self._owner.end().offset - self._position.offset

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
        message, count = self._position, 0
        while message.next is not None:
            if message.exclude is not self.session:
                count += 1
            message = message.next
        self._position = message
        self._owner.dropped(count)

    def skip(self) -> None:
        """Drop messages until its stream has room again."""
        self._state = SKIPPING
        self._stopTimer()
        self._dropBacklog()

    def leave(self) -> None:
        self._state = GONE
        self._stopTimer()
        self._dropBacklog()
        # Let go of the list, or a stray reference to this member would keep every later message.
        self._position = Message(0)
        for each in (self._wait, *self._endings):
            if each is not None:
                each.cancel()
        if self._ownsStream and self._stream is not None:
            self._stream.finish()
