"""
Recognising the payload of a packet that may be part of a run (RFC 9000, 19.3 and 19.8).

This only finds where the frames lie. Whether they are allowed is for aioquic to say.
"""

from __future__ import annotations

from aioquic.quic.packet import QuicFrameType

from ...._carrier.varint import decode, encode

_ACK, _ACK_WITH_ECN = int(QuicFrameType.ACK), int(QuicFrameType.ACK_ECN)
# A STREAM frame's type is _STREAM plus flags. The one flag that is not named here ends the stream.
_STREAM, _HAS_OFFSET, _HAS_LENGTH = 0x08, 0x04, 0x02
_OPTIONAL_FIELDS = _HAS_OFFSET | _HAS_LENGTH

# The ACK frame or nothing, and then the STREAM frame's stream id, offset and data.
StreamPayload = tuple[bytes, int, int, bytes]


def readStreamPayload(payload: bytes) -> StreamPayload | None:
    """
    Take apart a payload that is one STREAM frame, perhaps after one ACK frame.

    @return: C{None} for any other payload, and if the frame is empty or ends its stream.
    """
    try:
        ackEnd = _endOfAck(payload) if payload[0] in (_ACK, _ACK_WITH_ECN) else 0
        kind = payload[ackEnd]
        if kind & ~_OPTIONAL_FIELDS != _STREAM:
            return None
        streamID, at = decode(payload, ackEnd + 1)
        offset = 0
        if kind & _HAS_OFFSET:
            offset, at = decode(payload, at)
        if kind & _HAS_LENGTH:
            length, at = decode(payload, at)
            if at + length != len(payload):
                return None
    except IndexError:
        return None
    data = payload[at:]
    return (payload[:ackEnd], streamID, offset, data) if data else None


def _endOfAck(payload: bytes) -> int:
    """
    Find the end of the ACK frame with which a payload begins.

    @raise IndexError: If the frame is cut short.
    """
    _largest, at = decode(payload, 1)
    _delay, at = decode(payload, at)
    moreRanges, at = decode(payload, at)
    # The first range is one number, and each other is two. ECN adds three counts.
    numbers = 1 + 2 * moreRanges + (3 if payload[0] == _ACK_WITH_ECN else 0)
    for _ in range(numbers):
        _, at = decode(payload, at)
    return at


def streamFrame(streamID: int, offset: int, chunks: list[bytes]) -> bytes:
    """One STREAM frame that holds all of C{chunks}. It has no length, so nothing may follow it."""
    return b"".join([bytes([_STREAM | _HAS_OFFSET]), encode(streamID), encode(offset), *chunks])
