"""
The memory that one connection may use, and each session's part of it.

Windows alone do not bound memory well: every session's full window, added up,
is far more than C{Limits.connectionBuffer}. So the sessions draw on one budget.

Credit cannot be taken back, so it is counted when it is granted. A session is
admitted with a reserve that lets it work whatever the others do, and anything
more comes from what is spare. Nothing is ever ended to make room.
"""

from __future__ import annotations

from collections.abc import Callable

from .limits import Limits, Unset

# The bytes charged for an open stream: our objects, and some room for the application's.
STREAM_COST = 2048
# Bytes of datagrams that a session can queue even when nothing is spare.
_LEAST_QUEUE = 8192
_LEAST_WINDOW = 16384
# A second's worth of streams for a page that sends video. At the limit, Chromium fails to open a
# stream rather than wait.
_QUIC_STREAMS = 1000


def streamLimit(limits: Limits) -> int:
    """C{maxStreams}, unless one session's streams would take over half of the budget."""
    return max(1, min(limits.maxStreams, limits.connectionBuffer // (4 * STREAM_COST)))


def quicStreamLimit(limits: Limits) -> int:
    """
    The stream limit on HTTP/3, where a connection has one session and can afford more.

    The two kinds of stream may take a quarter of the budget, at twice the usual cost each.
    """
    wanted = _QUIC_STREAMS if isinstance(limits.maxStreams, Unset) else limits.maxStreams
    return max(1, min(wanted, limits.connectionBuffer // (16 * STREAM_COST)))


def reservedWindow(limits: Limits) -> int:
    """The data credit that every session starts with, and can count on."""
    # Even at maxSessions, these shares come to only an eighth of the budget.
    share = limits.connectionBuffer // (8 * limits.maxSessions)
    return min(limits.sessionWindow, max(_LEAST_WINDOW, share))


def sessionReserve(limits: Limits) -> int:
    """
    The bytes set aside for a session when it is admitted.

    They cover both kinds of stream, the first window, one half-received datagram and a
    short datagram queue, or else what may arrive before the session is accepted, if that is
    more.
    """
    working = (
        2 * streamLimit(limits) * STREAM_COST + reservedWindow(limits) + limits.maxDatagramSize
    )
    return max(working + _LEAST_QUEUE, limits.maxEarlyBytes)


class Budget:
    """
    Counts the memory of one connection, across all of its sessions.

    A charge is never refused, so C{spare} can be negative. Callers look at what is spare
    before they admit a session or grant more credit.

    @ivar held: Bytes that the sessions hold, or have been promised.
    @ivar accounts: How many accounts are open.
    @ivar spareGrowth: How much more the streams' windows may grow between them.
    @ivar roundTrip: The connection's round trip in seconds, by which windows are tuned.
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
        """Whether a client should add a session: there is none, or an eighth is spare."""
        return not self.accounts or 8 * self.spare >= self.limit

    def setRoundTrip(self, roundTrip: float) -> None:
        self.roundTrip = roundTrip

    def admits(self, reserve: int) -> bool:
        """Whether a session with this reserve fits. The first session always does."""
        return not self.accounts or reserve <= self.spare

    def charge(self, size: int) -> None:
        """Count C{size} more bytes, or fewer if it is negative."""
        self.held += size
        if size < 0 and self._waiting is not None:
            waiting, self._waiting = self._waiting, None
            for call in waiting:
                call()

    def whenFreed(self, call: Callable[[], None]) -> None:
        """
        Call C{call} once, when memory is next freed. It runs in the middle of a charge, so
        it must do no more than schedule work.
        """
        if self._waiting is None:
            self._waiting = {}
        self._waiting[call] = None

    def forgetWaiters(self) -> None:
        self._waiting = None


class Account:
    """
    One session's part of a L{Budget}. Closing the account returns all that it holds, and
    later charges no longer reach the budget.

    @ivar held: The reserve, and all that has been charged since.
    @ivar unsent: The part of C{held} that is written data, waiting to be sent.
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
        """
        How many more bytes the session may take for input.

        Beyond its reserve, a session may have half of the memory that is otherwise free, or
        three quarters if it is alone. So something is always left for a newcomer.
        """
        budget = self.budget
        borrowed = self.held - self._reserve - self.unsent
        pool = budget.spare + borrowed
        share = pool * 3 // 4 if budget.accounts == 1 else pool // 2
        return max(0, share - borrowed)

    def canQueue(self, queued: int, size: int) -> bool:
        """Whether a datagram queue that holds C{queued} bytes may grow by C{size}."""
        return queued + size <= _LEAST_QUEUE or size <= self.available

    def charge(self, size: int) -> None:
        """Count C{size} more bytes, or fewer if it is negative."""
        if self._open:
            self.held += size
            self.budget.charge(size)

    def chargeUnsent(self, size: int) -> None:
        """As C{charge}, for written data. It runs twice for each write, so it saves that call."""
        self.unsent += size
        if self._open:
            self.held += size
            self.budget.charge(size)

    def close(self) -> None:
        if self._open:
            self.charge(-self.held)
            self.budget.accounts -= 1
            self._open = False
