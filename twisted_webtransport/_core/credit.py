"""
Flow-control arithmetic, and the memory that one connection may use.
"""

from __future__ import annotations

from collections.abc import Callable

from ..error import LimitExceeded, SessionAborted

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


class ReceiveWindow:
    """
    How many bytes or streams we let the peer use.

    C{limit} moves only as a grant is sent, so a peer that never reads gains
    nothing by guessing it.
    """

    __slots__ = ("_grantedAt", "consumed", "growth", "limit", "received", "size")

    def __init__(self, size: int) -> None:
        self.size = self.limit = size
        self.received = self.consumed = self.growth = 0
        self._grantedAt: float | None = None

    def halfUsed(self) -> bool:
        return 2 * (self.limit - self.consumed) <= self.size

    def runningOut(self) -> bool:
        """
        The test for a shared window, of which idle users may hold over half.
        """
        gain = self.consumed + self.size - self.limit
        return gain > 0 and gain >= self.limit - self.received

    def grant(self) -> int:
        """Move the limit up, and return by how much."""
        gain = max(0, self.consumed + self.size - self.limit)
        self.limit += gain
        return gain

    def tune(self, now: float, cap: int, budget: Budget) -> int:
        """
        Double the window if half of it lasted under two round trips, since
        then it is what limits the sender. Returns the growth.
        """
        last, self._grantedAt = self._grantedAt, now
        if last is None or now - last >= 2 * max(budget.roundTrip, _SHORTEST_ROUND_TRIP):
            return 0
        more = max(0, min(self.size, cap - self.size, budget.spareGrowth))
        budget.spareGrowth -= more
        self.size += more
        self.growth += more
        return more

    def shrink(self, budget: Budget) -> int:
        """Give the growth back, and return it."""
        growth, self.growth = self.growth, 0
        budget.spareGrowth += growth
        return growth


class Budget:
    """
    The bytes that a connection's sessions hold between them.

    Going over ends the largest holder. Withholding HTTP/2 credit instead
    would also stop the capsules that let a session's buffers drain.
    """

    __slots__ = ("accounts", "held", "limit", "roundTrip", "spareGrowth")

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.held = 0
        self.spareGrowth = limit // 2
        self.roundTrip = 0.0
        self.accounts: dict[Account, Callable[[SessionAborted], None]] = {}

    def enforce(self) -> None:
        while self.held > self.limit:
            account = max(self.accounts, key=lambda each: each.held)
            abort = self.accounts[account]
            message = f"the connection held {self.held} bytes, {account.held} for this session"
            account.close()
            abort(LimitExceeded("connectionBuffer", message))


class Account:
    """One session's share of a L{Budget}."""

    __slots__ = ("_budget", "held")

    def __init__(self, budget: Budget, abort: Callable[[SessionAborted], None]) -> None:
        self._budget: Budget | None = budget
        self.held = 0
        budget.accounts[self] = abort

    def charge(self, size: int) -> None:
        """Count C{size} more bytes, or fewer if it is negative."""
        if self._budget is not None:
            self.held += size
            self._budget.held += size

    def close(self) -> None:
        if self._budget is not None:
            self.charge(-self.held)
            del self._budget.accounts[self]
            self._budget = None
