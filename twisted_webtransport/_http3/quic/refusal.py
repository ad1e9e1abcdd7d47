"""
Refusing a client without the cost of a connection or of a TLS handshake.
"""

from __future__ import annotations

from aioquic.quic.crypto import CryptoPair
from aioquic.quic.packet import QuicErrorCode, QuicFrameType, QuicPacketType
from aioquic.quic.packet_builder import QuicPacketBuilder

from .packets import SMALLEST_INITIAL, LongHeader


def refusalPacket(header: LongHeader, reason: str) -> bytes:
    """
    Make the answer to a client's Initial packet that closes with CONNECTION_REFUSED
    (RFC 9000, section 5.2.2).
    """
    assert header.version is not None
    keys = CryptoPair()
    keys.setup_initial(header.destination_cid, is_client=False, version=header.version)
    builder = QuicPacketBuilder(
        host_cid=header.destination_cid,
        peer_cid=header.source_cid,
        version=header.version,
        is_client=False,
        max_datagram_size=SMALLEST_INITIAL,
    )
    builder.start_packet(QuicPacketType.INITIAL, keys)
    frame = builder.start_frame(QuicFrameType.TRANSPORT_CLOSE)
    frame.push_uint_var(QuicErrorCode.CONNECTION_REFUSED)
    # The type of the frame that caused the error. PADDING stands for none.
    frame.push_uint_var(QuicFrameType.PADDING)
    phrase = reason.encode()
    frame.push_uint_var(len(phrase))
    frame.push_bytes(phrase)
    datagrams, _ = builder.flush()
    return datagrams[0]
