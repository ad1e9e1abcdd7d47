"""
Flow-control arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable

from .budget import Account, Budget

# Below this, it is the two processes' turn-taking that delays credit.
_SHORTEST_ROUND_TRIP = 0.002


class SendCredit:
    """How many bytes or streams the peer lets us use."""

    __slots__ = ("_reported", "assumed", "limit", "used")

    def __init__(self, limit: int, assumed: bool = False) -> None:
        self.limit = limit
        self.used = 0
        self.assumed = assumed
        self._reported = -1

    def update(self, limit: int) -> bool:
        """Take a grant, unless it is no news."""
        if limit <= self.limit and not self.assumed:
            return False
        self.limit, self.assumed = limit, False
        return True

    def newlyBlocked(self) -> bool:
        """Whether the peer has yet to hear that this limit holds us up."""
        if self.used < self.limit or self._reported == self.limit:
            return False
        self._reported = self.limit
        return True


def _worthSending(gain: int, left: int) -> bool:
    """
    Whether a grant would about double what the peer has left. A little less
    will do, so that a burst of one window brings two grants rather than one.
    """
    return gain > 0 and 8 * gain >= 7 * left


def _withinTwoRoundTrips(then: float | None, now: float, budget: Budget) -> bool:
    return then is not None and now - then < 2 * max(budget.roundTrip, _SHORTEST_ROUND_TRIP)


class ReceiveWindow:
    """
    How many bytes or streams we let the peer use.

    C{limit} moves only as a grant is sent, so a peer that never reads gains
    nothing by guessing it.
    """

    __slots__ = (
        "_first",
        "_tunedAt",
        "_tunedTo",
        "consumed",
        "growth",
        "limit",
        "received",
        "size",
    )

    def __init__(self, size: int) -> None:
        self.size = self.limit = self._first = size
        self.received = self.consumed = self.growth = self._tunedTo = 0
        self._tunedAt: float | None = None

    def grantDue(self) -> bool:
        return _worthSending(self.consumed + self.size - self.limit, self.limit - self.received)

    def grant(self) -> int:
        """Move the limit up, and return by how much."""
        gain = max(0, self.consumed + self.size - self.limit)
        self.limit += gain
        return gain

    def useAtMost(self, cap: int) -> None:
        """Leave growth past C{cap} unused. It stays counted, as the peer may have that credit."""
        self.size = max(self._first, min(self._first + self.growth, cap))

    def tune(self, now: float, cap: int, budget: Budget) -> int:
        """
        Double the window if about half was read in under two round trips, since
        then it is what limits the sender. Returns the growth.
        """
        if 5 * (self.consumed - self._tunedTo) < 2 * self.size:
            return 0
        last, self._tunedAt, self._tunedTo = self._tunedAt, now, self.consumed
        if not _withinTwoRoundTrips(last, now, budget):
            return 0
        return self.grow(min(self.size, cap - self.size), budget)

    def grow(self, wanted: int, budget: Budget) -> int:
        more = max(0, min(wanted, budget.spareGrowth, budget.spare // 2))
        budget.spareGrowth -= more
        self.size += more
        self.growth += more
        return more

    def shrink(self, budget: Budget) -> int:
        """Give the growth back, and return it."""
        growth, self.growth = self.growth, 0
        budget.spareGrowth += growth
        return growth


class SessionWindow:
    """
    How many bytes we let the peer send on all of a session's streams. Each one
    that is granted and not yet read is charged to the account.

    The limit runs only so far ahead of what has arrived, so that quiet sessions
    leave the budget to busy ones. That lead grows while the peer uses it up fast.

    @param first: The credit that the peer starts with, out of the account's reserve.
    @param wake: Called when a grant that the budget held back may be due.
    @ivar size: The most that may be unread.
    """

    def __init__(
        self, account: Account, size: int, first: int, lead: int, wake: Callable[[], None]
    ) -> None:
        self._account = account
        self._wake = wake
        self._first = self._funded = self.limit = first
        self._lead = max(first, min(lead, size))
        self._tunedAt: float | None = None
        self.size = size
        self.received = self.consumed = self._tunedTo = 0

    def _wanted(self) -> int:
        return min(self.size, self.received - self.consumed + self._lead)

    def _fund(self, size: int) -> None:
        self._account.charge(size - self._funded)
        self._funded = size

    def widen(self, growth: int) -> None:
        """A stream's window has grown, and must neither crowd out the rest nor wait for us."""
        self.size += growth
        self._lead = min(self.size, max(self._lead, 4 * growth))

    def consume(self, size: int) -> None:
        self.consumed += size
        if self._funded > self._lead:
            needed = max(self._first, self._wanted(), self.limit - self.consumed)
            if needed < self._funded:
                self._fund(needed)

    def _due(self, window: int) -> bool:
        return _worthSending(self.consumed + window - self.limit, self.limit - self.received)

    def grantDue(self) -> bool:
        """Whether C{grant} has anything to do."""
        # The peer's pace is measured from its first byte.
        if self._tunedAt is None and self.received:
            return True
        # Asked for each message, and nearly always settled by this.
        if 3 * (left := self.limit - self.received) > 2 * self._lead:
            return False
        wanted = min(self.consumed + self.size, self.received + self._lead)
        return _worthSending(wanted - self.limit, left)

    def grant(self, now: float) -> bool:
        """Move the limit up if that is due and affordable, and say whether it moved."""
        if not self.grantDue():
            return False
        if not self._due(self._wanted()):
            self._tunedAt = now
            return False
        account = self._account
        if self._tunedAt is None or 5 * (self.received - self._tunedTo) >= 2 * self._lead:
            if _withinTwoRoundTrips(self._tunedAt, now, account.budget):
                self._lead = min(self.size, 4 * self._lead)
            self._tunedAt, self._tunedTo = now, self.received
        window = min(self._wanted(), self._funded + account.available)
        if window < self._wanted():
            account.budget.whenFreed(self._wake)
        if not self._due(window):
            return False
        if window > self._funded:
            self._fund(window)
        self.limit = self.consumed + window
        return True
