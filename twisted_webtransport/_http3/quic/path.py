"""
aioquic on real networks: it has one packet size, and neither makes nor knows a
stateless reset. This uses private names of aioquic's.
"""

from __future__ import annotations

from collections.abc import Callable
from hmac import compare_digest
from typing import Any

from aioquic.buffer import size_uint_var
from aioquic.quic.connection import NetworkAddress, QuicNetworkPath, get_transport_parameters
from aioquic.quic.events import ConnectionTerminated
from aioquic.quic.packet import QuicErrorCode, QuicFrameType, QuicPacketType
from aioquic.quic.packet_builder import PACKET_NUMBER_SEND_SIZE, QuicPacketBuilder
from aioquic.tls import Epoch

from .keys import KeyUpdates
from .mtu import BASE_SIZE, PathMTU
from .recovery import Recovery
from .reset import SMALLEST_RESET, TOKEN_SIZE

Packets = list[tuple[bytes, NetworkAddress]]
# After this many probe timeouts, the packets' size may be what is wrong.
_MOST_TIMEOUTS = 2


class Path(KeyUpdates):
    _loss: Recovery

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._mtu = PathMTU()
        self._loss = Recovery(self.configuration, self._send_probe, self._mtu)
        self._peerHost: str | None = None
        self._writeAlone: Callable[[QuicPacketBuilder], None] | None = None
        self._resetToken: Callable[[bytes], bytes] | None = None

    # Packet sizes.

    def get_datagram_frame_capacity(self) -> int | None:
        if self._remote_max_datagram_frame_size is None:
            return None
        return self._capacity(self._mtu.datagramSize)

    def _capacity(self, packetSize: int) -> int | None:
        """With the connection id that is in use, where aioquic allows for the longest."""
        header = 1 + len(self._peer_cid.cid) + PACKET_NUMBER_SEND_SIZE
        room = packetSize - header - self._cryptos[Epoch.ONE_RTT].aead_tag_size
        frame = min(room, self._remote_max_datagram_frame_size or 0)
        return None if frame < 2 else frame - 1 - size_uint_var(frame - 2)

    def datagrams_to_send(self, now: float) -> Packets:
        if not self._handshake_confirmed or self.is_closing():
            return super().datagrams_to_send(now)
        self._followPath()
        packets = self._probeSize(now) + self._sendWithin(self._mtu.size, now)
        # aioquic stops for good at a datagram that does not fit its packets.
        while self._datagrams_pending and self._isTooLarge(self._mtu.size):
            if self._isTooLarge(self._mtu.datagramSize):
                self._datagrams_pending.popleft()
            elif alone := self._sendAlone(self._mtu.datagramSize, self._writeDatagram, now):
                packets += alone
            else:
                return packets + self._sendWithin(self._mtu.size, now)
            packets += self._sendWithin(self._mtu.size, now)
        return packets

    def _isTooLarge(self, packetSize: int) -> bool:
        return len(self._datagrams_pending[0]) > (self._capacity(packetSize) or 0)

    def _followPath(self) -> None:
        host = self._network_paths[0].addr[0]
        if self._peerHost is None:
            parameters = get_transport_parameters(self.tls.received_extensions or [])
            self._mtu.limit(parameters.max_udp_payload_size or 65527)
        elif host != self._peerHost or (
            self._loss.timeouts >= _MOST_TIMEOUTS and self._mtu.size > BASE_SIZE
        ):
            self._mtu.restart()
        self._peerHost = host
        self._loss.setPacketSize(self._mtu.size)

    def _probeSize(self, now: float) -> Packets:
        size = self._mtu.nextProbe(now)
        # While nothing at all arrives, a lost probe would say nothing of its size.
        if size is None or self._loss.timeouts or not self._network_paths[0].is_validated:
            return []
        return self._sendAlone(size, self._writeProbe, now)

    def _writeProbe(self, builder: QuicPacketBuilder) -> None:
        buffer = builder.start_frame(QuicFrameType.PING, builder.remaining_buffer_space)
        buffer.push_bytes(bytes(builder.remaining_buffer_space))
        self._mtu.probeSent(builder.packet_number)

    def _writeDatagram(self, builder: QuicPacketBuilder) -> None:
        kind = QuicFrameType.DATAGRAM_WITH_LENGTH
        self._write_datagram_frame(builder, self._datagrams_pending[0], kind)
        self._datagrams_pending.popleft()

    def _sendWithin(self, size: int, now: float) -> Packets:
        self._max_datagram_size = size
        return super().datagrams_to_send(now)

    def _sendAlone(
        self, size: int, write: Callable[[QuicPacketBuilder], None], now: float
    ) -> Packets:
        """One packet that may be too large, with nothing else in it to lose."""
        self._writeAlone = write
        try:
            return self._sendWithin(size, now)
        finally:
            self._writeAlone, self._max_datagram_size = None, self._mtu.size

    def _write_application(
        self, builder: QuicPacketBuilder, network_path: QuicNetworkPath, now: float
    ) -> None:
        if self._writeAlone is None:
            super()._write_application(builder, network_path, now)
        else:
            builder.start_packet(QuicPacketType.ONE_RTT, self._cryptos[Epoch.ONE_RTT])
            self._writeAlone(builder)

    # Connection ids and stateless resets.

    def markConnectionIDs(self, prefix: bytes, resetToken: Callable[[bytes], bytes]) -> None:
        """Each is to begin with C{prefix} and have a derived token, where aioquic's are random."""
        self._prefix, self._resetToken = prefix, resetToken
        self._mark()
        self.host_cid = self._local_initial_source_connection_id = self._host_cids[0].cid

    def _mark(self) -> None:
        if self._resetToken is not None:
            for each in self._host_cids:
                each.cid = self._prefix + each.cid[len(self._prefix) :]
                each.stateless_reset_token = self._resetToken(each.cid)

    def _replenish_connection_ids(self) -> None:
        super()._replenish_connection_ids()
        self._mark()

    def receiveStatelessReset(self, data: bytes, now: float) -> bool:
        """If this is the peer's stateless reset, say so, and never send again."""
        token = self._peer_cid.stateless_reset_token
        if not (
            token and len(data) >= SMALLEST_RESET and compare_digest(data[-TOKEN_SIZE:], token)
        ):
            return False
        self._close_event = ConnectionTerminated(QuicErrorCode.NO_ERROR, None, "stateless reset")
        self._close_begin(is_initiator=False, now=now)
        return True
