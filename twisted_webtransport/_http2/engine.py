"""
The h2 library, adapted for WebTransport. Every private name of h2's that we use is here.

h2 still keeps the state of streams, and hpack compresses headers. L{Engine} takes over
the reading and dispatch of frames, for the reasons below. It changes only our own
objects, so other users of h2 in the process are not affected.

 - hyperframe cuts setting ids to 8 bits, so we write SETTINGS ourselves.
 - hyperframe parses more extension frames with each release, which h2 cannot handle.
 - h2 takes any GOAWAY for the end of the connection.
 - h2 ends the connection for faults that concern one stream.
 - h2 calls repr() on each frame, and scans all streams for each new one.
 - h2 builds several objects for each DATA frame, which is most of a transfer's cost.
 - h2 has no header blocks in extension frames, nor streams that a server opens.
 - h2 and hpack spend several deques on each connection.
 - h2 keeps every unknown setting, and buffers a frame of any size.
 - hpack grows its table to whatever size the peer offers.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from h2.config import H2Configuration
from h2.connection import AllowedStreamIDs, ConnectionInputs, H2Connection
from h2.errors import ErrorCodes
from h2.events import ConnectionTerminated, Event, RequestReceived
from h2.exceptions import (
    FlowControlError,
    InvalidBodyLengthError,
    ProtocolError,
    StreamClosedError,
)
from h2.frame_buffer import FrameBuffer
from h2.settings import SettingCodes, Settings
from h2.stream import H2Stream, StreamClosedBy, StreamState
from hpack import Encoder, HPACKError, OversizedHeaderListError
from hyperframe.exceptions import InvalidPaddingError
from hyperframe.frame import (
    DataFrame,
    ExtensionFrame,
    Frame,
    GoAwayFrame,
    HeadersFrame,
    RstStreamFrame,
    SettingsFrame,
    WindowUpdateFrame,
)

from .._capsules import dialects
from .._carrier.interface import Fields
from .frames import (
    BAD_HEADERS,
    WTHEADERS_STREAM_ERROR,
    ConnectionFault,
    PlainData,
    StreamFault,
    StreamRequested,
    WTHeadersFrame,
    buildWTHeaders,
    parseWTHeaders,
)

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_STANDARD_SETTINGS = frozenset(SettingCodes)
_SETTING = struct.Struct("!HL")
# The 9 bytes that begin a frame: length (3) and type (1) as one word, flags (1), stream id (4).
_FRAME_HEADER = struct.Struct("!LBL")
# Three digits, other than 101 (Switching Protocols), which HTTP/2 does not have.
_STATUS = re.compile(rb"(?!101)[1-9]\d\d")
_SENDING = (StreamState.OPEN, StreamState.HALF_CLOSED_REMOTE)
# RFC 9113 defines the types up to this one. The rest are extensions.
_LAST_CORE_TYPE = 0x9

# h2's method for each class of frame, unbound so that all connections can share one table.
_RECEIVERS: dict[type, Any] = {
    kind: method.__func__  # type: ignore[attr-defined]
    for kind, method in H2Connection()._frame_dispatch_table.items()
}


_Pairs = tuple[tuple[int, int], ...]


@lru_cache
def _configuration(client: bool) -> H2Configuration:
    # Our callers check outgoing fields. h2 would raise halfway through encoding them, leaving our
    # HPACK table out of step with the peer's.
    return H2Configuration(client_side=client, validate_outbound_headers=False)


def _newSettings(client: bool, pairs: _Pairs) -> Settings:
    return Settings(client, {SettingCodes(k): v for k, v in pairs if k in _STANDARD_SETTINGS})


# Settings objects would be a sixth of an idle connection's memory, and most peers send the same
# values. So connections share the objects, and must replace them rather than change them.
_sharedSettings = lru_cache(_newSettings)


@lru_cache
def _sharedMapping(pairs: _Pairs) -> Mapping[int, int]:
    return dict(pairs)


class _TableEntries(list[tuple[bytes, bytes]]):
    """
    A list in place of hpack's deque, which is large even when empty.

    Inserting at the front is cheap enough, as a table has at most 128 entries.
    """

    __slots__ = ()

    def appendleft(self, entry: tuple[bytes, bytes]) -> None:
        self.insert(0, entry)


class _Encoder(Encoder):
    """
    An HPACK encoder whose table never grows, whatever size the peer offers.

    As the size only falls, the latest one is the only update that the peer needs.
    """

    @property
    def header_table_size(self) -> int:
        return self.header_table.maxsize

    @header_table_size.setter
    def header_table_size(self, value: int) -> None:
        if value < self.header_table.maxsize:
            self.header_table.maxsize = value
            self.table_size_changes = [value]


class _FrameReader(FrameBuffer):
    """Splits bytes into frames as h2 does, but limits header blocks and reads WTHEADERS."""

    # Whether we have advertised WTHEADERS. Until then it is an unknown frame like any other.
    wtheaders = False

    def __init__(self, server: bool, maxHeaderSize: int) -> None:
        super().__init__(server)
        self._maxHeaderSize = maxHeaderSize

    def __next__(self) -> Frame:
        data = self._data
        size = int.from_bytes(data[:3], "big")
        # Refuse an oversize frame from its length alone, before its body is buffered.
        self._validate_frame_length(size)
        if len(data) < 9 + size:
            raise StopIteration
        if data[3] > _LAST_CORE_TYPE:
            # A frame that only begins a header block gives None, so read on to the block's end.
            return self._update_header_buffer(self._takeExtension(size)) or next(self)
        self._fixUpFrame(data, size > 0)
        return super().__next__()

    def _takeExtension(self, size: int) -> Frame:
        """Take an extension frame. Only WTHEADERS is parsed, so faults in others are ignored."""
        word, flags, streamID = _FRAME_HEADER.unpack_from(self._data)
        body = bytes(self._data[9 : 9 + size])
        del self._data[: 9 + size]
        frame = ExtensionFrame(word & 0xFF, streamID & 0x7FFF_FFFF, flags, body)
        if self.wtheaders and frame.type == WTHeadersFrame.type:
            return parseWTHeaders(frame)
        return frame

    def _fixUpFrame(self, data: bytearray, hasBody: bool) -> None:
        """Correct or reject the next frame, in the cases that hyperframe gets wrong."""
        kind = data[3]
        if kind in (WindowUpdateFrame.type, GoAwayFrame.type) and hasBody:
            # hyperframe takes the reserved bit for part of the number.
            data[9] &= 0x7F
        elif kind == SettingsFrame.type and data[4] & 1 and hasBody:
            raise ConnectionFault(ErrorCodes.FRAME_SIZE_ERROR, "a SETTINGS ACK has a body")

    def _update_header_buffer(self, f: Frame | None) -> Frame | None:
        whole = super()._update_header_buffer(f)
        if whole is None and sum(len(x.data) for x in self._headers_buffer) > self._maxHeaderSize:
            raise _headersTooLarge(self._maxHeaderSize)
        return whole


def _headersTooLarge(limit: int) -> ConnectionFault:
    message = f"a header block is over {limit} bytes (--max-header-size)"
    return ConnectionFault(ErrorCodes.ENHANCE_YOUR_CALM, message)


class Engine(H2Connection):
    """
    The state of one HTTP/2 connection, with no I/O.

    Bytes go in through C{receive}, and frames are added to C{outgoing}. The sending
    methods do nothing for a stream that has closed. A stream's owner must call C{forget}
    when done with it, as nothing here scans for closed streams.

    @ivar peerSettings: The peer's settings that WebTransport cares about.
    """

    # How many closed streams are remembered, to judge the frames that come late for them.
    MAX_CLOSED_STREAMS = 1024

    def __init__(
        self, client: bool, settings: Mapping[int, int], window: int, outgoing: bytearray
    ) -> None:
        super().__init__(_configuration(client))
        # h2 adds to this in place. It would replace it in data_to_send, which we never call, and
        # on a GOAWAY, which we keep from it.
        self._data_to_send = outgoing
        self.local_settings = _sharedSettings(client, tuple(settings.items()))
        self.remote_settings = _sharedSettings(not client, ())
        self.encoder = _Encoder()
        for table in (self.encoder.header_table, self.decoder.header_table):
            table.dynamic_entries = _TableEntries()  # type: ignore[assignment]
        # _RECEIVERS takes its place.
        del self._frame_dispatch_table
        self.max_inbound_frame_size = self.local_settings.max_frame_size
        self.decoder.max_header_list_size = settings[SettingCodes.MAX_HEADER_LIST_SIZE]
        self.incoming_buffer = self._frames = _FrameReader(
            not client, self.decoder.max_header_list_size
        )
        self.incoming_buffer.max_frame_size = self.max_inbound_frame_size
        self.peerSettings = _sharedMapping(())
        # The Connect Stream of each stream that WTHEADERS opened.
        self._parents: dict[int, int] = {}
        self._settingsCame = False
        # The size to which the connection's receive window is restored.
        self._window = window
        if client:
            self._data_to_send += _PREFACE
        self.sendSettings(settings)
        self.acknowledgeData(self._window / 2)

    # Receiving.

    def receive(self, data: bytes) -> Iterator[Event]:
        """
        Yield the events in C{data}, keeping any incomplete frame for the next call.

        Each frame is read only when the last one's events have been handled, so that
        handlers see the state that their events describe.

        @raise ProtocolError: For a connection error. The caller must send the GOAWAY.
        """
        frames = self._frames
        frames.add_data(data)
        try:
            # Three bytes are enough to check a frame's length.
            while len(frames._data) >= 3:
                if (plain := self._receivePlainData()) is not None:
                    yield plain
                elif (frame := next(frames, None)) is not None:
                    yield from self._receiveFrame(frame)
                else:
                    break
        except InvalidPaddingError:
            raise ProtocolError("a frame's padding is longer than the frame") from None

    def _receivePlainData(self) -> PlainData | None:
        """
        Take a run of one stream's DATA frames as a single event, without h2's objects.

        This fast path is only for frames that change nothing but the windows. It leaves any
        frame that has a flag or could be at fault, and returns C{None} if it takes none.
        """
        buffer = self._frames._data
        buffered = len(buffer)
        if buffered <= 9 or buffer[3] != DataFrame.type or self._frames._headers_buffer:
            return None
        streamID = int.from_bytes(buffer[5:9], "big")
        stream = self.streams.get(streamID)
        if stream is None or stream._expected_content_length is not None:
            return None
        machine = stream.state_machine
        if machine.state is not StreamState.OPEN or not machine.headers_received:
            return None
        own, shared = stream._inbound_window_manager, self._inbound_flow_control_window_manager
        room = min(own.current_window_size, shared.current_window_size)
        payloads, at = [], 0
        while at + 9 < buffered:
            word, flags, owner = _FRAME_HEADER.unpack_from(buffer, at)
            size, kind = word >> 8, word & 0xFF
            end = at + 9 + size
            if kind != DataFrame.type or flags or owner != streamID or end > buffered:
                break
            if not 0 < size <= room or size > self.max_inbound_frame_size:
                break
            payloads.append(slice(at + 9, end))
            at = end
            room -= size
        if not at:
            return None
        # Through a view, so that the payloads are copied only once.
        data = b"".join(map(memoryview(buffer).__getitem__, payloads))
        del buffer[:at]
        own.current_window_size -= len(data)
        shared.current_window_size -= len(data)
        self.acknowledgeData(self._window / 2)
        return PlainData(streamID, data)

    def _receiveFrame(self, frame: Frame) -> list[Event]:
        if isinstance(frame, SettingsFrame) and "ACK" not in frame.flags:
            return self._receiveSettings(frame)
        elif not self._settingsCame:
            raise ProtocolError("the first frame is not SETTINGS")
        elif isinstance(frame, DataFrame):
            return self._receiveData(frame)
        elif isinstance(frame, HeadersFrame):
            return self._receiveHeaders(frame)
        elif isinstance(frame, GoAwayFrame):
            # Kept from h2, which would close the connection even for a graceful GOAWAY.
            event = ConnectionTerminated()
            event.error_code, event.last_stream_id = frame.error_code, frame.last_stream_id
            event.additional_data = frame.additional_data
            return [event]
        elif isinstance(frame, RstStreamFrame) and self._isIdle(frame.stream_id):
            raise ProtocolError(f"RST_STREAM came for idle stream {frame.stream_id}")
        return self._leaveToH2(frame)

    def _leaveToH2(self, frame: Frame) -> list[Event]:
        try:
            frames, events = _RECEIVERS[type(frame)](self, frame)
        except StreamClosedError as error:
            raise ProtocolError(f"an unexpected frame came for stream {error.stream_id}") from None
        self._prepare_for_sending(frames)
        return events  # type: ignore[no-any-return]

    def _receiveSettings(self, frame: SettingsFrame) -> list[Event]:
        self._noteSettings(frame)
        peerIsClient = not self.config.client_side
        # h2 changes the settings in place, so give it a copy and share the result afterwards.
        self.remote_settings = _newSettings(peerIsClient, tuple(self.remote_settings.items()))
        events = self._leaveToH2(frame)
        self.remote_settings = _sharedSettings(peerIsClient, tuple(self.remote_settings.items()))
        return events

    def _noteSettings(self, frame: SettingsFrame) -> None:
        """Check and keep WebTransport's settings, and leave only standard ones in the frame."""
        self._settingsCame = True
        if self.config.client_side and frame.settings.get(SettingCodes.ENABLE_PUSH):
            # A server may not enable push, but h2 4.3 does not check.
            raise ProtocolError("the server turned push on")
        switches = [dialects.ENABLE_CONNECT]
        if self._frames.wtheaders:
            switches.append(dialects.ENABLE_WTHEADERS)
        for setting in switches:
            if frame.settings.get(setting, 0) > 1:
                raise ProtocolError(f"setting {setting:#x} is neither 0 nor 1")
            if self.peerSettings.get(setting) == 1 and frame.settings.get(setting) == 0:
                raise ProtocolError(f"setting {setting:#x} went from 1 back to 0")
        news = {k: v for k, v in frame.settings.items() if k in dialects.SETTINGS}
        self.peerSettings = _sharedMapping(tuple({**self.peerSettings, **news}.items()))
        frame.settings = {k: v for k, v in frame.settings.items() if k in _STANDARD_SETTINGS}

    def _isIdle(self, streamID: int) -> bool:
        """Whether a stream is idle in HTTP/2's sense: its id has not been reached yet."""
        if self._stream_id_is_outbound(streamID):
            return streamID > self.highest_outbound_stream_id
        return streamID > self.highest_inbound_stream_id

    def peerHasEnded(self, streamID: int) -> bool:
        return self.streams[streamID].state_machine.state is StreamState.HALF_CLOSED_REMOTE

    def mayHaveReset(self, streamID: int) -> bool:
        """Whether we may have reset this stream, so that late frames for it are no fault."""
        closedBy = self._stream_closed_by(streamID)
        if closedBy is None and streamID and streamID not in self.streams:
            # Once old streams are being forgotten, any of them may be one that we reset.
            historyFull = len(self._closed_streams) >= self.MAX_CLOSED_STREAMS
            return historyFull and not self._isIdle(streamID)
        return closedBy is StreamClosedBy.SEND_RST_STREAM

    def _frameOnClosedStream(self, streamID: int, name: str) -> list[Event]:
        """Ignore the frame, reset the stream or fail the connection, by how the stream closed."""
        if self.mayHaveReset(streamID):
            return []
        closedBy = self._stream_closed_by(streamID)
        if closedBy is StreamClosedBy.RECV_RST_STREAM or (closedBy is None and name == "DATA"):
            return self._streamError(
                streamID, ErrorCodes.STREAM_CLOSED, f"{name} on a closed stream"
            )
        code = ErrorCodes.PROTOCOL_ERROR if closedBy is None else ErrorCodes.STREAM_CLOSED
        raise ConnectionFault(code, f"{name} came for closed stream {streamID}")

    def _streamError(self, streamID: int, code: int, message: str) -> list[Event]:
        """Reset a stream on which the peer broke a rule, and return the event that says so."""
        self._sendReset(streamID, code)
        return [StreamFault(streamID, message)]

    def _receiveData(self, frame: DataFrame) -> list[Event]:
        streamID, size = frame.stream_id, frame.flow_controlled_length
        self._inbound_flow_control_window_manager.window_consumed(size)
        self.acknowledgeData(self._window / 2)
        stream = self.streams.get(streamID)
        if stream is None:
            if self._isIdle(streamID):
                raise ProtocolError(f"DATA came for idle stream {streamID}")
            return self._frameOnClosedStream(streamID, "DATA")
        try:
            return stream.receive_data(frame.data, "END_STREAM" in frame.flags, size)[1]
        except StreamClosedError:
            return self._streamError(
                streamID, ErrorCodes.STREAM_CLOSED, "DATA came after END_STREAM"
            )
        except FlowControlError:
            return self._streamError(
                streamID, ErrorCodes.FLOW_CONTROL_ERROR, "DATA is over the window"
            )
        except InvalidBodyLengthError:
            return self._streamError(
                streamID, ErrorCodes.PROTOCOL_ERROR, "DATA belies content-length"
            )
        except ProtocolError as error:
            return self._streamError(streamID, ErrorCodes.PROTOCOL_ERROR, str(error))

    def acknowledgeData(self, threshold: float) -> bool:
        """
        Restore the connection's window if C{threshold} bytes of it are used, and say if so.

        This waits for no reader, or one unread stream would stall all the others. The
        credit of each stream or session is what limits buffering.
        """
        used = self._window - self._inbound_flow_control_window_manager.current_window_size
        if used < threshold:
            return False
        self.increment_flow_control_window(used)
        return True

    def _decode(self, block: bytes) -> Any:
        try:
            return self.decoder.decode(block, raw=True)
        except OversizedHeaderListError:
            raise _headersTooLarge(self.decoder.max_header_list_size) from None
        except (HPACKError, IndexError, TypeError, ValueError):
            raise ConnectionFault(ErrorCodes.COMPRESSION_ERROR, "invalid HPACK") from None

    def _receiveHeaders(self, frame: HeadersFrame) -> list[Event]:
        streamID = frame.stream_id
        # Decode even a block that will be refused, to keep the HPACK table in step.
        fields = self._decode(frame.data)
        stream = self.streams.get(streamID)
        parent = frame.connectID if isinstance(frame, WTHeadersFrame) else None
        if stream is None:
            if not self._isIdle(streamID):
                return self._frameOnClosedStream(streamID, "HEADERS")
            if self.config.client_side and parent is None:
                raise ProtocolError(f"the server opened stream {streamID} with HEADERS")
            self.state_machine.process_input(ConnectionInputs.RECV_HEADERS)
            stream = self._begin_new_stream(streamID, AllowedStreamIDs(not self.config.client_side))
            if parent is not None:
                self._parents[streamID] = parent
        elif parent != self._parents.get(streamID):
            if parent is None:
                return self._streamError(
                    streamID, ErrorCodes.PROTOCOL_ERROR, "HEADERS, not WTHEADERS"
                )
            message = f"stream {streamID} does not belong to Connect Stream {parent}"
            raise ConnectionFault(WTHEADERS_STREAM_ERROR, message)
        events = self._deliverHeaders(stream, frame, fields)
        if parent is not None and isinstance(events[0], RequestReceived):
            events[0] = StreamRequested(streamID, parent, list(events[0].headers))
        return events

    def _deliverHeaders(self, stream: H2Stream, frame: HeadersFrame, fields: Any) -> list[Event]:
        streamID, ends = frame.stream_id, "END_STREAM" in frame.flags
        expected = stream._expected_content_length
        try:
            if "PRIORITY" in frame.flags and frame.depends_on == streamID:
                raise ProtocolError("the stream depends on itself")
            if any(name == b":status" and not _STATUS.fullmatch(x) for name, x in fields):
                raise ProtocolError(":status is not a status of HTTP/2")
            events = stream.receive_headers(fields, ends, None)[1]
            # Responses are left out: one to HEAD, or a 304, states a length but has no body.
            if expected is None and not stream.state_machine.client:
                expected = stream._expected_content_length
            if ends and expected not in (None, stream._actual_content_length):
                raise ProtocolError("the body's length belies content-length")
        except StreamClosedError:
            return self._streamError(
                streamID, ErrorCodes.STREAM_CLOSED, "HEADERS came after END_STREAM"
            )
        except (ProtocolError, IndexError) as error:
            message = f"{BAD_HEADERS}: {error!s:.200}"
            return self._streamError(streamID, ErrorCodes.PROTOCOL_ERROR, message)
        return events

    # Sending.

    def sendSettings(self, settings: Mapping[int, int]) -> None:
        if dialects.ENABLE_WTHEADERS in settings:
            self._frames.wtheaders = True
        body = b"".join(_SETTING.pack(*each) for each in settings.items())
        # The frame's header: its length, type 4 (SETTINGS), no flags and stream 0.
        self._data_to_send += len(body).to_bytes(3, "big") + b"\x04\0\0\0\0\0" + body

    def sendGoAway(self, lastStreamID: int, code: int, message: str = "") -> None:
        debug = message.encode(errors="replace")[:256]
        self._prepare_for_sending([GoAwayFrame(0, lastStreamID, code, debug)])

    def _unclosedStream(self, streamID: int) -> H2Stream | None:
        stream = self.streams.get(streamID)
        return None if stream is None or stream.closed else stream

    def openStream(self) -> int:
        self.state_machine.process_input(ConnectionInputs.SEND_HEADERS)
        streamID = self.get_next_available_stream_id()
        self._begin_new_stream(streamID, AllowedStreamIDs(self.config.client_side))
        return streamID

    def sendHeaders(self, streamID: int, fields: Fields, end: bool = False) -> None:
        if stream := self._unclosedStream(streamID):
            self._prepare_for_sending(list(stream.send_headers(fields, self.encoder, end)))

    def sendWTHeaders(self, streamID: int, connectID: int, fields: Fields) -> None:
        if stream := self._unclosedStream(streamID):
            self._parents[streamID] = connectID
            block = b"".join(each.data for each in stream.send_headers(fields, self.encoder))
            size = self.max_outbound_frame_size
            self._prepare_for_sending(buildWTHeaders(streamID, connectID, block, size))

    def sendWindow(self, streamID: int) -> int:
        stream = self.streams[streamID]
        return min(self.outbound_flow_control_window, stream.outbound_flow_control_window)

    def sendData(self, streamID: int, data: bytes) -> None:
        """Send C{data}, which must fit C{sendWindow}, in as many frames as it takes."""
        stream = self.streams.get(streamID)
        if not data or stream is None or stream.state_machine.state not in _SENDING:
            return
        size, step = len(data), self.max_outbound_frame_size
        stream.outbound_flow_control_window -= size
        self.outbound_flow_control_window -= size
        if stream.outbound_flow_control_window < 0 or self.outbound_flow_control_window < 0:
            raise FlowControlError(f"{size} bytes are over the window of stream {streamID}")
        # The type of DATA is 0, so a header's first word is the length alone.
        if size <= step:
            self._data_to_send += _FRAME_HEADER.pack(size << 8, 0, streamID) + data
            return
        view = memoryview(data)
        for start in range(0, size, step):
            piece = view[start : start + step]
            self._data_to_send += _FRAME_HEADER.pack(len(piece) << 8, 0, streamID)
            self._data_to_send += piece

    def sendEnd(self, streamID: int) -> None:
        if self._unclosedStream(streamID):
            self.end_stream(streamID)

    def widen(self, streamID: int, increment: int) -> None:
        """Grant the peer C{increment} more bytes on a stream."""
        if increment > 0 and self._unclosedStream(streamID):
            self.increment_flow_control_window(increment, streamID)

    def restoreWindow(self, streamID: int, size: int) -> None:
        """Restore a stream's window to C{size} once half of that is gone."""
        if (stream := self.streams.get(streamID)) is not None:
            window = stream._inbound_window_manager.current_window_size
            if 2 * window <= size:
                self.widen(streamID, size - window)

    def _sendReset(self, streamID: int, code: int) -> None:
        self._prepare_for_sending([RstStreamFrame(streamID, code)])
        self.streams.pop(streamID, None)
        self._parents.pop(streamID, None)
        self._closed_streams[streamID] = StreamClosedBy.SEND_RST_STREAM

    def forget(self, streamID: int, code: int) -> None:
        """Drop a stream's state, resetting it with C{code} unless it closed."""
        if self._unclosedStream(streamID):
            self._sendReset(streamID, code)
        elif (stream := self.streams.pop(streamID, None)) is not None:
            self._parents.pop(streamID, None)
            self._closed_streams[streamID] = stream.closed_by
