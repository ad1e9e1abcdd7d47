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

# Roughly what Python spends on keeping one message.
MESSAGE_OVERHEAD = 256


class Message:
    """
    A link in a list that all members share, and that ends in an empty link. It
    is freed when the last member has passed it.

    @ivar offset: The size of all the messages before it.
    """

    __slots__ = ("data", "exclude", "next", "offset")

    def __init__(self, offset: int) -> None:
        self.offset = offset
        self.data = b""
        self.exclude: WebTransportSession | None = None
        self.next: Message | None = None

    def fill(self, data: bytes, exclude: WebTransportSession | None) -> Message:
        """Returns the list's new end."""
        self.data, self.exclude = data, exclude
        self.next = Message(self.offset + len(data) + MESSAGE_OVERHEAD)
        return self.next


@dataclass(frozen=True)
class Bounds:
    slowBytes: int
    slowTimeout: float
    maxBuffer: int


class Owner(Protocol):
    def end(self) -> Message: ...

    def wakeSenders(self) -> None: ...

    def dropped(self, count: int) -> None: ...

    def tooSlow(self, member: Member) -> None: ...

    def lost(self, member: Member) -> None: ...


class State(Enum):
    # Its stream has room, or has not been needed yet.
    READY = auto()
    WAITING = auto()
    # As WAITING, but messages are dropped meanwhile.
    SKIPPING = auto()
    GONE = auto()


READY, WAITING, SKIPPING, GONE = State


class Member:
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
        self._position = owner.end()
        self._state = READY
        self._timer: IDelayedCall | None = None
        self._wait: Deferred[None] | None = None
        self._endings: list[Deferred[None]] = []

    @property
    def skipping(self) -> bool:
        return self._state is SKIPPING

    @property
    def behind(self) -> bool:
        return self._state is WAITING and self._backlog() > self._bounds.slowBytes

    def start(self) -> None:
        if self._stream is not None:
            self._watch(self._stream.whenFinished())
        self._watch(self.session.whenClosed().addCallback(lambda _: None))

    def _watch(self, ending: Deferred[None]) -> None:
        self._endings.append(ending.addBoth(self._lost))
        if self._state is GONE:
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
                self._open()
            else:
                try:
                    written = self._stream.write(message.data)
                except RuntimeError:
                    # The application has finished the stream.
                    self._lost()
                    return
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

    def _open(self) -> None:
        session = self.session
        if session.features.unidirectionalStreams:
            opening = session.openUnidirectionalStream()
        else:
            opening = session.openBidirectionalStream()
        self._waitFor(opening.addCallback(self._opened))

    def _opened(self, stream: WebTransportStream) -> None:
        self._stream = stream
        self._watch(stream.whenFinished())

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

    def _queued(self) -> int:
        return self._owner.end().offset - self._position.offset

    def _backlog(self) -> int:
        return self._queued() + (0 if self._stream is None else self._stream.unsentBytes)

    def _checkBacklog(self) -> None:
        bounds = self._bounds
        if self._queued() > bounds.maxBuffer:
            self._owner.tooSlow(self)
        elif self._timer is None and self.behind:
            # The first half is for the burst to end, and the second shows whether it gains.
            self._timer = runningClock(self._clock).callLater(
                bounds.slowTimeout / 2, self._measure, 0.5
            )

    def _measure(self, periods: float) -> None:
        delay = self._bounds.slowTimeout * periods
        self._timer = runningClock(self._clock).callLater(delay, self._judge, self._backlog())

    def _judge(self, before: int) -> None:
        self._timer, backlog = None, self._backlog()
        if not self.behind:
            return
        if backlog < before:
            self._measure(1)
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
        # Something may keep this object, which must not then keep every later message.
        self._position = Message(0)
        for each in (self._wait, *self._endings):
            if each is not None:
                each.cancel()
        if self._ownsStream and self._stream is not None:
            self._stream.finish()
