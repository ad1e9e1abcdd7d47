"""
All that the carrier may ask of a QUIC connection, and of its HTTP/3 layer.

These are protocols and not wrappers, so they cost nothing for each packet. Names in
snake_case are aioquic's own, and those in camelCase are our additions.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from typing import Protocol

from aioquic.h3.events import H3Event
from aioquic.quic.events import ConnectionTerminated, QuicEvent

Address = tuple[str, int]


class HTTP3(Protocol):
    """Requests, SETTINGS and QPACK. It writes to the streams of the L{Quic} that made it."""

    @property
    def received_settings(self) -> dict[int, int] | None: ...

    def handle_event(self, event: QuicEvent) -> list[H3Event]:
        """Parse what a stream brought. A protocol error closes the QUIC connection."""

    def send_headers(
        self, stream_id: int, headers: list[tuple[bytes, bytes]], end_stream: bool = False
    ) -> None: ...

    def send_data(self, stream_id: int, data: bytes, end_stream: bool) -> None: ...

    def terminate_request(self, stream_id: int, *, error_code: int) -> None:
        """End whichever halves of a request's stream are still open."""


class Quic(Protocol):
    """
    One QUIC connection, as a state machine with no socket and no clock.

    Packets go in by L{receive}, and what they brought comes out of L{next_event}. Methods
    that send only queue frames: the caller takes the packets from L{datagrams_to_send},
    and calls L{handle_timer} when L{get_timer} says. A connection keeps these true:

     - The peer's credit grows only when we raise it, so a slow reader slows the sender.
     - A pinned stream counts against the peer's limit on streams, even once it has ended.
     - Neither datagrams nor streams can starve the other.

    It does not limit what is queued on streams. The caller does, by L{sendCapacity}.

    @ivar host_cid: The connection id that we give the peer in the handshake.
    """

    host_cid: bytes

    # The connection.

    @property
    def isClient(self) -> bool: ...

    @property
    def closeEvent(self) -> ConnectionTerminated | None:
        """Why the connection closed, as soon as either end has closed it."""

    @property
    def roundTrip(self) -> float:
        """The smoothed round-trip time, in seconds."""

    @property
    def idleTimeout(self) -> float:
        """The idle timeout in force: the shorter of ours and the peer's."""

    @property
    def unacknowledgedPackets(self) -> int: ...

    @property
    def acknowledgements(self) -> int:
        """How many ACK frames have told us something new."""

    def connect(self, addr: Address, now: float) -> None: ...

    def startHTTP3(self) -> HTTP3:
        """Queue our SETTINGS and return the HTTP/3 layer. Call once, on C{ProtocolNegotiated}."""

    def close(self, error_code: int, *, reason_phrase: str = "") -> None:
        """Close with an HTTP/3 error code."""

    def refuse(self, reason: str) -> None:
        """Close with QUIC's own CONNECTION_REFUSED, which needs no finished handshake."""

    def breakCycles(self) -> None:
        """Let the closed engine be freed without the collector. It takes no packets after this."""

    def sendWarningsTo(self, warn: Callable[[str], None]) -> None:
        """Pass the engine's warnings to C{warn}, quoted and shortened, and not to stderr."""

    def describeLimits(self) -> str:
        """The peer's limits, as text for a person."""

    def exportKeyingMaterial(self, context: bytes, length: int) -> bytes: ...

    # Packets and timers.

    def receive(
        self, packets: Sequence[tuple[bytes, Address]], now: float, streams: Container[int]
    ) -> tuple[int, bool]:
        """
        Take in the first UDP datagram, and any that follow it at little cost.

        @return: How many were taken, and whether events must be handled at once. Data for
            C{streams} can wait, to be joined to what the next packets bring.
        """

    def receiveStatelessReset(self, data: bytes, now: float) -> bool:
        """If C{data} is the peer's stateless reset, close in silence and return true."""

    def next_event(self) -> QuicEvent | None:
        """Take the oldest event. Consecutive chunks of one stream come as one."""

    @property
    def hasUnreportedData(self) -> bool:
        """Whether stream data has arrived that L{next_event} has yet to return."""

    def datagrams_to_send(self, now: float) -> list[tuple[bytes, Address]]:
        """Build the UDP datagrams that congestion control and pacing allow now."""

    def burstSize(self, now: float) -> int:
        """About how many bytes of streams could leave at once, in runs of packets."""

    def restsUntil(self, now: float) -> float | None:
        """
        When the next burst of a bulk transfer is due, if only acknowledgements have arrived since
        the last. Until then, the caller need not ask for packets on their account.
        """

    def postponeSizeProbes(self, postponed: bool) -> None:
        """While this is set, a connection that has sent little does not try larger packets."""

    def skipSendDelays(self, now: float) -> None:
        """
        Let the next packet go without waiting for the pacer. It carries the
        acknowledgements that are owed, unless they would cover unreported data.
        """

    def send_ping(self, uid: int) -> None: ...

    def get_timer(self) -> float | None:
        """The time at which to call L{handle_timer}."""

    def handle_timer(self, now: float) -> None: ...

    # Receiving on streams. A limit is an offset from the start, and not an increment.

    @property
    def bytesReceivedAndDelivered(self) -> tuple[int, int]:
        """
        How much of the connection's credit the peer has used, gaps included, and how
        much of that the engine has passed on in events or discarded.
        """

    def setMaxData(self, limit: int) -> None:
        """Let the peer send up to C{limit} bytes on all its streams together."""

    def raiseMaxStreamData(self, streamID: int, limit: int) -> None:
        """
        Let the peer send up to C{limit} bytes on a stream, if that is more than before.
        From the first call on, the engine grants this stream no credit by itself.
        """

    def refillStreamWindow(self, streamID: int, window: int) -> None:
        """Renew a stream's credit once half is used. For streams that are read as they arrive."""

    def setPinned(self, streamID: int, pinned: bool) -> None:
        """While a stream is pinned, the peer is not allowed another in its place."""

    def isReceiving(self, streamID: int) -> bool: ...

    def stop_stream(self, stream_id: int, error_code: int) -> None: ...

    # Sending on streams.

    def canOpen(self, unidirectional: bool) -> bool:
        """Whether the peer's limit allows us one more stream."""

    def get_next_available_stream_id(self, is_unidirectional: bool = False) -> int: ...

    def sendCapacity(self, mostUnsent: int, mostUnacknowledged: int) -> int:
        """
        How many more bytes may be queued on all streams, within the peer's credit
        and these two limits. The result may be negative.
        """

    def sendCredit(self, streamID: int) -> int:
        """How many more bytes the peer's credit for this stream allows us to queue."""

    def send_stream_data(self, stream_id: int, data: bytes, end_stream: bool = False) -> None: ...

    def isSent(self, streamID: int) -> bool:
        """Whether every byte queued on the stream has gone out at least once."""

    def isAcknowledged(self, streamID: int) -> bool:
        """Whether the peer has acknowledged all that was written to the stream, or its reset."""

    def reset_stream(self, stream_id: int, error_code: int) -> None: ...

    def resetAfterHeader(self, streamID: int, code: int, headerSize: int) -> None:
        """
        Reset a stream but still deliver its header, which names its session.
        With a peer that lacks RESET_STREAM_AT, this is a plain reset.
        """

    def resetCode(self, streamID: int) -> int | None:
        """The code with which our half was reset, by us or in answer to the peer's stop."""

    def abortStream(self, streamID: int, code: int) -> None:
        """Stop the peer's half if it is open, and reset ours unless it is all acknowledged."""

    # DATAGRAM frames.

    @property
    def datagramsWaiting(self) -> bool: ...

    def get_datagram_frame_capacity(self) -> int | None:
        """The largest payload that may be sent now, or C{None} if the peer takes none."""

    def send_datagram_frame(self, data: bytes) -> None: ...
