"""
Sending a stream's data in runs of packets, by way of aioquic's private names.

For each packet, aioquic looks for every kind of frame and makes a record, which costs several
times as much as encrypting it. In a bulk transfer, nearly every packet holds one STREAM frame.
"""

from __future__ import annotations

from struct import Struct
from typing import Any, cast

from aioquic.buffer import encode_uint_var
from aioquic.quic.connection import NetworkAddress, QuicConnection
from aioquic.quic.packet import PACKET_FIXED_BIT, QuicFrameType, QuicStreamFrame
from aioquic.quic.packet_builder import PACKET_NUMBER_SEND_SIZE, QuicPacketBuilder
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.quic.stream import QuicStream
from aioquic.tls import Epoch

from ..recovery import Recovery
from .record import Run

# Less data than this many packets hold is not worth a run.
_SHORTEST_RUN = 2
# A run leaves the last scrap of the congestion window unused. A window of fewer packets than this
# would miss it.
_SMALLEST_WINDOW = 16

# The first byte of a short header (RFC 9000, 17.3.1), and the packet number's low bits.
_SPIN_BIT, _KEY_PHASE_BIT = 0x20, 0x04
_NUMBER = Struct("!H")
# A STREAM frame that has an offset, and runs to the packet's end (RFC 9000, 19.8).
_STREAM_FRAME, _FIN_BIT = QuicFrameType.STREAM_BASE | 0x04, 0x01
# An offset always takes a varint's longest form, so that every packet has the same room for data.
_OFFSET, _LONGEST_VARINT = Struct("!Q"), 0b11 << 62


class RunSender(QuicConnection):
    """
    Lets aioquic write all else first, and then sends the bulk of streams' new data in runs.

    aioquic still chooses the streams and their order. When it offers an empty packet to a stream
    that has much to send, we decline, and give that stream a run afterwards. So every other frame,
    and all that is sent again, takes aioquic's own path.

    aioquic seals each packet, under a number from its own counter.
    """

    usesRuns: bool
    _loss: Recovery

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        # The streams that are to have a run when aioquic has finished, as an ordered set.
        self._awaitingRun: dict[QuicStream, None] = {}
        self._otherStreamWrote = False
        self._nextBurstAt = 0.0

    def countStreamBytes(self, size: int) -> None:
        """A run has sent this many bytes."""
        raise NotImplementedError

    def datagrams_to_send(self, now: float) -> list[tuple[bytes, NetworkAddress]]:
        self._awaitingRun = {}
        packets = super().datagrams_to_send(now)
        for stream in self._awaitingRun:
            address = self._network_paths[0].addr
            packets += [(each, address) for each in self._sendRun(stream, now)]
        # Waiting datagrams do not rest: they go as soon as the pacer lets them.
        if now < self._nextBurstAt and not self._datagrams_pending:
            self._pacing_at = self._nextBurstAt
        return packets

    def burstSize(self, now: float) -> int:
        return self._packetsAllowed(now) * self._max_datagram_size if self._mayUseRuns() else 0

    def restsUntil(self, now: float) -> float | None:
        if now >= self._nextBurstAt or self._pacing_at != self._nextBurstAt:
            return None
        # Any frame but an ACK makes us owe an acknowledgement.
        owesAck = self._spaces[Epoch.ONE_RTT].ack_at is not None
        return None if owesAck or self._events or self.is_closing() else self._nextBurstAt

    # Choosing what goes in a run.

    def _write_stream_frame(
        self,
        builder: QuicPacketBuilder,
        space: QuicPacketSpace,
        stream: QuicStream,
        max_offset: int,
    ) -> int:
        isBulk = self._hasBulk(stream, max_offset) and self._mayUseRuns()
        # Streams still take turns, or many small ones could leave no room for any run.
        if isBulk and builder.packet_is_empty and not self._otherStreamWrote:
            self._awaitingRun[stream] = None
            return 0
        used = super()._write_stream_frame(builder, space, stream, max_offset)
        if used:
            self._otherStreamWrote = not isBulk
        return used

    def _hasBulk(self, stream: QuicStream, maxOffset: int) -> bool:
        """Whether a stream may send a run's worth of new data, and has none to send again."""
        sender = stream.sender
        sendable = min(sender._buffer_stop, maxOffset) - sender.highest_offset
        return (
            sendable >= _SHORTEST_RUN * self._max_datagram_size
            and sender.next_offset == sender.highest_offset
            and sender._reset_error_code is None
        )

    def _mayUseRuns(self) -> bool:
        """Whether nothing unusual is going on."""
        return (
            self.usesRuns
            and self._handshake_confirmed
            and self._network_paths[0].is_validated
            and not self._cryptos[Epoch.ONE_RTT]._update_key_requested
            and not self._datagrams_pending
            and not self._loss.timeouts
            and self._loss.congestion_window >= _SMALLEST_WINDOW * self._max_datagram_size
        )

    # Sending a run.

    def _sendRun(self, stream: QuicStream, now: float) -> list[bytes]:
        """Send as much of a stream as credit, the congestion window and the pacer allow."""
        sender, loss, size = stream.sender, self._loss, self._max_datagram_size
        streamID = encode_uint_var(cast(int, stream.stream_id))
        header = 1 + len(self._peer_cid.cid) + PACKET_NUMBER_SEND_SIZE
        frameHeader = 1 + len(streamID) + _OFFSET.size
        overhead = header + frameHeader + self._cryptos[Epoch.ONE_RTT].aead_tag_size
        dataSize = size - overhead

        allowed = self._packetsAllowed(now)
        credit = self._remote_max_data - self._remote_max_data_used
        maxOffset = min(sender.highest_offset + credit, stream.max_stream_data_remote)
        # aioquic may have sent the rest of the stream meanwhile, beside other frames.
        isDue = allowed > 0 and sender.highest_offset < sender._buffer_stop
        frame = sender.get_frame(allowed * dataSize, maxOffset) if isDue else None

        packets = []
        if frame is not None:
            numbers = self._takeNumbers(len(range(0, len(frame.data), dataSize)))
            packets = self._sealRun(numbers, streamID, frame, dataSize)
            run = Run(
                numbers=numbers,
                offsets=range(frame.offset, frame.offset + len(frame.data)),
                fin=frame.fin,
                dataSize=dataSize,
                overhead=overhead,
                sentAt=now,
                onData=sender.on_data_delivery,
            )
            self._countRun(stream, run)
            if len(packets) == allowed:
                self._nextBurstAt = now + loss._pacer.rest(loss._rtt_smoothed)
        self._pacing_at = loss._pacer.next_send_time(now)
        return packets

    def _packetsAllowed(self, now: float) -> int:
        """How many full packets the congestion window and the pacer have room for."""
        if now < self._nextBurstAt:
            return 0
        room = self._loss.congestion_window - self._loss.bytes_in_flight
        return self._loss._pacer.allowance(max(0, room // self._max_datagram_size), now)

    def _takeNumbers(self, count: int) -> range:
        """
        Take packet numbers from aioquic's counter. A number makes its packet's nonce, so none may
        be used twice: the counter moves before anything is sealed.
        """
        first = self._packet_number
        self._packet_number = first + count
        return range(first, first + count)

    def _sealRun(
        self, numbers: range, streamID: bytes, frame: QuicStreamFrame, dataSize: int
    ) -> list[bytes]:
        """Cut one long frame into a packet for each number, and have aioquic encrypt them."""
        crypto = self._cryptos[Epoch.ONE_RTT]
        firstByte = PACKET_FIXED_BIT | (PACKET_NUMBER_SEND_SIZE - 1)
        firstByte |= _SPIN_BIT if self._spin_bit else 0
        firstByte |= _KEY_PHASE_BIT if crypto.key_phase else 0
        headerStart = bytes([firstByte]) + self._peer_cid.cid
        frameStart = bytes([_STREAM_FRAME]) + streamID
        data, seal = frame.data, crypto.send.encrypt_packet
        finNumber = numbers[-1] if frame.fin else None

        packets = []
        for number, start in zip(numbers, range(0, len(data), dataSize), strict=True):
            if number == finNumber:
                frameStart = bytes([_STREAM_FRAME | _FIN_BIT]) + streamID
            header = headerStart + _NUMBER.pack(number & 0xFFFF)
            offset = _OFFSET.pack(_LONGEST_VARINT | (frame.offset + start))
            payload = frameStart + offset + data[start : start + dataSize]
            packets.append(seal(header, payload, number))
        return packets

    def _countRun(self, stream: QuicStream, run: Run) -> None:
        """Do once for a run what aioquic does for each packet that it sends."""
        size = self._loss.runSent(run, self._spaces[Epoch.ONE_RTT])
        self._remote_max_data_used += len(run.offsets)
        self._network_paths[0].bytes_sent += size
        self.countStreamBytes(size)
        # The stream has had its turn.
        self._streams_queue.remove(stream)
        self._streams_queue.append(stream)
        # The first packet since the peer's last restarts the idle timer (RFC 9000, 10.1).
        if not self._ack_eliciting_sent_since_receipt:
            self._ack_eliciting_sent_since_receipt = True
            self._close_at = run.sentAt + self._idle_timeout()
