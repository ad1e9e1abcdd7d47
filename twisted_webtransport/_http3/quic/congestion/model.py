"""
What BBR has learned of a path: its bandwidth, its round trip, and how much it holds without loss.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import inf

from .delivery import Sample

# The least share of a bound that is left after a round with loss.
BETA = 0.7
# Seconds for which the lowest round trip is believed, and after which it is measured afresh.
_MIN_RTT_LIFETIME = 10.0
_PROBE_RTT_INTERVAL = 5.0
# Timers and delayed acknowledgements make any shorter round trip meaningless.
_SHORTEST_RTT = 0.001
# For how many rounds a burst of acknowledgements is remembered.
_BURST_ROUNDS = 10


class RecentMaximum:
    """The largest value of the last few periods, which the caller numbers."""

    def __init__(self) -> None:
        self.value = 0.0
        self._byPeriod: dict[int, float] = {}

    def add(self, value: float, period: int, periodsKept: int) -> None:
        if value > self._byPeriod.get(period, -inf):
            kept = {p: v for p, v in self._byPeriod.items() if p > period - periodsKept}
            self._byPeriod = {**kept, period: value}
            self.value = max(self._byPeriod.values())


@dataclass
class Bounds:
    """
    What loss has taught. The short-term bounds last only until the next probe for bandwidth.

    @ivar longTermInFlight: The bytes in flight at which a probe met too much loss.
    """

    longTermInFlight: float = inf
    shortTermInFlight: float = inf
    shortTermBandwidth: float = inf

    def copy(self) -> Bounds:
        return replace(self)

    def forgetShortTerm(self) -> None:
        self.shortTermInFlight = self.shortTermBandwidth = inf

    def raiseTo(self, other: Bounds) -> None:
        self.longTermInFlight = max(self.longTermInFlight, other.longTermInFlight)
        self.shortTermInFlight = max(self.shortTermInFlight, other.shortTermInFlight)
        self.shortTermBandwidth = max(self.shortTermBandwidth, other.shortTermBandwidth)


class Rounds:
    """
    Counts round trips. A round ends when something that was sent during it is acknowledged.

    @ivar justBegan: Whether the latest sample ended a round.
    """

    def __init__(self) -> None:
        self.count = 0
        self.justBegan = False
        self._deliveredAtStart = 0

    def restart(self, delivered: int) -> None:
        self._deliveredAtStart = delivered

    def update(self, sample: Sample) -> None:
        self.justBegan = sample.send.delivered >= self._deliveredAtStart
        if self.justBegan:
            self.count += 1
            self.restart(sample.send.delivered + sample.delivered)


@dataclass
class RoundTotals:
    """The best samples of one round, and its losses."""

    bandwidth: float = 0.0
    delivered: int = 0
    lostBytes: int = 0
    losses: int = 0


class Plateau:
    """Tells when sending faster has stopped paying: three rounds have not added a quarter."""

    def __init__(self, rate: float = 0.0) -> None:
        self._rate = rate
        self._flatRounds = 0

    @property
    def reached(self) -> bool:
        return self._flatRounds >= 3

    def addRound(self, rate: float) -> None:
        if rate >= 1.25 * self._rate:
            self._rate, self._flatRounds = rate, 0
        else:
            self._flatRounds += 1


class RoundTripTime:
    """
    The path's round trip when its queue is empty.

    @ivar minimum: The lowest of about the last ten seconds.
    """

    def __init__(self) -> None:
        self.minimum = self._recent = inf
        self._minimumAt = self._recentAt = inf

    def isStale(self, now: float) -> bool:
        """Whether it is time to empty the queue and measure again."""
        return now > self._recentAt + _PROBE_RTT_INTERVAL

    def markFresh(self, now: float) -> None:
        self._recentAt = now

    def add(self, now: float, rtt: float) -> None:
        rtt = max(rtt, _SHORTEST_RTT)
        if rtt < self._recent or self.isStale(now):
            self._recent, self._recentAt = rtt, now
        if self._recent < self.minimum or now > self._minimumAt + _MIN_RTT_LIFETIME:
            self.minimum, self._minimumAt = self._recent, self._recentAt


class PathModel:
    """
    The estimates from which BBR works out its window and its pace.
    """

    def __init__(self) -> None:
        self.rtt = RoundTripTime()
        self.bounds = Bounds()
        self._bandwidth = RecentMaximum()
        self._cycle = 0
        self._burst = RecentMaximum()
        self._burstBegan = 0.0
        self._burstBytes = 0

    @property
    def maxBandwidth(self) -> float:
        """The best rate of this cycle of probing and the last, in bytes a second."""
        return self._bandwidth.value

    @property
    def bandwidth(self) -> float:
        """The rate that is safe now."""
        return min(self._bandwidth.value, self.bounds.shortTermBandwidth)

    @property
    def bdp(self) -> float:
        """The bandwidth-delay product: the bytes in flight that fill the path but no queue."""
        return self.bandwidth * self.rtt.minimum if self.bandwidth else 0.0

    @property
    def extraAcknowledged(self) -> float:
        """The further bytes that keep the path full while acknowledgements come in bursts."""
        return self._burst.value

    def addRate(self, sample: Sample) -> None:
        # A sender with little to say shows only that the path is at least this fast.
        if not sample.send.appLimited or sample.rate >= self.maxBandwidth:
            self._bandwidth.add(sample.rate, self._cycle, periodsKept=2)

    def nextCycle(self) -> None:
        self._cycle += 1

    def restartBurst(self, now: float) -> None:
        self._burstBegan, self._burstBytes = now, 0

    def addToBurst(
        self, now: float, acknowledged: int, window: int, roundCount: int, startingUp: bool
    ) -> None:
        """Measure how far acknowledgements have run ahead of the bandwidth."""
        expected = self.bandwidth * (now - self._burstBegan)
        if self._burstBytes <= expected:
            self.restartBurst(now)
            expected = 0.0
        self._burstBytes += acknowledged
        extra = min(self._burstBytes - expected, window)
        self._burst.add(extra, roundCount, periodsKept=1 if startingUp else _BURST_ROUNDS)

    def backOff(self, lossyRound: RoundTotals, window: int) -> None:
        """Lower the short-term bounds towards what a round with loss did deliver."""
        bounds = self.bounds
        if bounds.shortTermBandwidth == inf:
            bounds.shortTermBandwidth, bounds.shortTermInFlight = self.maxBandwidth, window
        bounds.shortTermBandwidth = max(lossyRound.bandwidth, BETA * bounds.shortTermBandwidth)
        bounds.shortTermInFlight = max(lossyRound.delivered, BETA * bounds.shortTermInFlight)
