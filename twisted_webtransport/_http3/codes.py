"""
The numbers of WebTransport over HTTP/3.
"""

from __future__ import annotations

# The first number on a WebTransport stream. The id of its session follows.
BIDIRECTIONAL_STREAM = 0x41
UNIDIRECTIONAL_STREAM = 0x54

# SETTINGS.
MAX_FIELD_SECTION_SIZE = 0x6
ENABLE_CONNECT = 0x8
DATAGRAMS = 0x33
# Drafts 15 and 16 have the first, and draft 17 the second.
WT_ENABLED = (0x2C7CF000, 0x20B8933B)
# Every setting that announces WebTransport. The first three are those of drafts 02, 07 and 14. In
# 07 and 14 the value is a session limit, and more than 1 would promise flow control by capsule.
SIGNALS = (0x2B603742, 0xC671706A, 0x14E9CD29, *WT_ENABLED)

# The values of :protocol since draft 15, which brought WT_ENABLED, and before it.
PROTOCOL = b"webtransport-h3"
OLD_PROTOCOL = b"webtransport"

# Error codes: those of HTTP/3, and from BUFFERED_STREAM_REJECTED on, those of WebTransport.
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

_NAMES = {
    NO_ERROR: "H3_NO_ERROR",
    INTERNAL_ERROR: "H3_INTERNAL_ERROR",
    EXCESSIVE_LOAD: "H3_EXCESSIVE_LOAD",
    ID_ERROR: "H3_ID_ERROR",
    SETTINGS_ERROR: "H3_SETTINGS_ERROR",
    REQUEST_REJECTED: "H3_REQUEST_REJECTED",
    REQUEST_CANCELLED: "H3_REQUEST_CANCELLED",
    MESSAGE_ERROR: "H3_MESSAGE_ERROR",
    DATAGRAM_ERROR: "H3_DATAGRAM_ERROR",
    BUFFERED_STREAM_REJECTED: "WT_BUFFERED_STREAM_REJECTED",
    SESSION_GONE: "WT_SESSION_GONE",
    ALPN_ERROR: "WT_ALPN_ERROR",
    REQUIREMENTS_NOT_MET: "WT_REQUIREMENTS_NOT_MET",
}

# The HTTP/3 error code that stands for an application's code 0.
_FIRST = 0x52E4A40FA8DB


def describe(code: int) -> str:
    """An error code for a message, with its name if it is one of those above."""
    return f"{code:#x} ({_NAMES[code]})" if code in _NAMES else f"{code:#x}"


def toWire(code: int) -> int:
    """Map an application's code to HTTP/3's, skipping the one in 31 that HTTP/3 reserves."""
    return _FIRST + code + code // 0x1E


def fromWire(code: int) -> int:
    """Map an HTTP/3 code to the application's, or to 0 if it stands for none."""
    shifted = code - _FIRST
    ours = shifted - shifted // 0x1F
    return ours if 0 <= ours <= 0xFFFF_FFFF and toWire(ours) == code else 0
