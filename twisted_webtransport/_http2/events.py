"""
What the engine reports, beyond h2's own events and errors.
"""

from __future__ import annotations

from dataclasses import dataclass

from h2.errors import ErrorCodes
from h2.events import Event
from h2.exceptions import ProtocolError

from .._common.carrier import Fields
from .frames import ERROR_NAMES


def errorName(code: int) -> str:
    try:
        return ErrorCodes(code).name
    except ValueError:
        return ERROR_NAMES.get(code, f"code {code:#x}")


class ConnectionFault(ProtocolError):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.error_code = code  # type: ignore[assignment]


@dataclass
class StreamFault(Event):
    """We have reset a stream, because the peer broke a rule on it."""

    stream_id: int
    message: str


@dataclass
class PlainData(Event):
    """The payloads of one or more DATA frames, none empty and none with a flag."""

    stream_id: int
    data: bytes


@dataclass
class StreamRequested(Event):
    """The peer has opened a stream with WTHEADERS."""

    stream_id: int
    connectID: int
    headers: Fields
