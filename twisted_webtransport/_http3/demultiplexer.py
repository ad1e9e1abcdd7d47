"""
Which of QUIC's streams and datagrams are WebTransport's, and whose.

aioquic's HTTP/3 layer sees only the rest: it would say nothing of a stream until
data came, and would drop what comes ahead of its session.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from .._carrier.varint import decode
from ..error import ProtocolViolation
from . import codes
from .closed import ClosedStreams
from .quic import (
    DatagramFrameReceived,
    DataReceived,
    QuicEvent,
    StopSendingReceived,
    StreamDataReceived,
    StreamReset,
)
from .stream import Stream

if TYPE_CHECKING:
    from .connection import Connection
    from .session import Session

_DATAGRAM_COST = 128
_LARGEST_QUARTER_STREAM_ID = (1 << 60) - 1


class StreamDemultiplexer:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._beginnings: dict[int, bytes] = {}
        self._plain: set[int] = set()
        self._earlyDatagrams: list[tuple[int, bytes]] = []
        self.streams: dict[int, Stream] = {}
        self._lastRequest = -1
        self.closedStreams = ClosedStreams(connection.quic)
        self._afterFrames: list[Callable[[], None]] | None = None

    def add(self, streamID: int, sessionID: int, **headers: int) -> Stream:
        flow, trace = self._connection.flow, self._connection.trace
        stream = Stream(flow, trace, self._forget, streamID, sessionID, **headers)
        self.streams[streamID] = stream
        return stream

    def _forget(self, streamID: int) -> None:
        self.streams.pop(streamID, None)

    def sawRequest(self, streamID: int) -> None:
        self._lastRequest = max(self._lastRequest, streamID)

    def dispatch(self, event: QuicEvent) -> None:
        connection = self._connection
        if isinstance(event, DatagramFrameReceived):
            self._datagram(event.data)
        elif isinstance(event, StreamDataReceived):
            if (stream := self.streams.get(event.stream_id)) is not None:
                stream.dataReceived(event.data, event.end_stream)
            elif event.stream_id in self._plain or event.stream_id % 2 != connection.client:
                self._plainData(event)
            else:
                self._begin(event)
        elif isinstance(event, (StreamReset, StopSendingReceived)):
            if (stream := self.streams.get(event.stream_id)) is None:
                self._plainEnd(event)
            elif isinstance(event, StreamReset):
                stream.resetReceived(event.error_code)
            else:
                stream.stopReceived(event.error_code)

    def _plainData(self, event: StreamDataReceived) -> None:
        connection = self._connection
        connection.quic.refillStreamWindow(event.stream_id, connection.limits.streamWindow)
        if event.end_stream:
            self._plain.discard(event.stream_id)
        if event.stream_id in self.closedStreams and self._session(event.stream_id) is None:
            frames = connection.http.handle_event(event)
            if any(isinstance(each, DataReceived) and each.data for each in frames):
                self.closedStreams.dataReceived(event.stream_id)
            return
        calls: list[Callable[[], None]] = []
        self._afterFrames = calls
        try:
            connection.httpEvent(event)
        finally:
            self._afterFrames = None
        for call in calls:
            call()

    def afterFrames(self, call: Callable[[], None]) -> None:
        """Call when the HTTP/3 frames that are being read, if any, have all been passed on."""
        if self._afterFrames is None:
            call()
        else:
            self._afterFrames.append(call)

    def _plainEnd(self, event: StreamReset | StopSendingReceived) -> None:
        connection, streamID = self._connection, event.stream_id
        if isinstance(event, StreamReset):
            unknown = streamID not in self._plain and self._session(streamID) is None
            self._plain.discard(streamID)
            self._beginnings.pop(streamID, None)
            if streamID % 4 == connection.client and (connection.client or unknown):
                # Its header was lost with it, and it keeps its place until we end it too.
                connection.quic.reset_stream(streamID, codes.REQUEST_CANCELLED)
        connection.httpEvent(event)

    def _begin(self, event: StreamDataReceived) -> None:
        connection, streamID = self._connection, event.stream_id
        event.data = data = self._beginnings.pop(streamID, b"") + event.data
        marker = codes.UNIDIRECTIONAL_STREAM if streamID & 2 else codes.BIDIRECTIONAL_STREAM
        sessionID = None
        try:
            kind, at = decode(data, 0)
            if kind == marker:
                sessionID, at = decode(data, at)
        except IndexError:
            if not event.end_stream:
                self._beginnings[streamID] = data
                return
        if sessionID is None:
            self._plain.add(streamID)
            self._plainData(event)
        elif sessionID % 4:
            error = ProtocolViolation(f"stream {streamID} names {sessionID}, which is no request")
            connection.fail(codes.ID_ERROR, error)
        else:
            stream = self.add(streamID, sessionID, theirHeader=at)
            if self._isOver(sessionID):
                stream.drop(codes.SESSION_GONE)
            elif (session := self._session(sessionID)) is not None and session.started:
                session.announce(stream)
            stream.dataReceived(data[at:], event.end_stream)

    def _session(self, streamID: int) -> Session | None:
        session = self._connection.session
        return session if session is not None and session.streamID == streamID else None

    def _isOver(self, sessionID: int) -> bool:
        session = self._session(sessionID)
        return sessionID <= self._lastRequest if session is None else session.over

    def _datagram(self, data: bytes) -> None:
        connection = self._connection
        try:
            quarter, at = decode(data, 0)
        except IndexError:
            connection.fail(codes.DATAGRAM_ERROR, ProtocolViolation("a datagram names no session"))
            return
        if quarter > _LARGEST_QUARTER_STREAM_ID:
            error = ProtocolViolation(f"a datagram names stream {4 * quarter}, which cannot exist")
            connection.fail(codes.DATAGRAM_ERROR, error)
            return
        cost = len(data) - at + _DATAGRAM_COST
        if (session := self._session(4 * quarter)) is not None and session.started:
            session.datagramCapsule(data[at:])
        elif not self._isOver(4 * quarter) and connection.flow.holdEarly(cost):
            self._earlyDatagrams.append((4 * quarter, data[at:]))

    # What comes ahead of its session.

    def takeDatagrams(self, sessionID: int) -> list[bytes]:
        held, self._earlyDatagrams = self._earlyDatagrams, []
        self._connection.flow.holdEarly(-sum(len(data) + _DATAGRAM_COST for _, data in held))
        return [data for owner, data in held if owner == sessionID]

    def of(self, sessionID: int) -> list[Stream]:
        return [each for each in self.streams.values() if each.sessionID == sessionID]

    def dropAll(self, sessionID: int) -> None:
        for stream in self.of(sessionID):
            stream.drop(codes.SESSION_GONE)
