"""
Packet sizes, connection ids and stateless resets, by way of aioquic's private names.

aioquic sends packets of one fixed size, and neither makes nor recognises a stateless reset.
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
# A connection that has sent fewer packets than this has little to gain from larger ones.
_FEW_PACKETS = 32


class Path(KeyUpdates):
    """
    Fits packets to the network path, and makes connection ids that a server can route.

    A packet that is larger than the path is known to carry holds only a probe or one datagram,
    so its loss costs no stream anything.
    """

    _loss: Recovery

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._mtu = PathMTU()
        self._loss = Recovery(self.configuration, self._send_probe, self._mtu)
        self._probesPostponed = False
        self._peerHost: str | None = None
        self.writeAlone: Callable[[QuicPacketBuilder], None] | None = None
        self._resetToken: Callable[[bytes], bytes] | None = None

    # Packet sizes.

    def get_datagram_frame_capacity(self) -> int | None:
        if self._remote_max_datagram_frame_size is None:
            return None
        return self._capacity(self._mtu.datagramSize)

    def _capacity(self, packetSize: int) -> int | None:
        """
        The largest datagram payload that fits a packet of this size. This allows for the
        connection id in use, where aioquic allows for the longest.
        """
        header = 1 + len(self._peer_cid.cid) + PACKET_NUMBER_SEND_SIZE
        room = packetSize - header - self._cryptos[Epoch.ONE_RTT].aead_tag_size
        frame = min(room, self._remote_max_datagram_frame_size or 0)
        # Take off the frame's type and length fields.
        return None if frame < 2 else frame - 1 - size_uint_var(frame - 2)

    def datagrams_to_send(self, now: float) -> Packets:
        if not self._handshake_confirmed or self._close_event is not None:
            return super().datagrams_to_send(now)
        self._followPath()
        packets = self._probeSize(now) + self._sendWithin(self._mtu.size, now)
        # A datagram that does not fit would block its queue in aioquic for ever. Send it in a
        # larger packet of its own, or drop it if even that is too small.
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
        """Whether the next waiting datagram cannot fit a packet of this size."""
        return len(self._datagrams_pending[0]) > (self._capacity(packetSize) or 0)

    def _followPath(self) -> None:
        """
        Restart the search for a size if the peer has moved, or if packets have stopped
        arriving.
        """
        host = self._network_paths[0].addr[0]
        if self._peerHost is None:
            parameters = get_transport_parameters(self.tls.received_extensions or [])
            # 65527 is the default of this transport parameter.
            self._mtu.limit(parameters.max_udp_payload_size or 65527)
        elif host != self._peerHost or (
            self._loss.timeouts >= _MOST_TIMEOUTS and self._mtu.size > BASE_SIZE
        ):
            self._mtu.restart()
        self._peerHost = host
        if self._mtu.size != self._loss.packetSize:
            self._loss.setPacketSize(self._mtu.size)

    def postponeSizeProbes(self, postponed: bool) -> None:
        self._probesPostponed = postponed

    def _probeSize(self, now: float) -> Packets:
        if self._probesPostponed and self._packet_number < _FEW_PACKETS:
            return []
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
        """
        Build one packet that may be too large for the path, with only what C{write} puts in it.
        """
        self.writeAlone = write
        try:
            return self._sendWithin(size, now)
        finally:
            self.writeAlone, self._max_datagram_size = None, self._mtu.size

    def _write_application(
        self, builder: QuicPacketBuilder, network_path: QuicNetworkPath, now: float
    ) -> None:
        if self.writeAlone is None:
            super()._write_application(builder, network_path, now)
        else:
            builder.start_packet(QuicPacketType.ONE_RTT, self._cryptos[Epoch.ONE_RTT])
            self.writeAlone(builder)

    # Connection ids and stateless resets.

    def markConnectionIDs(self, prefix: bytes, resetToken: Callable[[bytes], bytes]) -> None:
        """
        Make each of our connection ids begin with C{prefix}, and take its stateless reset token
        from C{resetToken}. aioquic would make both at random.
        """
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
        token = self._peer_cid.stateless_reset_token
        if not (
            token and len(data) >= SMALLEST_RESET and compare_digest(data[-TOKEN_SIZE:], token)
        ):
            return False
        self._close_event = ConnectionTerminated(QuicErrorCode.NO_ERROR, None, "stateless reset")
        self._close_begin(is_initiator=False, now=now)
        return True
