"""
When acknowledgements are sent, and what goes with them, by way of aioquic's private names.

aioquic holds each acknowledgement for a millisecond, in case more packets come. That suits a
transfer. But a request then costs two packets and a timer, since its reply leaves without the
acknowledgement. And a ping on a quiet connection wakes us twice.

aioquic also remembers each packet until the peer acknowledges it, which a peer does not do for
packets that hold only acknowledgements. So an end that only receives would remember ever more.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf

from aioquic.quic.connection import (
    ACK_FRAME_CAPACITY,
    NetworkAddress,
    QuicConnection,
)
from aioquic.quic.packet import QuicFrameType
from aioquic.quic.packet_builder import QuicPacketBuilder
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.quic.stream import QuicStream
from aioquic.tls import Epoch

# A connection on which we have acknowledged nothing for this many seconds is quiet.
_QUIET_SECONDS = 1.0
# After this many packets that hold only acknowledgements, we ask the peer for one of its own.
_MOST_BARE_ACKS = 16


class Acknowledgements(QuicConnection):
    """
    Acknowledges at once on a quiet connection, and beside data that leaves room in its packet
    (RFC 9000, 13.2.1).

    Neither is done while events are waiting. The peer takes what we acknowledge as delivered, so
    the session must have seen it.

    Now and then a ping goes with an acknowledgement, so that the peer answers (RFC 9000, 13.2.4).
    """

    # Set by Path while it builds a packet that may be too large to arrive.
    writeAlone: Callable[[QuicPacketBuilder], None] | None
    _acknowledgedAt = -inf
    # The time that datagrams_to_send was given, which aioquic does not pass on to every hook.
    _sendingAt = 0.0

    def datagrams_to_send(self, now: float) -> list[tuple[bytes, NetworkAddress]]:
        self._sendingAt = now
        if now - self._acknowledgedAt >= _QUIET_SECONDS and self._mayAcknowledgeEarly():
            self._spaces[Epoch.ONE_RTT].ack_at = now
        return super().datagrams_to_send(now)

    def _mayAcknowledgeEarly(self) -> bool:
        return (
            self._handshake_confirmed
            and self._spaces[Epoch.ONE_RTT].ack_at is not None
            and not self._events
        )

    def _write_ack_frame(
        self, builder: QuicPacketBuilder, space: QuicPacketSpace, now: float
    ) -> None:
        super()._write_ack_frame(builder, space, now)
        self._acknowledgedAt = now
        if len(space.sent_packets) >= _MOST_BARE_ACKS and not space.ack_eliciting_in_flight:
            # aioquic writes a probe's ping later in this packet, or else in the next.
            self._probe_pending = True

    def _write_stream_frame(
        self,
        builder: QuicPacketBuilder,
        space: QuicPacketSpace,
        stream: QuicStream,
        max_offset: int,
    ) -> int:
        used = super()._write_stream_frame(builder, space, stream, max_offset)
        if used:
            self._addAckIfItFits(builder)
        return used

    def _write_datagram_frame(
        self, builder: QuicPacketBuilder, data: bytes, frame_type: QuicFrameType
    ) -> bool:
        written = super()._write_datagram_frame(builder, data, frame_type)
        if self.writeAlone is None:
            self._addAckIfItFits(builder)
        return written

    def _addAckIfItFits(self, builder: QuicPacketBuilder) -> None:
        if self._mayAcknowledgeEarly() and builder.remaining_flight_space >= ACK_FRAME_CAPACITY:
            space = self._spaces[Epoch.ONE_RTT]
            # One with gaps could be any size, and aioquic would cut it short to fit.
            if len(space.ack_queue) == 1:
                # This needs no ping, since the peer will acknowledge the data.
                super()._write_ack_frame(builder, space, self._sendingAt)
                self._acknowledgedAt = self._sendingAt
