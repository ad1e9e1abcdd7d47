"""
One readable line for each capsule.
"""

from __future__ import annotations

from collections.abc import Callable

from .._carrier.limits import Limits
from ..error import SessionAborted
from . import capsules
from .output import Output


def _preview(data: bytes) -> str:
    return repr(data[:32]) + ("..." if len(data) > 32 else "")


class CapsuleTracer(capsules.CapsuleHandler):
    """
    Writes a line for each capsule in one direction, with any bytes from the peer quoted.

    A tracer has a parser of its own, so that the session's parser needs no tracing code.
    """

    def __init__(
        self, write: Callable[[str], object], prefix: str, limits: Limits, output: Output
    ) -> None:
        self._write = write
        self._prefix = prefix
        self._output = output
        self._parser = capsules.CapsuleParser(self, limits)

    def feed(self, data: bytes) -> None:
        try:
            self._parser.feed(data)
        except SessionAborted as error:
            self._parser.stop()
            self._line(f"unreadable: {error}")

    def _line(self, text: str) -> None:
        self._write(f"{self._prefix} {text}")

    def streamCapsule(self, kind: int, streamID: int, size: int) -> None:
        fin = " FIN" if kind == self._output.dialect.finCapsule else ""
        self._line(f"WT_STREAM({kind & 0xFF:02X}) stream={streamID} bytes={size}{fin}")

    def datagramCapsule(self, payload: bytes) -> None:
        self._line(f"DATAGRAM bytes={len(payload)} {_preview(payload)}")

    def controlCapsule(self, kind: int, values: list[int]) -> None:
        name, fields = capsules.CONTROL[kind]
        self._line(" ".join([name, *(f"{f}={v}" for f, v in zip(fields, values, strict=False))]))

    def closeCapsule(self, code: int, reason: bytes) -> None:
        self._line(f"WT_CLOSE_SESSION code={code} reason={reason.decode(errors='replace')!r}")

    def skippedCapsule(self, kind: int, size: int) -> None:
        names = {capsules.PADDING: "PADDING", capsules.DATAGRAM: "DATAGRAM (too large)"}
        self._line(f"{names.get(kind, f'unknown({kind:#x})')} bytes={size}")
