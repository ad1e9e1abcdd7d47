"""
Pings on TCP, as evidence of how far the peer has read.

TCP's acknowledgements are no such evidence. They come from the next machine's
kernel, or from a proxy, and either can hold megabytes that the peer has not seen.
But the peer itself answers pings, in order. So the answer to a ping shows that
the peer has read all that went before it.

One ping at the end of a long queue would be answered too late to show that a slow
peer is alive. So pings also go among the data: close together while the peer
reads slowly or we do not know its pace, and further apart while it reads fast.
"""

from __future__ import annotations

from collections.abc import Callable
from math import exp
from typing import NamedTuple

from twisted.internet.interfaces import IReactorTime

from .._common.cycles import doNothing

# In bytes. Older releases of this package take much closer pings for a flood.
_CLOSEST = 8 * 1024
# If a fast link turns slow, 26 kB/s still reaches the next ping within a closeTimeout.
_FAR = 256 * 1024
_PINGS_A_SECOND = 4
# Above 16 MB/s pings go further apart still, or they would cost a tenth of the transfer.
_FAST_PINGS_A_SECOND = 64
# Enough to span 8 MB of buffers. A peer that answers none gets no more among the data.
_MOST_UNANSWERED = 1000


class _Mark(NamedTuple):
    """When a ping was sent, and how many bytes had been written before it."""

    sentAt: float
    offset: int


class Pings:
    """
    A link's pings. Each has the next number as its payload.

    @param send: Puts a ping with this payload behind all that has been sent.
    @ivar sent: The number of the latest ping.
    @ivar answered: The number of the latest ping that the peer is known to have read.
    """

    __slots__ = (
        "_answeredAt",
        "_clock",
        "_rate",
        "_read",
        "_send",
        "_spacing",
        "_unanswered",
        "_unmarked",
        "_waiting",
        "_written",
        "answered",
        "sent",
    )

    def __init__(self, clock: IReactorTime, send: Callable[[bytes], None]) -> None:
        self._clock = clock
        self._send = send
        self.sent = self.answered = 0
        # Bytes written in all, and since the latest ping that ended a write. A ping in the
        # middle of a write does not count: the peer sees it only with the whole TLS record.
        self._written = self._unmarked = 0
        self._read = _Mark(clock.seconds(), 0)
        # Each unanswered ping, with the latest one that had been answered when it was sent.
        self._unanswered: list[tuple[_Mark, _Mark]] = []
        self._waiting: list[tuple[int, Callable[[], None]]] = []
        # Bytes that the peer read in about the last second, as of its latest answer.
        self._rate = self._answeredAt = 0.0
        self._spacing = _CLOSEST

    def send(self) -> int:
        """Send a ping, and return its number."""
        self.sent += 1
        self._unanswered.append((_Mark(self._clock.seconds(), self._written), self._read))
        self._send(self.sent.to_bytes(8, "big"))
        return self.sent

    def whenAnswered(self, number: int, call: Callable[[], None]) -> None:
        """Call back when that ping or a later one is answered, however long it takes."""
        self._waiting.append((number, call))

    def cancel(self, call: Callable[[], None]) -> None:
        self._waiting = [each for each in self._waiting if each[1] != call]

    def stop(self) -> None:
        """The link has closed, so send no more pings and expect no answers."""
        self._send = doNothing
        self._waiting = []

    def answerReceived(self, payload: bytes) -> bool:
        """Say whether the answer was awaited. It stands for all earlier pings too."""
        number = int.from_bytes(payload, "big") if len(payload) == 8 else 0
        if not self.answered < number <= self.sent:
            return False
        count, self.answered = number - self.answered, number
        self._measurePace(*self._unanswered[count - 1])
        del self._unanswered[:count]
        # One at a time, because each call may cancel others.
        while due := next((each for each in self._waiting if each[0] <= number), None):
            self._waiting.remove(due)
            due[1]()
        return True

    # Pings among the data.

    def _measurePace(self, ping: _Mark, earlier: _Mark) -> None:
        now = self._clock.seconds()
        self._rate *= exp(min(0.0, self._answeredAt - now))
        self._rate += ping.offset - self._read.offset
        self._read, self._answeredAt = ping, now
        pace = self._rate
        if now > earlier.sentAt:
            # Answers that were held up come in a bunch, which must not pass for speed.
            pace = min(pace, (ping.offset - earlier.offset) / (now - earlier.sentAt))
        usual = min(pace / _PINGS_A_SECOND, _FAR)
        self._spacing = int(max(_CLOSEST, usual, pace / _FAST_PINGS_A_SECOND))

    def room(self) -> int:
        """How many bytes may be written before the next ping is due."""
        # After a second with no answer, the link may no longer be as fast as it was.
        if self._spacing > _CLOSEST and self._clock.seconds() - self._answeredAt > 1:
            self._spacing = _CLOSEST
        return self._spacing - self._unmarked if self._spacing > self._unmarked else 0

    def wrote(self, size: int) -> None:
        """Count bytes that are about to be written, and put a ping behind them if one is due."""
        self._written += size
        self._unmarked += size
        if self._unmarked >= self._spacing:
            self._unmarked = 0
            if len(self._unanswered) < _MOST_UNANSWERED:
                self.send()
