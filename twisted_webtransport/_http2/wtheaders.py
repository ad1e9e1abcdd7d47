"""
The carrier in which each WebTransport stream is an HTTP/2 stream.

This is draft-kinnear-webtransport-http2-00. Either end opens a stream with a WTHEADERS
frame that names the session's CONNECT stream, which itself carries no data.

The draft's sections 4.1 and 4.4 differ on a graceful close. We follow 4.4 and reset the
streams, though only once what was written has been sent.
"""

from __future__ import annotations

from h2.errors import ErrorCodes

from .._carrier.budget import STREAM_COST
from .._carrier.headers import TOO_LARGE, whatIsTooLarge
from .._carrier.interface import Fields, StreamCarrier, detach
from .._carrier.queues import Scheduler
from .._link.connect import State
from ..error import (
    LimitExceeded,
    ProtocolViolation,
    SessionAborted,
    SessionClosed,
    StreamError,
    StreamReset,
)
from .connect import ConnectChannel
from .connection import Connection
from .frames import PROHIBITED_WT_CONNECT_DATA
from .wtstream import WTStream

# The memory reserved for the session itself. Each stream is charged as it opens.
RESERVE = 4 * STREAM_COST


class _ProhibitedData(ProtocolViolation):
    pass


class WTHeadersConnectStream(ConnectChannel):
    """
    A WTHEADERS session. It admits and opens streams, and gives them turns to send.

    No stream outlives its session. Streams that come before the session starts are held,
    with up to C{maxEarlyBytes} of data between them.

    @ivar ready: The streams that are waiting for a turn to send.
    @ivar streams: The streams that are open in HTTP/2, or not yet released by the
        application.
    """

    def __init__(self, connection: Connection, streamID: int, authority: bytes) -> None:
        super().__init__(connection, streamID, RESERVE)
        self._earlyBytes = 0
        self._authority = authority
        self.ready: Scheduler[WTStream] = Scheduler()
        self.streams: dict[WTStream, None] = {}

    def resetCode(self, error: SessionAborted) -> int:
        prohibited = isinstance(error, _ProhibitedData)
        return PROHIBITED_WT_CONNECT_DATA if prohibited else super().resetCode(error)

    def describeLimits(self) -> str:
        theirs = self.connection.engine.remote_settings
        streams, window = theirs.max_concurrent_streams, theirs.initial_window_size
        return f"{streams} streams on the connection, {window} bytes a stream"

    # Receiving.

    def dataReceived(self, data: bytes, flowLength: int) -> None:
        if data:
            self.lost(_ProhibitedData("DATA came on the Connect Stream"))

    def checkCleanEnd(self) -> None:
        """Accept any end, as this stream has no data that could be cut short."""

    def streamRequested(self, streamID: int, fields: Fields) -> bool:
        connection = self.connection
        if self.state in (State.REQUESTED_AND_ENDED, State.PEER_ENDED, State.BOTH_ENDED):
            return False
        # HTTP/2's limit stops counting a stream that has ended, even if it is still unread.
        tooMany = len(self.streams) >= 2 * connection.maxConcurrent + connection.ownStreams
        # That limit also leaves out our own streams and their unsent data, so check the
        # budget too. A session with no streams may always have one.
        noMemory = bool(self.streams) and connection.budget.spare < connection.streamWindow
        if self.over:
            self.dataDiscarded()
            connection.remove(streamID, ErrorCodes.CANCEL)
        elif tooMany or noMemory or not connection.takesStreams:
            connection.remove(streamID, ErrorCodes.REFUSED_STREAM)
        else:
            stream = WTStream(self, streamID, fields)
            if self.started and self.listener is not None:
                stream.announce(self.listener)
        return True

    def countEarlyBytes(self, size: int) -> None:
        self._earlyBytes += size
        if self._earlyBytes > self.connection.limits.maxEarlyBytes:
            self.lost(LimitExceeded("maxEarlyBytes", "too much was sent before acceptance"))

    def feed(self, data: bytes) -> None:
        """Announce the streams that came early. Called only as the session starts, with no data."""
        for stream in list(self.streams):
            if stream.early is not None and self.listener is not None:
                stream.announce(self.listener)

    # Sending.

    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None:
        connection = self.connection
        if connection.peerGoingAway:
            raise StreamError("the peer has sent GOAWAY, so it takes no new HTTP/2 streams")
        if connection.engine.highest_outbound_stream_id >= 2**31 - 2:
            raise StreamError("the connection has used up its stream ids")
        request = [(b":method", b"GET"), (b":scheme", b"https"), (b":path", b"/")]
        # Leave out the fields that could make the request malformed in HTTP/2.
        own = [each for each in fields if each[0] not in (b"host", b"content-length")]
        request += [(b":authority", self._authority), *own]
        if why := whatIsTooLarge(request, connection.engine.remote_settings.max_header_list_size):
            error = StreamReset(TOO_LARGE)
            error.args = (f"{error}: {why}",)
            raise error
        if not connection.slots.take(self._slotFreed):
            return None
        stream = WTStream(self, connection.engine.openStream(), None)
        stream.sendHeaders(request)
        return stream

    def _slotFreed(self) -> None:
        if self.listener is not None:
            self.listener.streamsAvailable()

    def goingAway(self) -> None:
        # Wake whoever is waiting to open a stream, so that they fail now.
        self._slotFreed()
        super().goingAway()

    def schedule(self, stream: WTStream) -> None:
        self.ready.add(stream)
        self.connection.wake(self)

    def pump(self, room: int) -> None:
        ready, engine = self.ready, self.connection.engine
        while ready.waiting and room > 0 and engine.outbound_flow_control_window > 0:
            room -= ready.pop().send(ready.share(room))
        if ready.waiting:
            self.connection.wake(self)

    def sendClose(self, closed: SessionClosed | None) -> None:
        # End the CONNECT stream first, so that the peer takes the resets for a close, not errors.
        self.sendEnd()
        self.dropStreams()

    def dropStreams(self) -> None:
        streams, self.streams = self.streams, {}
        for stream in streams:
            stream.remove(ErrorCodes.CANCEL)
            detach(stream)
        self.connection.slots.leave(self._slotFreed)
