"""
Key updates (RFC 9001, section 6). aioquic makes one when asked, but does not count the
packets that a key has protected, or check that an update may begin. This uses private
names of aioquic's.
"""

from __future__ import annotations

from aioquic.quic.connection import NetworkAddress
from aioquic.quic.packet import QuicErrorCode, QuicFrameType
from aioquic.tls import Epoch

from .handshake import Handshake

# Packets that one key may protect. This is AES-GCM's limit, and ChaCha20's is higher.
_CONFIDENTIALITY_LIMIT = 1 << 23
_UPDATE_AFTER = _CONFIDENTIALITY_LIMIT // 2
# We count between bursts of packets, so this leaves room for one more, and for the close.
_GIVE_UP_AFTER = _CONFIDENTIALITY_LIMIT - (1 << 16)


class KeyUpdates(Handshake):
    """Updates the keys before they have protected too many packets, or else closes."""

    _keyPhase = 0
    # The number of the first packet under the current key. Packet 0 is the handshake's.
    _firstOfPhase = 1

    def datagrams_to_send(self, now: float) -> list[tuple[bytes, NetworkAddress]]:
        if self._handshake_confirmed and self._close_event is None:
            self._renewKeys()
        return super().datagrams_to_send(now)

    def _renewKeys(self) -> None:
        if self._cryptos[Epoch.ONE_RTT].key_phase != self._keyPhase:
            # The peer made an update.
            self._beginPhase()
        protected = self._packet_number - self._firstOfPhase
        if protected < _UPDATE_AFTER:
            return
        # An update may begin only when the peer has shown that it has the current key.
        if self._spaces[Epoch.ONE_RTT].largest_acked_packet >= self._firstOfPhase:
            self.request_key_update()
            self._beginPhase()
        elif protected >= _GIVE_UP_AFTER:
            reason = "the peer did not acknowledge the last key update"
            self.close(QuicErrorCode.AEAD_LIMIT_REACHED, QuicFrameType.PADDING, reason)

    def _beginPhase(self) -> None:
        self._keyPhase = self._cryptos[Epoch.ONE_RTT].key_phase
        self._firstOfPhase = self._packet_number
        # We may have only acknowledgements to send, which are neither answered nor sent again.
        self.send_ping(0)
