"""
wsproto's frames, masked in C. Every private name of wsproto's that we use is here.

A client masks each byte that it sends, by XOR with a key of four bytes (RFC 6455, section 5.3).
wsproto undoes that in Python, which is slow, so we give it the routine of the websockets
package. Only our own objects change, so other users of wsproto in the process are not affected.
"""

from __future__ import annotations

from websockets.frames import Frame, Opcode
from wsproto.frame_protocol import FrameDecoder, FrameProtocol, XorMaskerSimple

try:
    from websockets.speedups import apply_mask
except ImportError:
    # websockets was built without its C extension.
    from websockets.utils import apply_mask


class _Unmasker:
    """Unmasks one frame's payload, a piece at a time."""

    def __init__(self, key: bytes) -> None:
        self._key = key

    def process(self, piece: bytearray) -> bytes:
        key = self._key
        # The next piece begins at the byte of the key where this one stops.
        stop = len(piece) % len(key)
        self._key = key[stop:] + key[:stop]
        return apply_mask(piece, key)


class _Decoder(FrameDecoder):
    """Replaces the masker that wsproto makes as it reads each masked frame's header."""

    def parse_header(self) -> bool:
        complete = super().parse_header()
        if complete and isinstance(self.masker, XorMaskerSimple):
            self.masker = _Unmasker(bytes(self.masker._masking_key))  # type: ignore[assignment]
        return complete


class FrameCodec(FrameProtocol):
    """Parses and makes one WebSocket's frames, with no I/O and no extensions."""

    def __init__(self, client: bool) -> None:
        super().__init__(client, [])
        self._frame_decoder = _Decoder(client)

    def binaryMessage(self, data: bytes) -> bytes:
        """One frame that holds C{data}. wsproto would copy that three times, and mask it slowly."""
        return Frame(Opcode.BINARY, data).serialize(mask=self.client)

    def breakCycles(self) -> None:
        """Stop parsing. wsproto keeps a generator, whose frame holds this object."""
        self._parse_more = iter(())  # type: ignore[assignment]
