"""
Receiving packets in runs, by way of aioquic's private names.

For each packet, aioquic parses a header that could be of any kind, looks for a change of path
or connection id, and updates a stream, its timers and what it must acknowledge. During a
transfer, nearly every packet is simply the next one, with the next piece of the same stream.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from aioquic.quic.connection import (
    NetworkAddress,
    QuicConnection,
    QuicConnectionError,
    QuicReceiveContext,
)
from aioquic.quic.crypto import CryptoError  # type: ignore[attr-defined]
from aioquic.quic.packet import get_spin_bit
from aioquic.tls import Epoch

from .numbers import ReceivedNumbers
from .payload import readStreamPayload, streamFrame

# Bits of a packet's first byte (RFC 9000, 17.3.1).
_FORM_BITS, _SHORT_HEADER = 0xC0, 0x40
_RESERVED_BITS = 0x18
_ONE_RTT = Epoch.ONE_RTT
# The most packets that are taken in one go, without the caller looking at the time.
_MOST_AT_ONCE = 64


@dataclass(slots=True)
class _Run:
    """
    The packets that have continued a stream since aioquic last saw a frame of it.

    @ivar start: The offset in the stream of the first of C{chunks}.
    @ivar end: The offset at which the next packet's data must begin.
    @ivar limit: The offset at which the peer's credit ends.
    @ivar chunks: Each packet's data. The packets' numbers follow the last that aioquic knows of.
    @ivar header: The last packet's header.
    @ivar time: When the last packet came.
    """

    connectionID: bytes
    streamID: int
    start: int
    end: int
    limit: int
    chunks: list[bytes] = field(default_factory=list)
    header: bytes = b""
    time: float = 0.0


class ReceivedRuns(QuicConnection):
    """
    A short way in for the packet that is next in order, on an established path, under the
    current key. Any other packet takes aioquic's own way.

    aioquic opens each packet and handles each frame. A packet's frames reach it at once and
    unchanged, except for data that continues the stream of the packet before. That is gathered
    into a run, and reaches aioquic as one frame in L{finishReceivedRun}. Until then those packets
    are not acknowledged, just as if they were still on their way.
    """

    usesRuns: bool
    _receivedRun: _Run | None = None

    def _initialize(self, peer_cid: bytes) -> None:
        super()._initialize(peer_cid)
        self._receivedNumbers = ReceivedNumbers()
        self._spaces[_ONE_RTT].received_packets = self._receivedNumbers  # type: ignore[assignment]

    def receivePackets(self, packets: Sequence[tuple[bytes, NetworkAddress]], now: float) -> int:
        """Take in the first packet, and more for as long as they continue a run. Say how many."""
        if self.usesRuns and (count := self._receiveInOrder(packets[:_MOST_AT_ONCE], now)):
            return count
        self.finishReceivedRun()
        super().receive_datagram(*packets[0], now)
        return 1

    def handle_timer(self, now: float) -> None:
        # The run's packets put off the idle timeout.
        self.finishReceivedRun()
        super().handle_timer(now)

    def finishReceivedRun(self) -> None:
        """Give aioquic the data that has been gathered, if there is any."""
        run, self._receivedRun = self._receivedRun, None
        if run is not None and run.chunks:
            frame = streamFrame(run.streamID, run.start, run.chunks)
            self._handleFrames(frame, run.connectionID, run.time)
            self._recordPackets(len(run.chunks), run.header, run.time, needAck=True)

    def _receiveInOrder(self, packets: Sequence[tuple[bytes, NetworkAddress]], now: float) -> int:
        """
        Deal with packets until one does not continue the run, and return how many that was.
        Stop short of a packet that is in any way unusual, and change nothing for it.
        """
        idEnd = 1 + len(self.host_cid)
        connectionID, address = packets[0][0][1:idEnd], packets[0][1]
        if not (self._isEstablished(address) and self._isInUse(connectionID)):
            return 0
        decrypt = self._cryptos[_ONE_RTT].recv.decrypt_packet
        expected = self._spaces[_ONE_RTT].largest_received_packet + 1
        if self._receivedRun is not None:
            expected += len(self._receivedRun.chunks)

        count = 0
        for data, source in packets:
            samePath = data[1:idEnd] == connectionID and source == address
            if not samePath or data[0] & _FORM_BITS != _SHORT_HEADER:
                break
            try:
                header, payload, number, hasNewKey = decrypt(data, idEnd, expected + count)
            except CryptoError:
                # aioquic would drop it too, and a forgery should not cost us two tries.
                return count + 1
            if number != expected + count or hasNewKey or header[0] & _RESERVED_BITS:
                break
            count += 1
            if not self._receivePayload(header, payload, connectionID, now):
                break
        return count

    def _isEstablished(self, address: NetworkAddress) -> bool:
        """Whether the connection is open, and the peer has proved that it is at this address."""
        if not self._handshake_confirmed or self._close_event is not None:
            return False
        path = self._network_paths[0]
        return path.is_validated and path.addr == address

    def _isInUse(self, connectionID: bytes) -> bool:
        """Whether this is an id of ours, and calls for nothing to be done."""
        if self._is_client:
            return connectionID in [each.cid for each in self._host_cids]
        # When a client changes to another id, the server must do so too.
        return connectionID == self.host_cid

    def _receivePayload(
        self, header: bytes, payload: bytes, connectionID: bytes, now: float
    ) -> bool:
        """
        Add the next packet to the run if it continues it. Otherwise aioquic has it whole.

        @return: Whether the run goes on.
        """
        run, parts = self._receivedRun, readStreamPayload(payload)
        if run is not None and parts is not None:
            ack, streamID, offset, data = parts
            end = offset + len(data)
            if streamID == run.streamID and offset == run.end and end <= run.limit:
                if ack:
                    self._handleFrames(ack, connectionID, now)
                if self._close_event is not None:
                    return False
                run.chunks.append(data)
                run.end, run.header, run.time = end, header, now
                return True

        self.finishReceivedRun()
        needAck = self._handleFrames(payload, connectionID, now)
        self._recordPackets(1, header, now, needAck)
        if parts is not None:
            self._beginRun(connectionID, streamID=parts[1])
        return False

    def _beginRun(self, connectionID: bytes, streamID: int) -> None:
        """
        Get ready to gather what follows on a stream.

        A run takes only new data for which the peer has credit. So a frame that breaks a rule
        meets aioquic's checks alone, and the good data ahead of it is not refused with it.
        """
        stream = self._streams.get(streamID)
        if stream is not None and stream.receiver.final_size is None:
            start = stream.receiver.highest_offset
            credit = self._local_max_data.value - self._local_max_data.used
            limit = min(stream.max_stream_data_local, start + credit)
            self._receivedRun = _Run(connectionID, streamID, start, start, limit)

    def _handleFrames(self, frames: bytes, connectionID: bytes, now: float) -> bool:
        """Have aioquic check and act on frames. Return whether they must be acknowledged."""
        context = QuicReceiveContext(
            epoch=_ONE_RTT,
            host_cid=connectionID,
            network_path=self._network_paths[0],
            quic_logger_frames=None,
            time=now,
            version=None,
        )
        try:
            needAck, _ = self._payload_received(context, frames)
        except QuicConnectionError as error:
            self._logger.warning(error)
            self.close(error.error_code, error.frame_type, error.reason_phrase)
            return False
        return needAck

    def _recordPackets(self, count: int, lastHeader: bytes, now: float, needAck: bool) -> None:
        """Note the arrival of the next C{count} packets, as aioquic would have for each."""
        if self._close_event is not None:
            return
        space = self._spaces[_ONE_RTT]
        first = space.largest_received_packet + 1
        last = first + count - 1
        space.expected_packet_number = last + 1
        space.largest_received_packet, space.largest_received_time = last, now
        self._receivedNumbers.addRun(first, last + 1)

        space.ack_queue.add(first, last + 1)
        if needAck and space.ack_at is None:
            space.ack_at = now + self._ack_delay

        self._close_at = now + self._idle_timeout()
        self._ack_eliciting_sent_since_receipt = False

        # A server echoes the spin bit, and a client inverts it (RFC 9000, 17.4).
        spin = get_spin_bit(lastHeader[0])
        self._spin_bit = not spin if self._is_client else spin
        self._spin_highest_pn = last
