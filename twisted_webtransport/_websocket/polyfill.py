"""
The polyfill's framing: one capsule in each message, with a type and no length.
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
    """Each of these whole capsules, as a message."""
    at = 0
    while at < len(data):
        _, typed = decode(data, at)
        size, body = decode(data, typed)
        yield data[at:typed] + data[body : body + size]
        at = body + size


class MessageReader:
    """Turns the pieces of messages into ordinary capsules. Stream data is never held."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._mostHeld = max(limits.maxDatagramSize, 4 + capsules.MAX_REASON) + _LONGEST_VARINT
        self._begin()

    def _begin(self) -> None:
        self._held = bytearray()
        self._size = 0
        # The type and the encoded id, once a stream's message has shown them.
        self._stream: tuple[int, bytes] | None = None
        self._skipping = False

    def read(self, data: bytes, last: bool) -> bytes:
        self._size += len(data)
        if self._size > self._limits.maxCapsuleSize:
            raise LimitExceeded("maxCapsuleSize", f"a message has over {self._size - 1} bytes")
        if self._stream is not None:
            made = self._streamData(self._stream, data, last)
        else:
            made = b"" if self._skipping else self._hold(data, last)
        if last:
            self._begin()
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
                opens = last and after == len(held) and kind == POLYFILL.dataCapsule
                if opens:
                    return capsules.streamHeader(kind, start[at:after], 0)
                return self._streamData(self._stream, bytes(held[after:]), last)
        except IndexError:
            if last:
                raise MalformedCapsule("a message ends within its type or stream id") from None
            return b""
        # What is too long for any small capsule is judged, or dropped, by its beginning.
        self._skipping = len(held) > self._mostHeld
        return capsules.capsule(kind, bytes(held[at:])) if last or self._skipping else b""

    def _streamData(self, stream: tuple[int, bytes], data: bytes, last: bool) -> bytes:
        kind, encodedID = stream
        made = data and capsules.streamHeader(POLYFILL.dataCapsule, encodedID, len(data)) + data
        if last and kind == POLYFILL.finCapsule:
            made += capsules.streamHeader(kind, encodedID, 0)
        return made
