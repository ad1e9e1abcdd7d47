"""
One record of sent packets for a whole run, where aioquic would keep one for each packet.

aioquic takes such a record for one large packet. That is right only while all its packets share
a fate, so a record is split before a part of it is acknowledged, or any of it is lost.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass

from aioquic.quic.packet import QuicPacketType
from aioquic.quic.packet_builder import QuicDeliveryHandler, QuicSentPacket
from aioquic.quic.rangeset import RangeSet
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.tls import Epoch


@dataclass(slots=True)
class Run:
    """
    Packets with consecutive numbers, sent at one moment, that carry consecutive bytes of a stream
    and nothing else. All but the last are full.

    @ivar offsets: The bytes of the stream that they carry.
    @ivar fin: Whether the last packet ends the stream.
    @ivar dataSize: The stream's bytes in a full packet.
    @ivar overhead: All other bytes in a packet.
    @ivar onData: Is told the fate of a range of the stream.
    @ivar onSize: Is told the fate of a full packet, by its number and size.
    """

    numbers: range
    offsets: range
    fin: bool
    dataSize: int
    overhead: int
    sentAt: float
    onData: QuicDeliveryHandler
    onSize: QuicDeliveryHandler | None = None


class RunRecord(QuicSentPacket):
    """
    The record of some or all of a run's packets.

    It goes by the number of the last, since aioquic measures a round trip only by the record of
    the largest number that an ACK names.
    """

    def __init__(self, run: Run, numbers: range) -> None:
        self.run, self.numbers = run, numbers
        start = run.offsets.start + (numbers.start - run.numbers.start) * run.dataSize
        stop = min(start + len(numbers) * run.dataSize, run.offsets.stop)
        super().__init__(
            epoch=Epoch.ONE_RTT,
            in_flight=True,
            is_ack_eliciting=True,
            is_crypto_packet=False,
            packet_number=numbers[-1],
            packet_type=QuicPacketType.ONE_RTT,
            sent_time=run.sentAt,
            sent_bytes=stop - start + len(numbers) * run.overhead,
        )
        fin = run.fin and stop == run.offsets.stop
        self.delivery_handlers.append((run.onData, (start, stop, fin)))
        if run.onSize is not None and stop - start >= run.dataSize:
            self.delivery_handlers.append((run.onSize, (numbers[-1], run.dataSize + run.overhead)))


def splitAtEdges(space: QuicPacketSpace, acknowledged: RangeSet) -> None:
    """Split records so that each lies wholly inside one of an ACK's ranges, or outside them all."""
    records = space.sent_packets
    lastNumbers = list(records)
    parts = []
    for each in acknowledged:
        for edge in (each.start, each.stop):
            index = bisect_left(lastNumbers, edge)
            if index == len(lastNumbers):
                break
            record = records[lastNumbers[index]]
            if isinstance(record, RunRecord) and record.numbers.start < edge:
                run, numbers = record.run, record.numbers
                parts.append(RunRecord(run, range(numbers.start, edge)))
                # The edges ascend, so only the later part can be split again.
                records[record.packet_number] = RunRecord(run, range(edge, numbers.stop))
    _insert(space, parts)


def splitIntoPackets(space: QuicPacketSpace, upTo: int) -> None:
    """Give every packet a record of its own, in the records up to the number C{upTo}."""
    parts = []
    for number, record in space.sent_packets.items():
        if number > upTo:
            break
        if isinstance(record, RunRecord) and len(record.numbers) > 1:
            *earlier, last = (RunRecord(record.run, range(n, n + 1)) for n in record.numbers)
            space.sent_packets[number] = last
            parts += earlier
    _insert(space, parts)


def _insert(space: QuicPacketSpace, parts: list[RunRecord]) -> None:
    """Add the records that splitting has made. aioquic relies on their order, and counts them."""
    if parts:
        records = space.sent_packets
        for part in parts:
            records[part.packet_number] = part
        space.sent_packets = {number: records[number] for number in sorted(records)}
        space.ack_eliciting_in_flight += len(parts)
