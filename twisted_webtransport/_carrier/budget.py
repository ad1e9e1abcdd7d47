"""
The memory that one connection may use, and each session's part of it.

Credit cannot be taken back, so it is counted when it is granted. A session is
admitted with a reserve that lets it work whatever the others do, and anything
more comes from what is spare. Nothing is ever ended to make room.
"""

from __future__ import annotations

from collections.abc import Callable

from .limits import Limits, Unset

# Our objects for an open stream, with some room for the application's.
STREAM_COST = 2048
# Datagrams that a session can queue when nothing is spare.
_LEAST_QUEUE = 8192
_LEAST_WINDOW = 16384
# A second's worth for a page that sends video. Chromium fails a stream that has no credit.
_QUIC_STREAMS = 1000


def streamLimit(limits: Limits) -> int:
    """C{maxStreams}, unless one session's streams would take over half of the budget."""
    return max(1, min(limits.maxStreams, limits.connectionBuffer // (4 * STREAM_COST)))


def quicStreamLimit(limits: Limits) -> int:
    """
    A QUIC connection has one session, so it can afford more by default. Its
    streams may take a quarter of the budget, at twice the usual cost.
    """
    wanted = _QUIC_STREAMS if isinstance(limits.maxStreams, Unset) else limits.maxStreams
    return max(1, min(wanted, limits.connectionBuffer // (16 * STREAM_COST)))


def reservedWindow(limits: Limits) -> int:
    """The data credit that every session starts with, and can count on."""
    share = limits.connectionBuffer // (8 * limits.maxSessions)
    return min(limits.sessionWindow, max(_LEAST_WINDOW, share))


def sessionReserve(limits: Limits) -> int:
    """For both kinds of stream, the first window, and a datagram that is half received."""
    working = (
        2 * streamLimit(limits) * STREAM_COST + reservedWindow(limits) + limits.maxDatagramSize
    )
    return max(working + _LEAST_QUEUE, limits.maxEarlyBytes)


class Budget:
    """
    @ivar held: Bytes that the sessions hold, or have been promised.
    @ivar spareGrowth: How much more the streams' windows may grow between them.
    """

    __slots__ = ("_waiting", "accounts", "held", "limit", "roundTrip", "spareGrowth")

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.held = self.accounts = 0
        self.spareGrowth = limit // 2
        self.roundTrip = 0.0
        self._waiting: dict[Callable[[], None], None] | None = None

    @property
    def spare(self) -> int:
        return self.limit - self.held

    @property
    def hasRoom(self) -> bool:
        """Whether another session would do well here, rather than just fit."""
        return not self.accounts or 8 * self.spare >= self.limit

    def measured(self, roundTrip: float) -> None:
        self.roundTrip = roundTrip

    def admits(self, reserve: int) -> bool:
        return not self.accounts or reserve <= self.spare

    def charge(self, size: int) -> None:
        """Count C{size} more bytes, or fewer if it is negative."""
        self.held += size
        if size < 0 and self._waiting is not None:
            waiting, self._waiting = self._waiting, None
            for call in waiting:
                call()

    def whenFreed(self, call: Callable[[], None]) -> None:
        """Call once, when anything is freed. It must do no more than schedule work."""
        if self._waiting is None:
            self._waiting = {}
        self._waiting[call] = None


class Account:
    """
    One session's part of a L{Budget}.

    @ivar held: Its reserve, and all that it has been charged since.
    @ivar unsent: The part of that which is written data.
    """

    __slots__ = ("_open", "_reserve", "budget", "held", "unsent")

    def __init__(self, budget: Budget, reserve: int) -> None:
        self.budget = budget
        self._reserve = reserve
        self._open = True
        self.held = self.unsent = 0
        budget.accounts += 1
        self.charge(reserve)

    @property
    def available(self) -> int:
        """What it may still take: as much as it leaves for others, or more if it is alone."""
        budget, own = self.budget, self.held - self._reserve - self.unsent
        pool = budget.spare + own
        return max(0, (pool * 3 // 4 if budget.accounts == 1 else pool // 2) - own)

    def canQueue(self, queued: int, size: int) -> bool:
        """Whether a datagram queue that holds C{queued} bytes may grow by C{size}."""
        return queued + size <= _LEAST_QUEUE or size <= self.available

    def charge(self, size: int) -> None:
        """Count C{size} more bytes, or fewer if it is negative."""
        if self._open:
            self.held += size
            self.budget.charge(size)

    def chargeUnsent(self, size: int) -> None:
        self.unsent += size
        self.charge(size)

    def close(self) -> None:
        if self._open:
            self.charge(-self.held)
            self.budget.accounts -= 1
            self._open = False
