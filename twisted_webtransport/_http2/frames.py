"""
The frame, error codes and events that h2 does not know.
"""

from __future__ import annotations

from dataclasses import dataclass

from h2.errors import ErrorCodes
from h2.events import Event
from h2.exceptions import FrameDataMissingError, ProtocolError
from hyperframe.exceptions import InvalidFrameError
from hyperframe.frame import ContinuationFrame, ExtensionFrame, Frame, HeadersFrame

from .._carrier.interface import Fields

WTHEADERS_STREAM_ERROR = 0xFB
PROHIBITED_WT_CONNECT_DATA = 0xFC
ERROR_NAMES = {0xFB: "WTHEADERS_STREAM_ERROR", 0xFC: "PROHIBITED_WT_CONNECT_DATA"}
# How a L{StreamFault}'s message begins if a header block is malformed.
BAD_HEADERS = "bad headers"


class WTHeadersFrame(HeadersFrame):
    """HEADERS, with the id of its session's CONNECT stream ahead of the header block."""

    type = 0xFB
    connectID = 0


def parseWTHeaders(unknown: ExtensionFrame) -> WTHeadersFrame:
    """Parse a frame that was read as an unknown extension, or raise a connection error."""
    if not unknown.stream_id:
        raise ProtocolError("WTHEADERS came on stream 0")
    frame = WTHeadersFrame(unknown.stream_id)
    frame.parse_flags(unknown.flag_byte)
    try:
        frame.parse_body(memoryview(unknown.body))
    except InvalidFrameError:
        raise FrameDataMissingError("WTHEADERS is too short for its flags") from None
    if len(frame.data) < 4:
        # Too much padding is a PROTOCOL_ERROR, and a frame that is too short a FRAME_SIZE_ERROR.
        fault = ProtocolError if frame.pad_length else FrameDataMissingError
        raise fault("WTHEADERS has no room for its Connect Stream ID")
    # The top bit is reserved.
    frame.connectID = int.from_bytes(frame.data[:4], "big") & 0x7FFF_FFFF
    frame.data = frame.data[4:]
    return frame


def buildWTHeaders(streamID: int, connectID: int, block: bytes, frameSize: int) -> list[Frame]:
    """Split a header block into a WTHEADERS frame and any CONTINUATION frames it needs."""
    payload = connectID.to_bytes(4, "big") + block
    frames: list[Frame] = [WTHeadersFrame(streamID, payload[:frameSize])]
    for start in range(frameSize, len(payload), frameSize):
        frames.append(ContinuationFrame(streamID, payload[start : start + frameSize]))
    frames[-1].flags.add("END_HEADERS")
    return frames


def errorName(code: int) -> str:
    try:
        return ErrorCodes(code).name
    except ValueError:
        return ERROR_NAMES.get(code, f"code {code:#x}")


class ConnectionFault(ProtocolError):
    """An error that ends the connection, with the code to send in GOAWAY."""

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
