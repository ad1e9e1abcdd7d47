"""
The WTHEADERS frame, which hyperframe does not know.
"""

from __future__ import annotations

from h2.exceptions import FrameDataMissingError, ProtocolError
from hyperframe.exceptions import InvalidFrameError
from hyperframe.frame import ContinuationFrame, ExtensionFrame, Frame, HeadersFrame

WTHEADERS_STREAM_ERROR = 0xFB
PROHIBITED_WT_CONNECT_DATA = 0xFC
ERROR_NAMES = {0xFB: "WTHEADERS_STREAM_ERROR", 0xFC: "PROHIBITED_WT_CONNECT_DATA"}


class WTHeadersFrame(HeadersFrame):
    """HEADERS, with the id of a Connect Stream ahead of the header block."""

    type = 0xFB
    connectID = 0


def parseWTHeaders(unknown: ExtensionFrame) -> WTHeadersFrame:
    if not unknown.stream_id:
        raise ProtocolError("WTHEADERS came on stream 0")
    frame = WTHeadersFrame(unknown.stream_id)
    frame.parse_flags(unknown.flag_byte)
    try:
        frame.parse_body(memoryview(unknown.body))
    except InvalidFrameError:
        raise FrameDataMissingError("WTHEADERS is too short for its flags") from None
    if len(frame.data) < 4:
        fault = ProtocolError if frame.pad_length else FrameDataMissingError
        raise fault("WTHEADERS has no room for its Connect Stream ID")
    frame.connectID = int.from_bytes(frame.data[:4], "big") & 0x7FFF_FFFF
    frame.data = frame.data[4:]
    return frame


def buildWTHeaders(streamID: int, connectID: int, block: bytes, frameSize: int) -> list[Frame]:
    payload = connectID.to_bytes(4, "big") + block
    frames: list[Frame] = [WTHeadersFrame(streamID, payload[:frameSize])]
    for start in range(frameSize, len(payload), frameSize):
        frames.append(ContinuationFrame(streamID, payload[start : start + frameSize]))
    frames[-1].flags.add("END_HEADERS")
    return frames
