"""
Loss detection that adapts to reordering (RFC 9002, 6.1), by way of aioquic's private names.

aioquic calls a packet lost once three later ones are acknowledged, so a little jitter
looks like constant congestion.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.congestion.cubic import CubicCongestionControl
from aioquic.quic.packet_builder import QuicSentPacket
from aioquic.quic.rangeset import RangeSet
from aioquic.quic.recovery import (
    K_PACKET_THRESHOLD,
    K_TIME_THRESHOLD,
    QuicPacketRecovery,
    QuicPacketSpace,
)
from aioquic.tls import Epoch

from .congestion import BBR, RatePacer
from .mtu import PathMTU
from .runs.pacer import BurstPacer
from .runs.record import Run, RunRecord, splitAtEdges, splitIntoPackets

# How many lost packets are remembered, in case they were only late.
_MOST_LOST = 256
# The longest that we wait before declaring an overtaken packet lost, in round trips.
_MOST_TIME_THRESHOLD = 2.0


@dataclass
class _CongestionEvent:
    """The congestion controller's state before a cut, and the losses that still justify the cut."""

    window: int
    slowStartThreshold: int | None
    packets: set[int] = field(default_factory=set)


class Recovery(QuicPacketRecovery):
    """
    Loss detection that learns how much a path reorders packets.

    Once a packet that was declared lost is acknowledged after all, only time decides what is
    lost, and that time grows to cover the delay seen. If every loss behind a cut of the
    congestion window proves false, the cut is undone.

    A run of packets has one record while all goes well. Before any of it can be declared lost, it
    is split into a record for each packet, so every rule for losses sees single packets.
    """

    _pacer: BurstPacer

    def __init__(
        self, configuration: QuicConfiguration, sendProbe: Callable[[], None], mtu: PathMTU
    ) -> None:
        super().__init__(
            congestion_control_algorithm=configuration.congestion_control_algorithm,
            initial_rtt=configuration.initial_rtt,
            max_datagram_size=configuration.max_datagram_size,
            peer_completed_address_validation=not configuration.is_client,
            send_probe=sendProbe,
        )
        if isinstance(self._cc, BBR):
            self._pacer = RatePacer(self._cc)
        else:
            self._pacer = BurstPacer(max_datagram_size=configuration.max_datagram_size)
        self._mtu = mtu
        self.packetSize = configuration.max_datagram_size
        # Until a run is sent, there are no records to split.
        self._hasSentRuns = False
        # How many ACK frames have told us something new.
        self.acknowledgements = 0
        self._packetThreshold: int | None = K_PACKET_THRESHOLD
        self._timeThreshold = K_TIME_THRESHOLD
        # When each lost packet was sent, by number. aioquic numbers packets in one series, whatever
        # their space.
        self._lostSentAt: dict[int, float] = {}
        self._firstAcknowledged: dict[QuicPacketSpace, int] = {}
        self._congestion: _CongestionEvent | None = None

    @property
    def timeouts(self) -> int:
        """How many probe timeouts have passed with nothing acknowledged."""
        return self._pto_count

    def setPacketSize(self, size: int) -> None:
        self.packetSize = size
        if isinstance(self._cc, BBR):
            self._cc.packetSize = size
        else:
            self._cc._max_datagram_size = size  # type: ignore[attr-defined]

    def on_packet_sent(self, *, packet: QuicSentPacket, space: QuicPacketSpace) -> None:
        super().on_packet_sent(packet=packet, space=space)
        self._mtu.watch(packet)

    def runSent(self, run: Run, space: QuicPacketSpace) -> int:
        """Count a run as in flight, and return its size in bytes."""
        run.onSize = self._mtu.watchRun(run.numbers[-1], run.dataSize + run.overhead)
        record = RunRecord(run, run.numbers)
        super().on_packet_sent(packet=record, space=space)
        self._pacer.spend(len(run.numbers))
        self._hasSentRuns = True
        return record.sent_bytes

    def reschedule_data(self, *, now: float, speed_up_handshake: bool = False) -> None:
        # A probe carries the data of the oldest packet, and not of its whole run.
        for space in self.spaces:
            splitIntoPackets(space, upTo=next(iter(space.sent_packets), -1))
        super().reschedule_data(now=now, speed_up_handshake=speed_up_handshake)

    def on_ack_received(
        self, *, ack_rangeset: RangeSet, ack_delay: float, now: float, space: QuicPacketSpace
    ) -> None:
        first = ack_rangeset[0].start
        self._firstAcknowledged[space] = min(first, self._firstAcknowledged.get(space, first))
        if self._lostSentAt:
            lowest, highest = min(self._lostSentAt), max(self._lostSentAt)
            for each in ack_rangeset:
                if each.start <= highest and each.stop > lowest:
                    for number in [n for n in self._lostSentAt if n in each]:
                        self._wasLate(number, now)
        if self._hasSentRuns:
            splitAtEdges(space, ack_rangeset)
            if isinstance(self._cc, CubicCongestionControl):
                # aioquic's CUBIC grows by a step for each record, whatever its size.
                splitIntoPackets(space, upTo=ack_rangeset.stop - 1)
        unacknowledged = len(space.sent_packets)
        super().on_ack_received(
            ack_rangeset=ack_rangeset, ack_delay=ack_delay, now=now, space=space
        )
        if len(space.sent_packets) < unacknowledged:
            self.acknowledgements += 1

    @property
    def _roundTrip(self) -> float:
        if not self._rtt_initialized:
            return self._rtt_initial
        return max(self._rtt_latest, self._rtt_smoothed)

    def _wasLate(self, number: int, now: float) -> None:
        """Adapt to the acknowledgement of a packet that we had declared lost."""
        sentAt = self._lostSentAt.pop(number)
        if isinstance(self._cc, BBR):
            # BBR answers a loss in its model, and only later in its window.
            self._cc.onLateAcknowledgement(sentAt)
        took = (now - sentAt) / self._roundTrip
        self._packetThreshold = None
        self._timeThreshold = min(max(self._timeThreshold, took + 1 / 16), _MOST_TIME_THRESHOLD)
        if (event := self._congestion) is not None and number in event.packets:
            event.packets.remove(number)
            if not event.packets:
                self._cc.congestion_window = max(self._cc.congestion_window, event.window)
                self._cc.ssthresh = event.slowStartThreshold
                self._congestion = None

    def _detect_loss(self, *, now: float, space: QuicPacketSpace) -> None:
        delay, largest = self._timeThreshold * self._roundTrip, space.largest_acked_packet
        # Packets up to this number are lost by count, however recently they were sent.
        overtaken = -1 if self._packetThreshold is None else largest - self._packetThreshold
        if self._hasSentRuns:
            splitIntoPackets(space, upTo=largest)
        lost, excused = [], []
        space.loss_time = None
        for number, packet in space.sent_packets.items():
            if number > largest:
                break
            due = (packet.sent_time or 0.0) + delay
            if number > overtaken and due > now:
                space.loss_time = due
                break
            if self._isExcused(packet, space):
                excused.append(packet)
            else:
                lost.append(packet)
        if excused:
            self._on_packets_lost(congestion_event=False, now=now, packets=excused, space=space)
        if lost:
            self._declareLost(lost, now, space)

    def _isExcused(self, packet: QuicSentPacket, space: QuicPacketSpace) -> bool:
        """
        Whether a packet's loss says nothing of congestion: the packet may have been too large
        (RFC 9000, 14.4), or have arrived before its keys (RFC 9002, 7.4).
        """
        early = packet.packet_number < self._firstAcknowledged.get(space, 0)
        return self._mtu.isTrial(packet) or (early and packet.epoch is not Epoch.INITIAL)

    def _declareLost(self, lost: list[QuicSentPacket], now: float, space: QuicPacketSpace) -> None:
        """Report losses to the congestion controller, and remember them in case they are false."""
        before = _CongestionEvent(self._cc.congestion_window, self._cc.ssthresh)
        persistent = self._in_persistent_congestion(packets=lost)
        self._on_packets_lost(now=now, packets=lost, persistent_congestion=persistent, space=space)
        if self._cc.congestion_window < before.window:
            self._congestion = before
        for packet in (each for each in lost if each.in_flight):
            self._lostSentAt[packet.packet_number] = packet.sent_time or 0.0
            if self._congestion is not None:
                self._congestion.packets.add(packet.packet_number)
            if len(self._lostSentAt) > _MOST_LOST:
                oldest = next(iter(self._lostSentAt))
                del self._lostSentAt[oldest]
                if self._congestion is not None and oldest in self._congestion.packets:
                    self._congestion = None
