"""
Sorting QUIC's streams and datagrams between WebTransport and HTTP/3.

A WebTransport stream begins with a marker and its session's id. We read that header ourselves,
and give the HTTP/3 layer only the other streams. That layer would say nothing of a stream until
data came, and would drop what arrives ahead of its session.

In a stream id, bit 0 is set if the server opened the stream, and bit 1 if the stream is
unidirectional. A session's id is that of its CONNECT stream, so it is a multiple of 4.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from .._carrier.varint import decode
from .._common.cycles import weakly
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

# The bytes charged for keeping an early datagram, on top of its payload.
_DATAGRAM_COST = 128
# A datagram begins with its session's id divided by 4, and a stream id has 62 bits.
_LARGEST_QUARTER_STREAM_ID = (1 << 60) - 1


class StreamDemultiplexer:
    """
    Routes each of a connection's events to a L{Stream}, the session or the HTTP/3 layer.

    Streams and datagrams that overtake their session are kept, up to C{maxEarlyBytes}. Those
    for a session that is over are refused.

    @ivar streams: The WebTransport streams, by id.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        # The first bytes of streams whose header is still incomplete.
        self._partialHeaders: dict[int, bytes] = {}
        # The peer's streams that proved to be HTTP/3's own.
        self._httpStreams: set[int] = set()
        self._earlyDatagrams: list[tuple[int, bytes]] = []
        self.streams: dict[int, Stream] = {}
        # The highest stream id on which a request has been seen.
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
            elif event.stream_id in self._httpStreams or event.stream_id % 2 != connection.client:
                # Our own streams that are not in self.streams are HTTP/3's too.
                self._httpData(event)
            else:
                self._classify(event)
        elif isinstance(event, (StreamReset, StopSendingReceived)):
            if (stream := self.streams.get(event.stream_id)) is None:
                self._httpEnd(event)
            elif isinstance(event, StreamReset):
                stream.resetReceived(event.error_code)
            else:
                stream.stopReceived(event.error_code)

    def _httpData(self, event: StreamDataReceived) -> None:
        connection = self._connection
        connection.quic.refillStreamWindow(event.stream_id, connection.limits.streamWindow)
        if event.end_stream:
            self._httpStreams.discard(event.stream_id)
        # The session has left after its close. The stream may still end, but carry no more data.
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
        """Run C{call} once the HTTP/3 frames now being read, if any, have all been passed on."""
        if self._afterFrames is None:
            call()
        else:
            self._afterFrames.append(call)

    def _httpEnd(self, event: StreamReset | StopSendingReceived) -> None:
        """Handle a reset or a stop on a stream that is not known to be WebTransport's."""
        connection, streamID = self._connection, event.stream_id
        if isinstance(event, StreamReset):
            unknown = streamID not in self._httpStreams and self._session(streamID) is None
            self._httpStreams.discard(streamID)
            self._partialHeaders.pop(streamID, None)
            # A bidirectional stream of the peer's that is no known request.
            if streamID % 4 == connection.client and (connection.client or unknown):
                # The stream's header was lost with the reset, so nobody else will end our half.
                # Until that ends, the stream counts against the peer's limit.
                connection.quic.reset_stream(streamID, codes.REQUEST_CANCELLED)
        connection.httpEvent(event)

    def _classify(self, event: StreamDataReceived) -> None:
        """Read the start of a peer's new stream, to learn whether it is WebTransport's."""
        connection, streamID = self._connection, event.stream_id
        event.data = data = self._partialHeaders.pop(streamID, b"") + event.data
        marker = codes.UNIDIRECTIONAL_STREAM if streamID & 2 else codes.BIDIRECTIONAL_STREAM
        sessionID = None
        try:
            kind, at = decode(data, 0)
            if kind == marker:
                sessionID, at = decode(data, at)
        except IndexError:
            if not event.end_stream:
                self._partialHeaders[streamID] = data
                return
        if sessionID is None:
            self._httpStreams.add(streamID)
            self._httpData(event)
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
        """Whether that session has ended or been refused, as against being live or yet to come."""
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
        elif not self._isOver(4 * quarter) and connection.flow.countEarly(cost):
            self._earlyDatagrams.append((4 * quarter, data[at:]))

    # What comes ahead of its session.

    def takeDatagrams(self, sessionID: int) -> list[bytes]:
        """Return the early datagrams of this session, and discard all others."""
        held, self._earlyDatagrams = self._earlyDatagrams, []
        self._connection.flow.countEarly(-sum(len(data) + _DATAGRAM_COST for _, data in held))
        return [data for owner, data in held if owner == sessionID]

    def streamsOf(self, sessionID: int) -> list[Stream]:
        return [each for each in self.streams.values() if each.sessionID == sessionID]

    def dropAll(self, sessionID: int) -> None:
        for stream in self.streamsOf(sessionID):
            stream.drop(codes.SESSION_GONE)

    def breakCycles(self) -> None:
        """Let go of the connection, which has closed, and of streams that the peer never ended."""
        self._connection = weakly(self._connection)
        self.streams.clear()
