"""
BBR, version 3 (draft-ietf-ccwg-bbr), as one of aioquic's congestion controllers.

Reno and CUBIC take every loss for congestion, so a path that loses packets at random holds them
far below its bandwidth. BBR measures the bandwidth and the round trip, and sends at that rate.
From time to time it sends faster, to look for more bandwidth, or slower, to see the round trip
with no queue. Loss only sets bounds.

aioquic's hook lacks two things that the draft expects. It does not say when an ACK frame is
finished, so the model is updated with each measurement of the round trip, which nearly every ACK
brings. Nor does it say when the application has nothing to send: see L{BBR._noteSlack}.
"""

from __future__ import annotations

import random
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf

from aioquic.quic.congestion.base import QuicCongestionControl
from aioquic.quic.packet_builder import QuicSentPacket

from .delivery import DeliveryMeter, Sample, Send
from .model import BETA, Bounds, PathModel, Plateau, Rounds, RoundTotals


class State(Enum):
    """A connection begins with the first two, and then goes round the next four."""

    STARTUP = auto()  # Double the rate in each round, until the path is full.
    DRAIN = auto()  # Empty the queue that this made.
    DOWN = auto()  # Empty the queue that the last probe made.
    CRUISE = auto()  # Send at the bandwidth, and leave room for others.
    REFILL = auto()  # Fill the path for one round, so that the probe is a fair test.
    UP = auto()  # Probe for more bandwidth.
    PROBE_RTT = auto()  # Interrupts any other state, to measure the round trip.


# Each state's pace as a multiple of the bandwidth, and its window as one of the BDP.
_GAINS = {
    State.STARTUP: (2.77, 2.0),
    State.DRAIN: (0.5, 2.0),
    State.DOWN: (0.9, 2.0),
    State.CRUISE: (1.0, 2.0),
    State.REFILL: (1.0, 2.0),
    State.UP: (1.25, 2.25),
    State.PROBE_RTT: (1.0, 0.5),
}
_CYCLE = (State.DOWN, State.CRUISE, State.REFILL, State.UP)
_SPEEDING_UP = (State.STARTUP, State.REFILL, State.UP)

# Pacing just under the bandwidth lets a queue shrink.
_PACING_MARGIN = 0.99
# The share of the bytes in flight that may be lost before a probe has gone too far.
_MOST_LOSS = 0.02
# Fewer losses than this in a round do not end STARTUP.
_STARTUP_LOSSES = 6
_MOST_DRAIN_ROUNDS = 3
# The share of the long-term bound that is left to other flows while cruising.
_HEADROOM = 0.15
# Probe at least this often, in rounds, to keep up with a Reno flow.
_MOST_ROUNDS_BETWEEN_PROBES = 63
_PROBE_RTT_SECONDS = 0.2
_FEWEST_PACKETS = 4
# How many seconds a sender may fall behind its pace merely because timers are coarse.
_TIMER_SLACK = 0.015


@dataclass
class _Probe:
    """
    One probe for bandwidth, from REFILL until its last packets are acknowledged.

    @ivar judged: Whether losses now count against the probe.
    @ivar tooHigh: Whether it met too much loss.
    @ivar cautious: Whether it is to stop at the bound, since the probe before met loss there.
    @ivar growth: By how many packets the long-term bound rises in this round.
    """

    judged: bool = False
    tooHigh: bool = False
    cautious: bool = False
    growth: int = 1


@dataclass
class _LossEpisode:
    """
    How things stood before some losses, in case the packets were only late.

    @ivar sendTimes: When the packets that still seem lost were sent.
    """

    began: float
    state: State
    window: int
    bounds: Bounds
    sendTimes: set[float] = field(default_factory=set)


class BBR(QuicCongestionControl):
    """
    @ivar pacingRate: In bytes a second, once a round trip has been measured.
    @ivar packetSize: The size of a full packet on the path.
    """

    def __init__(self, *, max_datagram_size: int) -> None:
        super().__init__(max_datagram_size=max_datagram_size)
        self.packetSize = max_datagram_size
        self.pacingRate: float | None = None
        self.state = State.STARTUP
        self.model = PathModel()
        self._initialWindow = self.congestion_window
        self._meter = DeliveryMeter()
        self._rounds = Rounds()
        self._plateau = Plateau()
        self._pathFilled = False
        # The round in which the present state began.
        self._stateRound = 0

        self._probe = _Probe()
        self._nextProbeAt = 0.0
        self._waitingSinceRound = 0
        # Whether a probe has stopped, but its last packets are still in flight.
        self._probeEnding = False

        # Loss is judged over rounds of its own, each of which begins with its first loss.
        self._lossRounds = Rounds()
        self._totals = RoundTotals()
        self._episode: _LossEpisode | None = None

        self._probeRTTEndsAt: float | None = None
        self._windowBeforeProbeRTT = 0

        self._nextSendDue = -inf
        self._windowFullInRound = -inf
        self._wasIdle = False

    # What aioquic and our loss recovery report.

    def on_packet_sent(self, *, packet: QuicSentPacket) -> None:
        now = packet.sent_time or 0.0
        self._noteSlack(now, packet.sent_bytes)
        if not self.bytes_in_flight and self._meter.appLimited:
            self._restartFromIdle(now)
        self._meter.onSent(now, packet.sent_bytes, self.bytes_in_flight)
        self.bytes_in_flight += packet.sent_bytes
        if self._isWindowFull():
            self._windowFullInRound = self._rounds.count

    def on_packet_acked(self, *, now: float, packet: QuicSentPacket) -> None:
        self._excuseWait(now)
        self.bytes_in_flight -= packet.sent_bytes
        self._meter.onAcknowledged(now, packet.sent_time or 0.0, packet.sent_bytes)

    def on_rtt_measurement(self, *, now: float, rtt: float) -> None:
        rttWasStale = self.model.rtt.isStale(now)
        self.model.rtt.add(now, rtt)
        sample = self._meter.takeSample(self.model.rtt.minimum)
        if sample is None:
            return
        self._learn(now, sample)
        self._advance(now, sample)
        if rttWasStale and not self._wasIdle and self.state is not State.PROBE_RTT:
            self._enterProbeRTT()
        self._wasIdle = False
        self._setPace(_GAINS[self.state][0])
        self._setWindow(sample.acknowledged)

    def on_packets_expired(self, *, packets: Iterable[QuicSentPacket]) -> None:
        for packet in packets:
            self.bytes_in_flight -= packet.sent_bytes
            self._meter.settle(packet.sent_time or 0.0, packet.sent_bytes)

    def on_packets_lost(self, *, now: float, packets: Iterable[QuicSentPacket]) -> None:
        self._excuseWait(now)
        for packet in packets:
            self.bytes_in_flight -= packet.sent_bytes
            send = self._meter.onLost(packet.sent_time or 0.0, packet.sent_bytes)
            self._noteLoss(now, send, packet.sent_bytes)
            if self._probe.judged and self._lostTooMuchSince(send):
                self._endProbeForLoss(now, send, packet.sent_bytes)

    def on_persistent_congestion(self) -> None:
        # The window grows back by what is acknowledged, as far as the model allows.
        self.congestion_window = self._smallestWindow

    def onLateAcknowledgement(self, sentAt: float) -> None:
        """A packet that was reported lost has arrived. If all have, undo what their loss did."""
        episode = self._episode
        if episode is None or sentAt not in episode.sendTimes:
            return
        episode.sendTimes.remove(sentAt)
        if episode.sendTimes:
            return
        self._episode = None
        self._totals.lostBytes = self._totals.losses = 0
        self.model.bounds.raiseTo(episode.bounds)
        if self.state is State.PROBE_RTT:
            return
        self.congestion_window = max(self.congestion_window, episode.window)
        if episode.state is State.STARTUP and self.state is not State.STARTUP:
            self._pathFilled, self._plateau, self._probe = False, Plateau(), _Probe()
            self._enter(State.STARTUP)
        elif episode.state is State.UP and self._probe.tooHigh:
            self._probe.tooHigh = False
            self._enterRefill()

    # A sender that has too little to send.

    def _noteSlack(self, now: float, size: int) -> None:
        """
        Notice a sender that has fallen behind its pace although the window had room. It lacked
        data, credit or processor time, so its rate says little of the path.
        """
        if now > self._nextSendDue + _TIMER_SLACK:
            self._meter.markAppLimited(self.bytes_in_flight)
            self._nextSendDue = now
        if self.pacingRate is not None:
            self._nextSendDue = min(self._nextSendDue, now + _TIMER_SLACK) + size / self.pacingRate

    def _excuseWait(self, now: float) -> None:
        """Time spent waiting for room in the window is not slack."""
        if self._isWindowFull():
            self._nextSendDue = max(self._nextSendDue, now)

    def _isWindowFull(self) -> bool:
        return self.bytes_in_flight + self.packetSize > self.congestion_window

    def _restartFromIdle(self, now: float) -> None:
        """A pause has emptied the queue, which does the work of PROBE_RTT."""
        self._wasIdle = True
        self.model.restartBurst(now)
        if self.state in _CYCLE:
            self._setPace(1.0)
        elif self.state is State.PROBE_RTT and now > (self._probeRTTEndsAt or inf):
            self._leaveProbeRTT(now)

    # Learning from acknowledgements and losses.

    def _learn(self, now: float, sample: Sample) -> None:
        self._rounds.update(sample)
        self._lossRounds.update(sample)
        self.model.addRate(sample)
        totals = self._totals
        totals.bandwidth = max(totals.bandwidth, sample.rate)
        totals.delivered = max(totals.delivered, sample.delivered)
        if self._lossRounds.justBegan:
            if totals.losses:
                self._judgeLossyRound(sample)
            self._totals = RoundTotals(sample.rate, sample.delivered)
        self.model.addToBurst(
            now,
            sample.acknowledged,
            self.congestion_window,
            self._rounds.count,
            startingUp=not self._pathFilled,
        )
        if self._rounds.justBegan and not sample.send.appLimited:
            self._plateau.addRound(sample.rate)

    def _judgeLossyRound(self, sample: Sample) -> None:
        totals = self._totals
        if self.state not in _SPEEDING_UP:
            self.model.backOff(totals, self.congestion_window)
        elif (
            self.state is State.STARTUP
            and totals.losses >= _STARTUP_LOSSES
            and totals.lostBytes > _MOST_LOSS * sample.send.inFlight
        ):
            self.model.bounds.longTermInFlight = max(self.model.bdp, totals.delivered)
            self._enterDrain()

    def _noteLoss(self, now: float, send: Send, size: int) -> None:
        if not self._totals.losses:
            self._lossRounds.restart(self._meter.delivered)
        self._totals.losses += 1
        self._totals.lostBytes += size
        if self._episode is None or send.sentAt > self._episode.began:
            bounds = self.model.bounds.copy()
            self._episode = _LossEpisode(now, self.state, self.congestion_window, bounds)
        self._episode.sendTimes.add(send.sentAt)

    def _lostTooMuchSince(self, send: Send) -> bool:
        return self._meter.lost - send.lost > _MOST_LOSS * send.inFlight

    def _endProbeForLoss(self, now: float, send: Send, size: int) -> None:
        self._probe.judged, self._probe.tooHigh = False, True
        if not send.appLimited:
            # The lost record may be a long run. Find the point in it where loss became too much.
            before, lostBefore = send.inFlight - size, self._meter.lost - send.lost - size
            tolerated = (_MOST_LOSS * before - lostBefore) / (1 - _MOST_LOSS)
            self.model.bounds.longTermInFlight = max(before + tolerated, BETA * self._usualFlight)
        if self.state is State.UP:
            self._enterDown(now)

    def _raiseLongTermBound(self, sample: Sample) -> None:
        bounds = self.model.bounds
        bounds.longTermInFlight = max(bounds.longTermInFlight, sample.send.inFlight)
        if self.state is State.UP and self._isHeldByLongTermBound():
            # The growth doubles in each round, but never outruns what is acknowledged.
            share = min(self._probe.growth * self.packetSize / self.congestion_window, 1)
            bounds.longTermInFlight += share * sample.acknowledged
            if self._rounds.justBegan and share < 1:
                self._probe.growth *= 2

    def _isHeldByLongTermBound(self) -> bool:
        return (
            self._windowFullInRound >= self._rounds.count - 1
            and self.congestion_window + self.packetSize > self.model.bounds.longTermInFlight
        )

    # The states.

    def _advance(self, now: float, sample: Sample) -> None:
        """Move to the next state, if this one has done its work."""
        if self._probeEnding and self._rounds.justBegan:
            self._finishProbe(sample)
            return
        if not self._lostTooMuchSince(sample.send):
            self._raiseLongTermBound(sample)
        match self.state:
            case State.STARTUP if self._plateau.reached:
                self._enterDrain()
            case State.DRAIN if self._hasDrained():
                self._enterDown(now)
            case State.DOWN | State.CRUISE if self._isProbeDue(now):
                self._enterRefill()
            case State.DOWN if self._hasLeftRoom():
                self._enter(State.CRUISE)
            case State.REFILL if self._rounds.justBegan:
                self._enterUp(sample)
            case State.UP:
                self._continueUp(now, sample)
            case State.PROBE_RTT:
                self._continueProbeRTT(now)

    def _enter(self, state: State) -> None:
        self.state, self._stateRound = state, self._rounds.count

    def _enterWithNewRound(self, state: State) -> None:
        self._enter(state)
        self._rounds.restart(self._meter.delivered)

    def _enterDrain(self) -> None:
        self._pathFilled = True
        self._enter(State.DRAIN)

    def _hasDrained(self) -> bool:
        return (
            self.bytes_in_flight <= self._atLeastOneBatch(self.model.bdp)
            or self._rounds.count > self._stateRound + _MOST_DRAIN_ROUNDS
        )

    def _enterDown(self, now: float) -> None:
        self._totals = RoundTotals()
        # Chance keeps flows that share a path from probing together.
        self._nextProbeAt = now + random.uniform(2, 3)
        self._waitingSinceRound = self._rounds.count - random.randint(0, 1)
        self._probeEnding = True
        self._enterWithNewRound(State.DOWN)

    def _finishProbe(self, sample: Sample) -> None:
        self._probeEnding = self._probe.judged = False
        if self.state in _CYCLE:
            if not sample.send.appLimited:
                self.model.nextCycle()
            if self._probe.cautious and not self._probe.tooHigh:
                # The old bound proved safe, so go past it at once.
                self._enterRefill()

    def _hasLeftRoom(self) -> bool:
        fullPath = self._atLeastOneBatch(self.model.maxBandwidth * self.model.rtt.minimum)
        return self.bytes_in_flight <= min(fullPath, self._boundWithHeadroom)

    def _isProbeDue(self, now: float) -> bool:
        # Reno takes one round for each packet of its window to come back from a loss.
        rounds = min(self._usualFlight / self.packetSize, _MOST_ROUNDS_BETWEEN_PROBES)
        return now > self._nextProbeAt or self._rounds.count - self._waitingSinceRound >= rounds

    def _enterRefill(self) -> None:
        self.model.bounds.forgetShortTerm()
        self._probe = _Probe(cautious=self._probe.tooHigh)
        self._probeEnding = False
        self._enterWithNewRound(State.REFILL)

    def _enterUp(self, sample: Sample) -> None:
        self._probe.judged = True
        self._plateau = Plateau(sample.rate)
        self._enterWithNewRound(State.UP)

    def _continueUp(self, now: float, sample: Sample) -> None:
        bound = self.model.bounds.longTermInFlight
        if self._probe.cautious and self.bytes_in_flight + sample.acknowledged >= bound:
            self._enterDown(now)
        elif self._isHeldByLongTermBound():
            # The rate is flat because of our own bound, not because the path is full.
            self._plateau = Plateau(sample.rate)
        elif self._plateau.reached:
            self._probe.cautious = False
            self._enterDown(now)

    def _enterProbeRTT(self) -> None:
        self._windowBeforeProbeRTT = self.congestion_window
        self._probeRTTEndsAt = None
        self._probeEnding = True
        self._meter.markAppLimited(self.bytes_in_flight)
        self._enterWithNewRound(State.PROBE_RTT)

    def _continueProbeRTT(self, now: float) -> None:
        """Once little is in flight, keep it so for a fixed time and for at least a round."""
        self._meter.markAppLimited(self.bytes_in_flight)
        if self._probeRTTEndsAt is None:
            if self.bytes_in_flight <= self._probeRTTWindow:
                self._probeRTTEndsAt = now + _PROBE_RTT_SECONDS
                self._enterWithNewRound(State.PROBE_RTT)
        elif now > self._probeRTTEndsAt and self._rounds.count > self._stateRound:
            self._leaveProbeRTT(now)

    def _leaveProbeRTT(self, now: float) -> None:
        self.model.rtt.markFresh(now)
        self.model.bounds.forgetShortTerm()
        self.congestion_window = max(self.congestion_window, self._windowBeforeProbeRTT)
        if self._pathFilled:
            self._enterDown(now)
            self._enter(State.CRUISE)
        else:
            self._enter(State.STARTUP)

    # The pace and the window.

    def _setPace(self, gain: float) -> None:
        if self.pacingRate is None:
            self.pacingRate = gain * self._initialWindow / self.model.rtt.minimum
        rate = gain * self.model.bandwidth * _PACING_MARGIN
        # The first samples are of a handshake, and far too low.
        if self._pathFilled or rate > self.pacingRate:
            self.pacingRate = rate

    def _setWindow(self, acknowledged: int) -> None:
        model, window = self.model, float(self.congestion_window)
        target = self._atLeastOneBatch(_GAINS[self.state][1] * model.bdp + model.extraAcknowledged)
        if self.state is State.UP:
            target += 2 * self.packetSize
        if self._pathFilled:
            window = min(window + acknowledged, target)
        elif window < target or self._meter.delivered < self._initialWindow:
            window += acknowledged
        window = min(window, model.bounds.shortTermInFlight)
        if self.state is State.PROBE_RTT:
            window = min(window, self._probeRTTWindow, self._boundWithHeadroom)
        elif self.state is State.CRUISE:
            window = min(window, self._boundWithHeadroom)
        elif self.state is not State.STARTUP:
            window = min(window, model.bounds.longTermInFlight)
        self.congestion_window = max(int(window), self._smallestWindow)

    def _atLeastOneBatch(self, size: float) -> float:
        """Raise a size to what is sent at once: a millisecond's worth, up to 64 KiB."""
        return max(size, min((self.pacingRate or 0) / 1000, 65536), self._smallestWindow)

    @property
    def _smallestWindow(self) -> int:
        return _FEWEST_PACKETS * self.packetSize

    @property
    def _usualFlight(self) -> float:
        return min(self.model.bdp, self.congestion_window)

    @property
    def _probeRTTWindow(self) -> float:
        return max(_GAINS[State.PROBE_RTT][1] * self.model.bdp, self._smallestWindow)

    @property
    def _boundWithHeadroom(self) -> float:
        bound = self.model.bounds.longTermInFlight
        return max(min((1 - _HEADROOM) * bound, bound - self.packetSize), self._smallestWindow)
