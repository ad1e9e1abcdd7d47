"""
What a server reads and writes before it has a connection: long headers, version
negotiation and Retry.
"""

from __future__ import annotations

from typing import Protocol

from aioquic.buffer import Buffer  # type: ignore[attr-defined]
from aioquic.quic.configuration import SMALLEST_MAX_DATAGRAM_SIZE
from aioquic.quic.packet import (
    PACKET_FIXED_BIT,
    QuicPacketType,
    QuicProtocolVersion,
    encode_quic_retry,
    encode_quic_version_negotiation,
    pull_quic_header,
)
from aioquic.quic.retry import QuicRetryTokenHandler

from .interface import Address

VERSIONS: list[int] = [QuicProtocolVersion.VERSION_1, QuicProtocolVersion.VERSION_2]
# The length of our connection ids. A short header does not state it, so it is fixed.
ID_LENGTH = 8
# The bit that is set in the first byte of a QUIC packet.
FIXED_BIT: int = PACKET_FIXED_BIT
# A client must pad the datagram of an Initial packet to this many bytes.
SMALLEST_INITIAL: int = SMALLEST_MAX_DATAGRAM_SIZE
# The packet_type of the packets that begin a handshake.
INITIAL: object = QuicPacketType.INITIAL


class LongHeader(Protocol):
    """The unencrypted start of a packet that is sent during the handshake."""

    @property
    def version(self) -> int | None: ...

    @property
    def packet_type(self) -> object:
        """Compare it with L{INITIAL}."""

    @property
    def destination_cid(self) -> bytes: ...

    @property
    def source_cid(self) -> bytes: ...

    @property
    def token(self) -> bytes: ...


def parseLongHeader(datagram: bytes) -> LongHeader | None:
    """Read the header of a datagram's first packet, or return C{None} if it is malformed."""
    try:
        return pull_quic_header(Buffer(data=datagram), host_cid_length=ID_LENGTH)
    except ValueError:
        return None


def versionNegotiation(header: LongHeader) -> bytes:
    """Make the packet that tells the sender of C{header} which versions we speak."""
    return encode_quic_version_negotiation(
        source_cid=header.destination_cid,
        destination_cid=header.source_cid,
        supported_versions=VERSIONS,
    )


class RetryTokens:
    """Makes and checks the tokens by which a client proves that it receives at its address."""

    def __init__(self) -> None:
        self._handler = QuicRetryTokenHandler()

    def validate(self, header: LongHeader, address: Address, now: float) -> bytes | None:
        """Return the client's original connection id, or C{None} if it has no valid token."""
        try:
            return self._handler.validate_token(
                address=address, destination_cid=header.destination_cid, token=header.token, now=now
            )
        except ValueError:
            return None

    def retryPacket(
        self, header: LongHeader, version: int, address: Address, retryID: bytes, now: float
    ) -> bytes:
        """Make the packet that tells a client to start again, with a token, at C{retryID}."""
        token = self._handler.create_token(
            address=address,
            original_destination_connection_id=header.destination_cid,
            retry_source_connection_id=retryID,
            now=now,
        )
        return encode_quic_retry(
            version=version,
            source_cid=retryID,
            destination_cid=header.source_cid,
            original_destination_cid=header.destination_cid,
            retry_token=token,
        )
