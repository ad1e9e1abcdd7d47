"""
The QUIC connection: aioquic's, with its streams and credit mended by way of its private names.

Left to itself, aioquic:

 - grants credit for bytes and streams as they arrive, read or not;
 - delays MAX_STREAMS until the peer is running out of streams;
 - queues any amount to send, and does not say how much is queued;
 - sends every waiting datagram before any stream's data;
 - reports a peer's close only some time later;
 - makes an event for each packet's share of a stream;
 - reads padding, which fills most of a handshake's packets, one byte at a time.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from functools import cached_property

from aioquic.buffer import Buffer  # type: ignore[attr-defined]
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import NetworkAddress, QuicReceiveContext
from aioquic.quic.crypto import CryptoPair
from aioquic.quic.events import ConnectionTerminated, QuicEvent, StreamDataReceived
from aioquic.quic.packet import QuicErrorCode, QuicFrameType
from aioquic.quic.packet_builder import QuicPacketBuilder, QuicPacketBuilderStop
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.quic.stream import QuicStream

from ..._common.cycles import doNothing
from .acks import Acknowledgements
from .handshake import WebTransportH3
from .idle import IdleStreams
from .interface import HTTP3
from .path import Path
from .runs.receiving import ReceivedRuns
from .runs.sending import RunSender

# How many bytes datagrams may get ahead of streams, or fall behind.
_MOST_LEAD = 4096


def _creditForClose(firstCredit: int) -> int:
    """
    The bytes of credit that our streams leave unused, so that a close can still be sent to a
    peer who reads nothing. We grant as much on top of our own window. A tiny window cannot
    spare any.
    """
    return 2048 if firstCredit >= 32768 else 0


class _PinnedStream(QuicStream):
    """A stream that never looks finished, so aioquic does not let the peer replace it."""

    @property
    def is_finished(self) -> bool:
        return False


class Engine(Path, RunSender, Acknowledgements, IdleStreams, ReceivedRuns):
    """
    Our implementation of L{Quic}, which describes the public methods and what they keep true.

    Each base class mends one part of aioquic. A call of C{datagrams_to_send} passes through
    this class, L{Path}, L{KeyUpdates}, L{RunSender} and L{Acknowledgements} to aioquic. That
    builds packets by calling the C{_write} methods that these classes and L{IdleStreams} override.
    A packet that arrives goes to L{ReceivedRuns} first, and from there to aioquic.

    @ivar usesRuns: Whether packets are handled in runs. Tests turn it off, to compare the results
        with those of aioquic's own path.
    """

    usesRuns = True

    def __init__(
        self,
        configuration: QuicConfiguration,
        maxStreams: int,
        originalID: bytes | None = None,
        retryID: bytes | None = None,
    ) -> None:
        super().__init__(
            configuration=configuration,
            original_destination_connection_id=originalID,
            retry_source_connection_id=retryID,
        )
        # Allow for the peer's streams that are not the application's: a client's CONNECT
        # stream, and HTTP/3's control stream and two QPACK streams.
        bidi, uni = self._local_max_streams_bidi, self._local_max_streams_uni
        connectStreams = 0 if configuration.is_client else 1
        bidi.value = bidi.sent = maxStreams + connectStreams
        uni.value = uni.sent = maxStreams + 3
        self._extraCredit = _creditForClose(configuration.max_data)
        credit = self._local_max_data
        credit.value = credit.sent = configuration.max_data + self._extraCredit
        # With no window, aioquic never raises MAX_DATA by itself.
        self._local_max_data_window = 0
        # How many more bytes datagrams have sent than streams. Whichever is behind goes next.
        self._datagramLead = 0
        self._streamsHadTurn = False

    # The connection.

    def startHTTP3(self) -> HTTP3:
        return WebTransportH3(self, enable_webtransport=True)

    def _initialize(self, peer_cid: bytes) -> None:
        super()._initialize(peer_cid)
        # aioquic gives a handshake a fixed 10 s. Limits.handshakeTimeout takes its place.
        self._handshake_deadline = None

    def refuse(self, reason: str) -> None:
        # Naming a frame type makes this a close of QUIC's, and not of the application's.
        self.close(QuicErrorCode.CONNECTION_REFUSED, QuicFrameType.PADDING, reason)

    def breakCycles(self) -> None:
        # All that is dropped here holds methods of this engine, or of one of its streams.
        self._QuicConnection__frame_handlers.clear()  # type: ignore[attr-defined]
        self.sendWarningsTo(doNothing)
        self._loss._send_probe = doNothing
        for space in self._loss.spaces:
            space.sent_packets.clear()
        self._cryptos = dict.fromkeys(self._cryptos, CryptoPair())
        self._cryptos_initial.clear()
        vars(self).pop("tls", None)

    @property
    def isClient(self) -> bool:
        return self.configuration.is_client

    @property
    def closeEvent(self) -> ConnectionTerminated | None:
        return self._close_event

    @property
    def acknowledgements(self) -> int:
        return self._loss.acknowledgements

    @property
    def roundTrip(self) -> float:
        return self._loss._rtt_smoothed

    @property
    def idleTimeout(self) -> float:
        return self._idle_timeout()

    @property
    def unacknowledgedPackets(self) -> int:
        spaces = self._loss.spaces
        if self._handshake_confirmed:
            # The handshake's two spaces have been discarded.
            return len(spaces[-1].sent_packets)
        return sum(len(space.sent_packets) for space in spaces)

    def describeLimits(self) -> str:
        return (
            f"{self._remote_max_streams_bidi} bidirectional and {self._remote_max_streams_uni} "
            f"unidirectional QUIC streams, {self._remote_max_stream_data_bidi_remote} bytes a "
            f"stream, {self._remote_max_data} in all"
        )

    # Receiving.

    def receive(
        self, packets: Sequence[tuple[bytes, NetworkAddress]], now: float, streams: Container[int]
    ) -> tuple[int, bool]:
        events, before = self._events, len(self._events)
        count = self.receivePackets(packets, now)
        for index in range(before, len(events)):
            event = events[index]
            if not isinstance(event, StreamDataReceived) or event.stream_id not in streams:
                return count, True
        return count, self._close_event is not None

    def _handle_padding_frame(
        self, context: QuicReceiveContext, frame_type: int, buf: Buffer
    ) -> None:
        afterPadding = buf.data_slice(buf.tell(), buf.capacity).lstrip(b"\0")
        buf.seek(buf.capacity - len(afterPadding))

    def next_event(self) -> QuicEvent | None:
        self.finishReceivedRun()
        events = self._events
        first = events.popleft() if events else None
        if isinstance(first, StreamDataReceived):
            chunks = [first.data]
            while events:
                event = events[0]
                if not isinstance(event, StreamDataReceived) or event.stream_id != first.stream_id:
                    break
                events.popleft()
                chunks.append(event.data)
                first.end_stream = event.end_stream
            first.data = b"".join(chunks)
        return first

    @property
    def hasUnreportedData(self) -> bool:
        return any(isinstance(each, StreamDataReceived) for each in self._events)

    @property
    def bytesReceivedAndDelivered(self) -> tuple[int, int]:
        return self._local_max_data.used, self._local_max_data_consumed

    def setMaxData(self, limit: int) -> None:
        self._local_max_data.value = limit + self._extraCredit

    def raiseMaxStreamData(self, streamID: int, limit: int) -> None:
        if (stream := self._streams.get(streamID)) is not None:
            stream.max_stream_data_local_window = 0
            stream.max_stream_data_local = max(limit, stream.max_stream_data_local)
            self.activate(stream)

    def refillStreamWindow(self, streamID: int, window: int) -> None:
        if (stream := self._streams.get(streamID)) is not None:
            offset = stream.receiver.starting_offset()
            due = 2 * (stream.max_stream_data_local - offset) <= window
            self.raiseMaxStreamData(streamID, offset + window if due else 0)

    def _write_connection_limits(self, builder: QuicPacketBuilder, space: QuicPacketSpace) -> None:
        due = self._local_max_data.value != self._local_max_data.sent
        for limit in (self._local_max_streams_bidi, self._local_max_streams_uni):
            if limit.value != limit.sent:
                # Zero `sent`, as after a loss, so that aioquic sends MAX_STREAMS now.
                limit.sent = 0
                due = True
        if due:
            super()._write_connection_limits(builder, space)

    def datagrams_to_send(self, now: float) -> list[tuple[bytes, NetworkAddress]]:
        packets = super().datagrams_to_send(now)
        # aioquic notices finished streams only after it has written a packet's limits, so the new
        # MAX_STREAMS needs a second pass. So do datagrams that gave way to streams.
        bidi, uni = self._local_max_streams_bidi, self._local_max_streams_uni
        if bidi.value != bidi.sent or uni.value != uni.sent or self._datagrams_pending:
            # Datagrams may have whatever room the streams have left.
            self._streamsHadTurn = True
            packets += super().datagrams_to_send(now)
            self._streamsHadTurn = False
        return packets

    def skipSendDelays(self, now: float) -> None:
        due = now + self._ack_delay if self.hasUnreportedData else now
        self._loss._pacer.bucket_time = self._loss._pacer.bucket_max
        for space in self._loss.spaces:
            if space.ack_at is not None:
                space.ack_at = due

    def isReceiving(self, streamID: int) -> bool:
        stream = self._streams.get(streamID)
        return stream is not None and not stream.receiver.is_finished

    def setPinned(self, streamID: int, pinned: bool) -> None:
        if (stream := self._streams.get(streamID)) is not None:
            # aioquic makes the streams itself, so we can only change an existing one's class.
            stream.__class__ = _PinnedStream if pinned else QuicStream
            self.activate(stream)

    # Sending.

    def canOpen(self, unidirectional: bool) -> bool:
        most = self._remote_max_streams_uni if unidirectional else self._remote_max_streams_bidi
        return self.get_next_available_stream_id(unidirectional) // 4 < most

    def sendCredit(self, streamID: int) -> int:
        stream = self._streams[streamID]
        return stream.max_stream_data_remote - stream.sender._buffer_stop

    def resetCode(self, streamID: int) -> int | None:
        stream = self._streams.get(streamID)
        return None if stream is None else stream.sender._reset_error_code

    def resetAfterHeader(self, streamID: int, code: int, headerSize: int) -> None:
        if headerSize and self._remote_reset_stream_at and self.resetCode(streamID) is None:
            self.reset_stream_at(streamID, code, headerSize)
        else:
            self.reset_stream(streamID, code)

    def abortStream(self, streamID: int, code: int) -> None:
        if self.isReceiving(streamID):
            self.stop_stream(streamID, code)
        if not self.isAcknowledged(streamID):
            self.reset_stream(streamID, code)

    def isAcknowledged(self, streamID: int) -> bool:
        if (stream := self._streams.get(streamID)) is None:
            return True
        sender = stream.sender
        return sender.is_finished if sender.is_ended else not sender._buffer

    def isSent(self, streamID: int) -> bool:
        stream = self._streams.get(streamID)
        return stream is None or stream.sender.highest_offset >= stream.sender._buffer_stop

    @cached_property
    def _keptCredit(self) -> int:
        return _creditForClose(self._remote_max_data)

    def sendCapacity(self, mostUnsent: int, mostUnacknowledged: int) -> int:
        unsent = unacknowledged = 0
        for stream in self._streams_queue:
            sender = stream.sender
            if sender._buffer and not sender.is_finished:
                unacknowledged += len(sender._buffer)
                if sender._reset_error_code is None:
                    unsent += sender._buffer_stop - sender.highest_offset
        credit = self._remote_max_data - self._remote_max_data_used - self._keptCredit
        return min(mostUnsent - unsent, credit - unsent, mostUnacknowledged - unacknowledged)

    @property
    def datagramsWaiting(self) -> bool:
        return bool(self._datagrams_pending)

    # Datagrams and streams take turns, so each gets half of a full path.

    def _write_datagram_frame(
        self, builder: QuicPacketBuilder, data: bytes, frame_type: QuicFrameType
    ) -> bool:
        if len(data) > (self.get_datagram_frame_capacity() or 0):
            # The path has narrowed. Drop the datagram, or it would block those behind it.
            return False
        if self._datagramLead > 0 and not self._streamsHadTurn:
            raise QuicPacketBuilderStop
        written = super()._write_datagram_frame(builder, data, frame_type)
        self._datagramLead = min(_MOST_LEAD, self._datagramLead + len(data) + 1)
        return written

    def _write_stream_frame(
        self,
        builder: QuicPacketBuilder,
        space: QuicPacketSpace,
        stream: QuicStream,
        max_offset: int,
    ) -> int:
        # Give way to waiting datagrams. A stream can use any scrap of the congestion window, so
        # otherwise the free part would never grow to fit a datagram.
        if self._datagramLead < 0 and self._datagrams_pending:
            return 0
        # Streams are as far ahead as we count, so there is no need to measure this frame.
        if self._datagramLead == -_MOST_LEAD:
            return super()._write_stream_frame(builder, space, stream, max_offset)
        room = builder.remaining_buffer_space
        used = super()._write_stream_frame(builder, space, stream, max_offset)
        self.countStreamBytes(room - builder.remaining_buffer_space)
        return used

    def countStreamBytes(self, size: int) -> None:
        self._datagramLead = max(-_MOST_LEAD, self._datagramLead - size)
