"""
Capsules (RFC 9297): their types, their encoding and an incremental parser.
"""

from __future__ import annotations

from .._carrier.limits import Limits
from .._carrier.varint import decode, encode
from ..error import LimitExceeded, MalformedCapsule

DATAGRAM = 0x00
CLOSE_SESSION = 0x2843
DRAIN_SESSION = 0x78AE
# Our own stand-in for DRAIN_SESSION, which stalls the Node package. Node skips this type.
PRIVATE_DRAIN = 0x2D7A78AE
# Our own, for a pipe with no SETTINGS: the credit that every stream starts with.
FIRST_STREAM_DATA = 0x2D7A2B63
# Our own, for a page on a WebSocket: it asks how many of its bytes have arrived, and is told.
RECEIPT_REQUEST = 0x2D7A2B64
RECEIPT = 0x2D7A2B65
PADDING = 0x190B4D38
RESET_STREAM = 0x190B4D39
STOP_SENDING = 0x190B4D3A
# The two types of WT_STREAM. Which of them ends a stream (FIN) depends on the dialect.
STREAM_3B = 0x190B4D3B
STREAM_3C = 0x190B4D3C
MAX_DATA = 0x190B4D3D
MAX_STREAM_DATA = 0x190B4D3E
MAX_STREAMS_BIDI = 0x190B4D3F
MAX_STREAMS_UNI = 0x190B4D40
DATA_BLOCKED = 0x190B4D41
STREAM_DATA_BLOCKED = 0x190B4D42
STREAMS_BLOCKED_BIDI = 0x190B4D43
STREAMS_BLOCKED_UNI = 0x190B4D44

# The most bytes of text in WT_CLOSE_SESSION.
MAX_REASON = 1024

# Capsules made of integers: their names and their fields' names.
CONTROL = {
    DRAIN_SESSION: ("WT_DRAIN_SESSION", ()),
    PRIVATE_DRAIN: ("PRIVATE_DRAIN", ()),
    FIRST_STREAM_DATA: ("FIRST_STREAM_DATA", ("limit",)),
    RECEIPT_REQUEST: ("RECEIPT_REQUEST", ()),
    RECEIPT: ("RECEIPT", ("bytes", "milliseconds")),
    RESET_STREAM: ("WT_RESET_STREAM", ("stream", "code", "reliable-size")),
    STOP_SENDING: ("WT_STOP_SENDING", ("stream", "code")),
    MAX_DATA: ("WT_MAX_DATA", ("limit",)),
    MAX_STREAM_DATA: ("WT_MAX_STREAM_DATA", ("stream", "limit")),
    MAX_STREAMS_BIDI: ("WT_MAX_STREAMS_BIDI", ("limit",)),
    MAX_STREAMS_UNI: ("WT_MAX_STREAMS_UNI", ("limit",)),
    DATA_BLOCKED: ("WT_DATA_BLOCKED", ("limit",)),
    STREAM_DATA_BLOCKED: ("WT_STREAM_DATA_BLOCKED", ("stream", "limit")),
    STREAMS_BLOCKED_BIDI: ("WT_STREAMS_BLOCKED_BIDI", ("limit",)),
    STREAMS_BLOCKED_UNI: ("WT_STREAMS_BLOCKED_UNI", ("limit",)),
}

_STREAM_TYPES = {kind: encode(kind) for kind in (STREAM_3B, STREAM_3C)}
_STREAM_KINDS = {encoded: kind for kind, encoded in _STREAM_TYPES.items()}


def capsule(kind: int, body: bytes) -> bytes:
    return encode(kind) + encode(len(body)) + body


def controlCapsule(kind: int, *values: int) -> bytes:
    return capsule(kind, b"".join(map(encode, values)))


def closeCapsule(code: int, reason: str) -> bytes:
    return capsule(CLOSE_SESSION, code.to_bytes(4, "big") + reason.encode())


def streamHeader(kind: int, encodedID: bytes, size: int) -> bytes:
    """Encode the part of a WT_STREAM capsule that precedes C{size} bytes of data."""
    return _STREAM_TYPES[kind] + encode(len(encodedID) + size) + encodedID


class CapsuleHandler:
    """Receives what a L{CapsuleParser} finds. Each method does nothing by default."""

    def streamCapsule(self, kind: int, streamID: int, size: int) -> None:
        """A WT_STREAM begins. At least one call of C{streamData} follows."""

    def streamData(self, data: bytes, last: bool) -> None: ...

    def datagramCapsule(self, payload: bytes) -> None: ...

    def controlCapsule(self, kind: int, values: list[int]) -> None: ...

    def closeCapsule(self, code: int, reason: bytes) -> None: ...

    def skippedCapsule(self, kind: int, size: int) -> None:
        """Padding, an unknown type or an oversize datagram is passing by."""


class CapsuleParser:
    """
    Turns bytes, split anywhere, into calls on a L{CapsuleHandler}.

    Only headers, datagrams and small capsules are buffered until whole. Stream data is
    passed on as it arrives and the rest is skipped, so a large capsule takes no memory.

    @ivar ignoredData: Whether any bytes have come after C{stop}.
    """

    __slots__ = ("_delivering", "_handler", "_limits", "_partial", "_remaining", "ignoredData")

    def __init__(self, handler: CapsuleHandler, limits: Limits) -> None:
        self._handler: CapsuleHandler | None = handler
        self._limits = limits
        # The start of a capsule that cannot be handled until more of it arrives.
        self._partial = b""
        # The bytes still to come of a capsule that is passing through, and whether they
        # are stream data for the handler. If they are not, they are skipped.
        self._remaining = 0
        self._delivering = False
        self.ignoredData = False

    def checkCleanEnd(self) -> None:
        if self._partial or self._remaining:
            raise MalformedCapsule("the CONNECT stream ended within a capsule")

    def stop(self) -> None:
        """Ignore all that follows, even within the current C{feed}."""
        self._handler = None

    def redirect(self, handler: CapsuleHandler) -> None:
        """Give all that follows to another handler, even within the current C{feed}."""
        self._handler = handler

    def feed(self, data: bytes) -> None:
        if self._partial:
            data, self._partial = self._partial + data, b""
        at, end = 0, len(data)
        while at < end and (handler := self._handler) is not None:
            if self._remaining:
                start = at
                at = min(end, start + self._remaining)
                self._remaining -= at - start
                if self._delivering:
                    handler.streamData(data[start:at], not self._remaining)
            elif after := self._beginCapsule(handler, data, at):
                at = after
            else:
                self._partial = data[at:]
                return
        if at < end:
            self.ignoredData = True

    def _beginCapsule(self, handler: CapsuleHandler, data: bytes, at: int) -> int:
        """
        Parse the capsule at offset C{at}, or only its header if the body passes through.

        @return: The offset of the first byte not used, or 0 if more bytes are needed first.
        """
        try:
            # Nearly every capsule is a stream's, in its shortest encoding.
            if kind := _STREAM_KINDS.get(data[at : at + 4], 0):
                at += 4
            else:
                kind, at = decode(data, at)
            size, at = decode(data, at)
        except IndexError:
            return 0
        end = at + size
        if size > self._limits.maxCapsuleSize:
            raise LimitExceeded("maxCapsuleSize", f"the peer began a capsule of {size} bytes")
        if kind == DATAGRAM and size <= self._limits.maxDatagramSize:
            if end > len(data):
                return 0
            handler.datagramCapsule(data[at:end])
            return end
        if kind in _STREAM_TYPES:
            return self._beginStreamCapsule(handler, kind, data, at, end)
        if kind == CLOSE_SESSION:
            if not 4 <= size <= 4 + MAX_REASON:
                raise MalformedCapsule(
                    f"WT_CLOSE_SESSION has {size} bytes, not a code and a reason of at most 1024"
                )
            if end > len(data):
                return 0
            handler.closeCapsule(int.from_bytes(data[at : at + 4], "big"), data[at + 4 : end])
            return end
        if kind in CONTROL:
            name, names = CONTROL[kind]
            # A variable-length integer has at most 8 bytes.
            if size > 8 * len(names):
                raise MalformedCapsule(f"{name} has {size} bytes, more than its fields can fill")
            if end > len(data):
                return 0
            handler.controlCapsule(kind, _integers(kind, data[at:end]))
            return end
        self._remaining, self._delivering = size, False
        handler.skippedCapsule(kind, size)
        return at

    def _beginStreamCapsule(
        self, handler: CapsuleHandler, kind: int, data: bytes, at: int, end: int
    ) -> int:
        # The top two bits of the id's first byte give its length: 1, 2, 4 or 8 bytes.
        if at == end or (at < len(data) and at + (1 << (data[at] >> 6)) > end):
            raise MalformedCapsule("WT_STREAM is too short for its stream id")
        try:
            streamID, at = decode(data, at)
        except IndexError:
            return 0
        whole = end <= len(data)
        if not whole:
            self._remaining, self._delivering = end - at, True
        handler.streamCapsule(kind, streamID, end - at)
        # Read the handler afresh: the call above may have stopped or redirected the parser.
        if whole and self._handler is not None:
            self._handler.streamData(data[at:end], True)
        return end if whole else at


def _integers(kind: int, body: bytes) -> list[int]:
    name, names = CONTROL[kind]
    values, at = [], 0
    try:
        while at < len(body):
            value, at = decode(body, at)
            values.append(value)
    except IndexError:
        raise MalformedCapsule(f"{name} ends within a field") from None
    # Older dialects omit a reset's third field, Reliable Size. control.py checks the dialect.
    if len(values) != len(names) and not (kind == RESET_STREAM and len(values) == 2):
        raise MalformedCapsule(f"{name} has {len(values)} fields, not {len(names)}")
    return values
