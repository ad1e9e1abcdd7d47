"""
aioquic visits every stream for each packet that it sends. This sets idle streams
aside, by way of its private names.
"""

from __future__ import annotations

from typing import Any, cast

from aioquic.quic.connection import QuicConnection, QuicNetworkPath
from aioquic.quic.packet_builder import QuicDeliveryState, QuicPacketBuilder
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.quic.stream import QuicStream


def _isIdle(stream: QuicStream) -> bool:
    """Whether a stream has no frame to send, and none in flight whose loss we would miss."""
    sender, receiver = stream.sender, stream.receiver
    if stream.is_finished or receiver.stop_pending:
        return False
    if not sender.is_finished and (sender._buffer or sender.is_ended):
        return False
    return receiver.is_finished or not (
        receiver._stop_error_code is not None
        or stream.max_stream_data_local != stream.max_stream_data_local_sent
        # aioquic grants this one's credit itself, and may owe some.
        or (stream.max_stream_data_local_window and receiver.starting_offset())
    )


def _isOnlyInFlight(stream: QuicStream) -> bool:
    """Whether all that is left of a stream is to hear that what it sent has arrived."""
    sender, receiver = stream.sender, stream.receiver
    # The buffer keeps data until it is acknowledged. With none, and no end, the stream is idle.
    awaitsAck = bool(sender._buffer) or sender.is_ended
    return (
        sender.buffer_is_empty
        and awaitsAck
        and receiver.is_finished
        and not (sender.is_finished or sender.reset_pending or receiver.stop_pending)
    )


class IdleStreams(QuicConnection):
    """
    Keeps only the active streams in aioquic's queue, so that idle ones cost a packet nothing.

    Whatever may give an idle stream something to send, or finish it, must call L{activate}.
    """

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._idleStreams: set[QuicStream] = set()

    def activate(self, stream: QuicStream) -> QuicStream:
        if stream in self._idleStreams:
            self._idleStreams.remove(stream)
            self._streams_queue.append(stream)
        return stream

    def _get_or_create_stream(self, frame_type: int, stream_id: int) -> QuicStream:
        return self.activate(super()._get_or_create_stream(frame_type, stream_id))

    def _get_or_create_stream_for_send(self, stream_id: int) -> QuicStream:
        return self.activate(super()._get_or_create_stream_for_send(stream_id))

    def stop_stream(self, stream_id: int, error_code: int) -> None:
        super().stop_stream(stream_id, error_code)
        if (stream := self._streams.get(stream_id)) is not None:
            self.activate(stream)

    def _on_max_stream_data_delivery(self, delivery: QuicDeliveryState, stream: QuicStream) -> None:
        super()._on_max_stream_data_delivery(delivery, stream)
        if delivery is QuicDeliveryState.LOST:
            self.activate(stream)

    def _write_stream_frame(
        self,
        builder: QuicPacketBuilder,
        space: QuicPacketSpace,
        stream: QuicStream,
        max_offset: int,
    ) -> int:
        used = super()._write_stream_frame(builder, space, stream, max_offset)
        # aioquic would learn that all is sent only by trying to build another frame.
        sender = stream.sender
        if not (len(sender._pending) or sender._pending_eof):
            sender.buffer_is_empty = True
        return used

    def _write_application(
        self, builder: QuicPacketBuilder, network_path: QuicNetworkPath, now: float
    ) -> None:
        """Write packets while aioquic sees only streams that may send, then restore the rest."""
        every, active, inFlight = self._streams, {}, []
        for stream in self._streams_queue:
            if _isOnlyInFlight(stream):
                # It stays in the queue, since nothing tells us of its loss or its arrival.
                inFlight.append(stream)
                continue
            if stream.sender.is_finished:
                # After a reset, aioquic keeps what it will never send.
                stream.sender._buffer.clear()
            if _isIdle(stream):
                self._idleStreams.add(stream)
            else:
                active[cast(int, stream.stream_id)] = stream
        self._streams, self._streams_queue = dict(active), list(active.values())
        try:
            super()._write_application(builder, network_path, now)
        finally:
            # aioquic has removed the finished streams from the table that we lent it.
            for discarded in active.keys() - self._streams.keys():
                del every[discarded]
            self._streams = every
            self._streams_queue += inFlight
