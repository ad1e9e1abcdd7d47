"""
Frames and capsules, written from the RFCs and sharing no code with the product.
"""

import struct

DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, PUSH_PROMISE = range(6)
PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(6, 10)
WTHEADERS = 0xFB
END_STREAM = ACK = 0x1
END_HEADERS, PADDED, HAS_PRIORITY = 0x4, 0x8, 0x20
NO_ERROR, PROTOCOL_ERROR, INTERNAL_ERROR, FLOW_CONTROL_ERROR = range(4)
STREAM_CLOSED, FRAME_SIZE_ERROR, REFUSED_STREAM, CANCEL, COMPRESSION_ERROR = range(5, 10)
ENHANCE_YOUR_CALM = 0xB
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

DATAGRAM, CLOSE, DRAIN = 0x00, 0x2843, 0x78AE
(
    PADDING,
    RESET,
    STOP,
    S3B,
    S3C,
    MAX_DATA,
    MAX_STREAM_DATA,
    MAX_BIDI,
    MAX_UNI,
    DATA_BLOCKED,
    STREAM_BLOCKED,
    BIDI_BLOCKED,
    UNI_BLOCKED,
) = range(0x190B4D38, 0x190B4D45)

CREDIT = {0x2B61: 2**24, 0x2B62: 2**20, 0x2B63: 2**20, 0x2B64: 50, 0x2B65: 50, 0x2B66: 2**20}
# What a peer of each dialect says in SETTINGS.
SAYS = {
    "draft-05": {8: 1, 0x2B60: 1},
    "draft-14": {8: 1, 0x2B60: 1, **CREDIT},
    "draft-16": {8: 1, 0x2B67: 1, **CREDIT},
    "node": {8: 1, **{k: v for k, v in CREDIT.items() if k != 0x2B66}},
    "kinnear-00": {8: 1, 0xFB: 1},
}


def varint(value):
    for prefix, size in enumerate((1, 2, 4, 8)):
        if value < 1 << (8 * size - 2):
            return (value | prefix << (8 * size - 2)).to_bytes(size, "big")
    raise ValueError(value)


def splitVarint(data):
    size = 1 << (data[0] >> 6)
    if len(data) < size:
        raise IndexError
    return int.from_bytes(data[:size], "big") % (1 << (8 * size - 2)), data[size:]


def capsule(kind, *parts):
    """Integers become varints; bytes stay as they are."""
    body = b"".join(varint(each) if isinstance(each, int) else each for each in parts)
    return varint(kind) + varint(len(body)) + body


def close(code, reason=b""):
    return capsule(CLOSE, struct.pack("!L", code), reason)


def readCapsules(data):
    """The whole capsules in C{data}, as the arguments that C{capsule} takes."""
    found = []
    while data:
        try:
            kind, rest = splitVarint(data)
            size, rest = splitVarint(rest)
        except IndexError:
            break
        if len(rest) < size:
            break
        body, data = rest[:size], rest[size:]
        if kind in (DATAGRAM, CLOSE, PADDING):
            found.append((kind, body))
        elif kind in (S3B, S3C):
            found.append((kind, *splitVarint(body)))
        else:
            values = []
            while body:
                value, body = splitVarint(body)
                values.append(value)
            found.append((kind, *values))
    return found


def frame(kind, flags, streamID, payload=b""):
    return len(payload).to_bytes(3, "big") + struct.pack("!BBL", kind, flags, streamID) + payload


def settings(values):
    return frame(SETTINGS, 0, 0, b"".join(struct.pack("!HL", *each) for each in values.items()))


def u32(*values):
    return struct.pack(f"!{len(values)}L", *values)
