"""
A QUIC connection for either role: packets, timers and its one session.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.interfaces import IAddress, IDelayedCall, IReactorTime
from twisted.internet.ssl import Certificate

from .._carrier.headers import RequestHead
from .._carrier.interface import Fields
from .._carrier.limits import Limits
from .._common.timers import cancelTimers
from .._link.link import Link
from ..error import LimitExceeded, SessionAborted
from . import codes
from .backlog import Packet
from .demultiplexer import StreamDemultiplexer
from .flow import ConnectionFlow
from .quic import (
    HTTP3,
    Address,
    ConnectionIdIssued,
    ConnectionIdRetired,
    ConnectionTerminated,
    H3Error,
    HandshakeCompleted,
    HeadersReceived,
    ProtocolNegotiated,
    Quic,
    QuicEvent,
)
from .sockets.port import sendPackets

if TYPE_CHECKING:
    from .session import Session


# The engine remembers each packet until the peer acknowledges a later one, so a peer that
# acknowledges nothing could otherwise use up our memory.
_MOST_PACKETS = 1 << 16
_RESET = "the server sent a stateless reset: it has restarted, or forgotten the connection"


def twistedAddress(address: Address) -> IAddress:
    return (IPv6Address if ":" in address[0] else IPv4Address)("UDP", *address[:2])


def _describeClose(close: ConnectionTerminated) -> str:
    # QUIC's own closes name a frame, and have codes of their own that overlap HTTP/3's.
    isHTTP3 = close.frame_type is None
    code = codes.describe(close.error_code) if isHTTP3 else f"{close.error_code:#x}"
    why = f"code {code}, {close.reason_phrase!r:.200}"
    return f"the QUIC connection was closed with {why}"


class Connection(Link):
    """
    Drives a L{Quic}: moves packets between it and the socket, runs its timer, and passes its
    events to the session. Subclasses add the client's or the server's part.

    There is at most one session at a time. Packets normally leave in L{sendPending}, once for
    all that a turn of the reactor produced. Every way of ending goes through C{_end}.

    The engine is given the time by C{deadlines}, so that a pause of this process neither runs
    down the idle timeout nor looks like a long round trip.

    @ivar http: The HTTP/3 layer, which exists once the handshake has chosen the protocol.
    @ivar chain: The peer's certificates, leaf first. Empty until the handshake completes.
    """

    name = "a QUIC connection"
    http: HTTP3

    def __init__(
        self,
        clock: IReactorTime,
        limits: Limits,
        trace: Callable[[str], object] | None,
        quic: Quic,
        transport: Any,
        peer: Address,
    ) -> None:
        super().__init__(clock, limits, client=quic.isClient)
        self.trace = None if trace is None else partial(self._trace, trace)
        self.quic = quic
        self.peer = twistedAddress(peer)
        self.flow = ConnectionFlow(clock, limits, quic, self.flushSoon)
        self.demultiplexer = StreamDemultiplexer(self)
        self.session: Session | None = None
        self.peerSettings: dict[int, int] | None = None
        self.chain: list[x509.Certificate] = []
        self.cipher = ""
        self._transport = transport
        self._timer: IDelayedCall | None = None
        self._timerDue = 0.0
        self.liveness.awaitSettings()

    # For the two roles to fill in.

    def whatIsWrongWithPeer(self) -> str | None:
        """Say why the peer's C{chain} is unacceptable, or return C{None}."""
        raise NotImplementedError

    def settingsReceived(self) -> None:
        raise NotImplementedError

    def headersReceived(self, streamID: int, fields: Fields) -> None:
        raise NotImplementedError

    def connectionIDsChanged(self, event: QuicEvent) -> None:
        """A connection id was issued or retired."""

    def sessionBegan(self, session: Session) -> None:
        self.session = session

    def sessionGone(self) -> None:
        self.session = None
        self.liveness.used()

    def gone(self, error: SessionAborted) -> None:
        """The connection has ended, and its session has been told."""
        raise NotImplementedError

    def describeRequest(self, fields: Fields) -> RequestHead:
        leaf = self.chain[0].public_bytes(Encoding.PEM) if self.chain else None
        certificate = None if leaf is None else Certificate.loadPEM(leaf)
        return RequestHead(fields, self.peer, self._transport.getHost(), certificate, "HTTP/3")

    def _trace(self, trace: Callable[[str], object], line: str) -> None:
        """If tracing raises, fail the connection at the next flush, not in mid-update."""
        try:
            trace(line)
        except Exception:
            self.logCrash()
            self.flushSoon()

    # Receiving.

    def receiveSome(self, packets: Sequence[Packet]) -> int:
        """Take in the first packet, and any that follow it at little cost. Return how many."""
        try:
            return self._receive(packets)
        except Exception:
            self.giveUp(self.logCrash())
            return len(packets)

    def _receive(self, packets: Sequence[Packet]) -> int:
        quic, now = self.quic, self.liveness.heard()
        if self.client and not self.closed and quic.receiveStatelessReset(packets[0][0], now):
            self._handleEvents(_RESET)
            return 1
        # More data for known streams waits for the flush, where each stream's chunks are joined.
        count, urgent = quic.receive(packets, now, self.demultiplexer.streams)
        if urgent:
            self._handleEvents()
        elif (due := quic.restsUntil(now)) is not None:
            # The next burst will use whatever room this acknowledgement has made.
            self._wakeAt(due)
            return count
        # Once for all the packets that one turn of the reactor brings.
        self.flushSoon()
        return count

    def _handleEvents(self, cause: str | None = None) -> None:
        """
        Act on all the engine's events, and end the connection if QUIC has closed.

        @param cause: Why the connection has closed, if the caller knows.
        """
        quic = self.quic
        while not self.closed and (event := quic.next_event()) is not None:
            if isinstance(event, ProtocolNegotiated):
                self.http = quic.startHTTP3()
            elif isinstance(event, HandshakeCompleted):
                self.chain = event.peer_certificates
                self.cipher = event.cipher_suite.name
                if fault := self.whatIsWrongWithPeer():
                    self.fail(codes.REQUEST_REJECTED, SessionAborted(fault))
            elif isinstance(event, (ConnectionIdIssued, ConnectionIdRetired)):
                self.connectionIDsChanged(event)
            else:
                self.demultiplexer.dispatch(event)
        if not self.closed and (close := quic.closeEvent) is not None:
            self._end(SessionAborted(cause or _describeClose(close)))

    def httpEvent(self, event: QuicEvent) -> None:
        """Pass a QUIC event through the HTTP/3 layer, and act on what comes out."""
        wasOpen = self.quic.closeEvent is None
        httpEvents = self.http.handle_event(event)
        # For a malformed request, or headers that are too large, the engine closes by itself.
        refusal = self.quic.closeEvent if wasOpen else None
        for each in httpEvents:
            session = self.session
            if self.closed:
                return
            if isinstance(each, HeadersReceived) and not each.is_trailers:
                self.headersReceived(each.stream_id, each.headers)
                session = self.session
            if session is not None:
                session.httpEvent(each)
        if refusal is not None:
            self.fail(refusal.error_code, SessionAborted(_describeClose(refusal)))
        elif self.peerSettings is None and self.http.received_settings is not None:
            self.peerSettings = self.http.received_settings
            self.liveness.start()
            self.settingsReceived()

    # Sending.

    def sendHTTP(self, send: Callable[[], object]) -> None:
        """
        Call C{send}, which writes to a request's stream, and ask for a flush.

        An error is ignored: the peer may have stopped the stream, in a packet that we are still
        reading.
        """
        try:
            send()
        except H3Error:
            pass
        self.flushSoon()

    def terminate(self, streamID: int, code: int) -> None:
        self.sendHTTP(lambda: self.http.terminate_request(streamID, error_code=code))

    def _pump(self) -> bool:
        return not self.closed and self.session is not None and self.session.pump()

    def sendPending(self) -> None:
        """Move data from the session to the engine, and packets from the engine to the socket."""
        quic = self.quic
        if not self._flushDue and quic.restsUntil(self.deadlines.seconds()) is not None:
            # Only acknowledgements have come, and the timer is set for the next burst.
            return
        self._handleEvents()
        self._pump()
        # Asking the engine for packets is costly even when it has none, so ask only when something
        # has called for a flush, or the session has moved more data.
        while self._flushDue and not self.closed:
            self.flow.grant()
            self._flushDue = False
            self._send()
            if self._pump():
                self._flushDue = True
        # Sending may issue connection ids. Register them now, or the listener would answer
        # the peer's packets to them with a stateless reset.
        self._handleEvents()
        if self._crash is not None:
            self.fail(codes.INTERNAL_ERROR, self._crash)
        elif quic.unacknowledgedPackets > _MOST_PACKETS:
            self.fail(codes.EXCESSIVE_LOAD, SessionAborted("the peer acknowledges nothing"))
        if not self.closed and (due := quic.get_timer()) is not None:
            self._wakeAt(due)

    def sendNow(self) -> None:
        """
        Send now, without waiting for a flush or the pacer. Owed acknowledgements go too,
        unless they would cover data that the session has not yet seen.
        """
        self.quic.skipSendDelays(self.deadlines.seconds())
        self._send()

    def _send(self) -> None:
        packets = self.quic.datagrams_to_send(self.deadlines.seconds())
        for address, some in groupby(packets, itemgetter(1)):
            sendPackets(self._transport, [data for data, _ in some], address)

    # Timers.

    def _wakeAt(self, due: float) -> None:
        """Make sure that C{_wake} runs by the time C{due}."""
        # Waking early is harmless, and cheaper than moving the timer for each packet.
        if self._timer is None or due < self._timerDue:
            cancelTimers(self._timer)
            self._timerDue = due
            self._timer = self.callLater(max(due - self.deadlines.seconds(), 1e-4), self._wake)

    def _wake(self) -> None:
        self._timer = None
        now = self.deadlines.seconds()
        if (due := self.quic.get_timer()) is not None and due > now:
            self._wakeAt(due)
        else:
            self.quic.handle_timer(now)
            self._handleEvents()
            self.flushSoon()

    @property
    def probeInterval(self) -> float:
        """A quarter of the idle timeout that both ends agreed, since a ping can be lost."""
        # After long round trips aioquic stretches its timeout, but ours stays as it is.
        return max(0.1, min(self.quic.idleTimeout, self.limits.idleTimeout) / 4)

    def probe(self) -> None:
        self.quic.send_ping(0)
        self.flushSoon()

    @property
    def inUse(self) -> bool:
        return self.session is not None

    # The end.

    def close(self) -> None:
        if not self.closed:
            # Send what is queued first, since a closing connection sends only its close.
            self.guarded(self._send)
        if not self.closed:
            self.quic.close(codes.NO_ERROR)
            self._end(SessionAborted("this end closed the connection"))

    def giveUp(self, error: SessionAborted) -> None:
        if not isinstance(error, LimitExceeded):
            self.fail(codes.INTERNAL_ERROR, error)
        elif error.limit == "maxWastedFrames":
            self.fail(codes.EXCESSIVE_LOAD, error)
        else:
            self.fail(codes.NO_ERROR, error)

    def fail(self, code: int, error: SessionAborted) -> None:
        if not self.closed:
            self.quic.close(code, reason_phrase=str(error)[:200])
            self._end(error)

    def _end(self, error: SessionAborted) -> None:
        self.markClosed()
        cancelTimers(self._timer)
        # Each step has its own guard, so that an exception in one does not skip the rest.
        self.guarded(self._send)
        if self.session is not None:
            self.guarded(self.session.lost, error)
        self.guarded(self.gone, error)
        self.guarded(self.breakCycles)

    def breakCycles(self) -> None:
        """Make the parts of the ended connection let go of it, and of each other."""
        self.trace = None
        self.flow.breakCycles()
        self.demultiplexer.breakCycles()
        self.quic.breakCycles()
