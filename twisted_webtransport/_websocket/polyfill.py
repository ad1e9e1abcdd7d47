"""
The polyfill's framing: one capsule in each message, with a type and no length.

The polyfill is the browser half of the npm package @fails-components/webtransport. This
module translates between its messages and ordinary capsules.
"""

from __future__ import annotations

from collections.abc import Iterator

from .._capsules import capsules
from .._carrier.limits import Limits
from .._carrier.varint import decode
from ..error import LimitExceeded, MalformedCapsule
from .subprotocols import POLYFILL

_LONGEST_VARINT = 8


def messages(data: bytes) -> Iterator[bytes]:
    """Turn each of the whole capsules in C{data} into a message, by dropping its length."""
    at = 0
    while at < len(data):
        _, afterType = decode(data, at)
        size, body = decode(data, afterType)
        yield data[at:afterType] + data[body : body + size]
        at = body + size


class MessageReader:
    """
    Turns messages, which arrive in pieces, into ordinary capsules.

    A capsule begins with its length, but a message's length is known only at its end. So
    small messages are held until they are whole. Stream data is never held: each piece
    becomes a capsule of its own.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        # The longest message that is not stream data: a datagram, or a close with its 4-byte code
        # and its reason, after the type.
        self._mostHeld = max(limits.maxDatagramSize, 4 + capsules.MAX_REASON) + _LONGEST_VARINT
        self._beginMessage()

    def _beginMessage(self) -> None:
        self._held = bytearray()
        self._size = 0
        # The type and the encoded id, once a stream's message has shown them.
        self._stream: tuple[int, bytes] | None = None
        # Whether the rest of this message is to be dropped.
        self._skipping = False

    def read(self, data: bytes, last: bool) -> bytes:
        """
        Take a piece of a message, and give whatever capsules it yields. C{last} ends the
        message.
        """
        self._size += len(data)
        if self._size > self._limits.maxCapsuleSize:
            raise LimitExceeded("maxCapsuleSize", f"a message has over {self._size - 1} bytes")
        if self._stream is not None:
            made = self._streamData(self._stream, data, last)
        else:
            made = b"" if self._skipping else self._hold(data, last)
        if last:
            self._beginMessage()
        return made

    def _hold(self, data: bytes, last: bool) -> bytes:
        held = self._held
        held += data
        try:
            start = bytes(held[: 2 * _LONGEST_VARINT])
            kind, at = decode(start, 0)
            if kind in (POLYFILL.dataCapsule, POLYFILL.finCapsule):
                _, after = decode(start, at)
                self._stream = kind, start[at:after]
                onlyOpensStream = last and after == len(held) and kind == POLYFILL.dataCapsule
                if onlyOpensStream:
                    return capsules.streamHeader(kind, start[at:after], 0)
                return self._streamData(self._stream, bytes(held[after:]), last)
        except IndexError:
            # The type or the stream id has not all arrived.
            if last:
                raise MalformedCapsule("a message ends within its type or stream id") from None
            return b""
        # If the message is too long to hold, pass on its beginning for the capsule reader to
        # reject or drop, and skip the rest.
        self._skipping = len(held) > self._mostHeld
        return capsules.capsule(kind, bytes(held[at:])) if last or self._skipping else b""

    def _streamData(self, stream: tuple[int, bytes], data: bytes, last: bool) -> bytes:
        kind, encodedID = stream
        made = data and capsules.streamHeader(POLYFILL.dataCapsule, encodedID, len(data)) + data
        if last and kind == POLYFILL.finCapsule:
            made += capsules.streamHeader(kind, encodedID, 0)
        return made
