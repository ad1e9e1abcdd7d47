"""
Flow control: how much we may send, and how much we let the peer send. There is no I/O here.

A I{limit} is a total, counted from the start, that a sender may not pass. A I{grant} raises
the limit, and I{credit} is what is left below it. A I{window} is how far the limit may run
ahead of what the application has consumed, and so bounds the unread bytes.

No fixed window will do. A small one caps the speed at one window for each round trip, and a
large one promises memory to peers that are idle. So windows start small, and grow only
while the peer fills them quickly and the L{Budget} can afford it.

"A grant of credit" in docs/development.md shows who calls what.
"""

from __future__ import annotations

from collections.abc import Callable

from .._common.cycles import doNothing
from .budget import Account, Budget

# Seconds. On a faster link, credit is delayed by the two processes' scheduling, not the network.
_SHORTEST_ROUND_TRIP = 0.002


class SendCredit:
    """
    How many bytes or streams the peer lets us use.

    @ivar assumed: Whether C{limit} is our guess, which the peer's next grant replaces even
        if that is lower.
    """

    __slots__ = ("_reportedLimit", "assumed", "limit", "used")

    def __init__(self, limit: int, assumed: bool = False) -> None:
        self.limit = limit
        self.used = 0
        self.assumed = assumed
        self._reportedLimit = -1

    def update(self, limit: int) -> bool:
        """Take a new limit from the peer. Return C{False} if it is ignored, as no higher."""
        if limit <= self.limit and not self.assumed:
            return False
        self.limit, self.assumed = limit, False
        return True

    def takeBlockedReport(self) -> bool:
        """
        Whether the credit is used up. True only once for each limit, so the peer is told
        once.
        """
        if self.used < self.limit or self._reportedLimit == self.limit:
            return False
        self._reportedLimit = self.limit
        return True


def _worthSending(gain: int, left: int) -> bool:
    """
    Whether a grant that adds C{gain} would about double the credit that the peer has
    C{left}.

    Seven eighths will do, so that a burst of one window brings two grants rather than one.
    """
    return gain > 0 and 8 * gain >= 7 * left


def _withinTwoRoundTrips(then: float | None, now: float, budget: Budget) -> bool:
    return then is not None and now - then < 2 * max(budget.roundTrip, _SHORTEST_ROUND_TRIP)


class ReceiveWindow:
    """
    How many bytes we let the peer send on one stream, or how many streams we let it open.

    C{limit} never falls, and rises only as a grant is sent. So a peer that does not read
    our grants gains nothing by guessing them.

    @ivar size: The window: how far a grant puts C{limit} ahead of C{consumed}.
    @ivar received: The total that has arrived. The carrier keeps this up to date.
    @ivar consumed: The total that the application is done with. The carrier keeps this too.
    @ivar growth: How much the window has taken from the budget's C{spareGrowth}.
    @ivar _tunedAt: When the pace was last measured; C{_tunedTo} is C{consumed} at that
        time.
    """

    __slots__ = (
        "_initial",
        "_tunedAt",
        "_tunedTo",
        "consumed",
        "growth",
        "limit",
        "received",
        "size",
    )

    def __init__(self, size: int) -> None:
        self.size = self.limit = self._initial = size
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
        """
        Limit the window to C{cap}, though never below its initial size.

        The unused growth stays counted, because the peer may still have that credit.
        """
        self.size = max(self._initial, min(self._initial + self.growth, cap))

    def tune(self, now: float, cap: int, budget: Budget) -> int:
        """
        Double the window if two fifths of it were read in under two round trips, since
        then the window is what limits the sender. Returns the growth.
        """
        # Measure the pace each time that two fifths of the window have been read.
        if 5 * (self.consumed - self._tunedTo) < 2 * self.size:
            return 0
        last = self._tunedAt
        self._tunedAt = now
        self._tunedTo = self.consumed
        if not _withinTwoRoundTrips(last, now, budget):
            return 0
        return self.grow(min(self.size, cap - self.size), budget)

    def grow(self, wanted: int, budget: Budget) -> int:
        """Enlarge the window by as much of C{wanted} as the budget allows, and return that."""
        more = max(0, min(wanted, budget.spareGrowth, budget.spare // 2))
        budget.spareGrowth -= more
        self.size += more
        self.growth += more
        return more

    def returnGrowth(self, budget: Budget) -> int:
        """Give a finished stream's growth back to the budget, and return how much that was."""
        growth, self.growth = self.growth, 0
        budget.spareGrowth += growth
        return growth


class SessionWindow:
    """
    How many bytes we let the peer send on all of a session's streams. Each byte that is
    granted and not yet read is paid for by the account.

    The limit runs only a I{lead} ahead of what has arrived, so that quiet sessions leave
    the budget to busy ones. The lead grows while the peer uses it up fast.

    @param first: The credit that the peer starts with, out of the account's reserve.
    @param lead: The lead to start with.
    @param wake: Called when a grant that the budget held back may be due.
    @ivar size: The most that may be unread.
    @ivar _funded: The window that the account has paid for, C{first} included.
    @ivar _tunedAt: When the pace was last measured; C{_tunedTo} is C{received} at that
        time.
    """

    def __init__(
        self, account: Account, size: int, first: int, lead: int, wake: Callable[[], None]
    ) -> None:
        self._account = account
        self._wake = wake
        self._initial = self._funded = self.limit = first
        self._lead = max(first, min(lead, size))
        self._tunedAt: float | None = None
        self.size = size
        self.received = self.consumed = self._tunedTo = 0

    def _wantedWindow(self) -> int:
        """The window if memory were no object: the unread bytes and the lead, up to C{size}."""
        return min(self.size, self.received - self.consumed + self._lead)

    def _fund(self, size: int) -> None:
        """Charge or refund the account, so that it pays for a window of C{size}."""
        self._account.charge(size - self._funded)
        self._funded = size

    def widen(self, growth: int) -> None:
        """
        Follow a change in a stream's window; C{growth} is negative when the stream has
        gone.

        C{size} follows so that one stream cannot use up the others' credit. The lead grows
        so that the session's limit does not slow that stream.
        """
        self.size += growth
        self._lead = min(self.size, max(self._lead, 4 * growth))

    def consume(self, size: int) -> None:
        """Count bytes that were read, and refund memory that is no longer promised."""
        self.consumed += size
        if self._funded > self._lead:
            needed = max(self._initial, self._wantedWindow(), self.limit - self.consumed)
            if needed < self._funded:
                self._fund(needed)

    def _isDueWith(self, window: int) -> bool:
        return _worthSending(self.consumed + window - self.limit, self.limit - self.received)

    def grantDue(self) -> bool:
        """Whether C{grant} has anything to do."""
        # The peer's pace is measured from its first byte.
        if self._tunedAt is None and self.received:
            return True
        # A quick answer, as this runs for each message: two thirds of the lead are left.
        left = self.limit - self.received
        if 3 * left > 2 * self._lead:
            return False
        wanted = min(self.consumed + self.size, self.received + self._lead)
        return _worthSending(wanted - self.limit, left)

    def grant(self, now: float) -> bool:
        """Move the limit up if that is due and affordable, and say whether it moved."""
        if not self.grantDue():
            return False
        # grantDue() was true only for the first byte, so just start timing.
        if not self._isDueWith(self._wantedWindow()):
            self._tunedAt = now
            return False
        account = self._account
        # Measure the pace each time that two fifths of the lead have arrived.
        if self._tunedAt is None or 5 * (self.received - self._tunedTo) >= 2 * self._lead:
            if _withinTwoRoundTrips(self._tunedAt, now, account.budget):
                self._lead = min(self.size, 4 * self._lead)
            self._tunedAt, self._tunedTo = now, self.received
        # Grant only what the account can pay for, and try for the rest when memory is freed.
        window = min(self._wantedWindow(), self._funded + account.available)
        if window < self._wantedWindow():
            account.budget.whenFreed(self._wake)
        if not self._isDueWith(window):
            return False
        if window > self._funded:
            self._fund(window)
        self.limit = self.consumed + window
        return True

    def close(self) -> None:
        """Wake nobody from now on."""
        self._wake = doNothing
