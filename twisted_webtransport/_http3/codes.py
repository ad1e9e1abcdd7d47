"""
The numbers of WebTransport over HTTP/3.
"""

from __future__ import annotations

BIDIRECTIONAL_STREAM = 0x41
UNIDIRECTIONAL_STREAM = 0x54

MAX_FIELD_SECTION_SIZE = 0x6
ENABLE_CONNECT = 0x8
DATAGRAMS = 0x33
# Drafts 15 and 16 have the first, and draft 17 the second.
WT_ENABLED = (0x2C7CF000, 0x20B8933B)
# Drafts 02, 07 and 14 each look for their own. In the last two the value is a
# session limit, and more than 1 would promise flow control by capsule.
SIGNALS = (0x2B603742, 0xC671706A, 0x14E9CD29, *WT_ENABLED)

# The values of :protocol since draft 15, which brought WT_ENABLED, and before it.
PROTOCOL = b"webtransport-h3"
OLD_PROTOCOL = b"webtransport"

NO_ERROR = 0x100
INTERNAL_ERROR = 0x102
EXCESSIVE_LOAD = 0x107
ID_ERROR = 0x108
SETTINGS_ERROR = 0x109
REQUEST_REJECTED = 0x10B
REQUEST_CANCELLED = 0x10C
MESSAGE_ERROR = 0x10E
DATAGRAM_ERROR = 0x33
BUFFERED_STREAM_REJECTED = 0x3994BD84
SESSION_GONE = 0x170D7B68
ALPN_ERROR = 0x0817B3DD
REQUIREMENTS_NOT_MET = 0x212C0D48

_FIRST = 0x52E4A40FA8DB


def toWire(code: int) -> int:
    """An application's code, stepping over those that HTTP/3 reserves."""
    return _FIRST + code + code // 0x1E


def fromWire(code: int) -> int:
    """The application's code, or 0 if this is not one."""
    shifted = code - _FIRST
    ours = shifted - shifted // 0x1F
    return ours if 0 <= ours <= 0xFFFF_FFFF and toWire(ours) == code else 0
