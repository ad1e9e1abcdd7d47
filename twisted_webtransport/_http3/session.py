"""
A session's carrier on HTTP/3.

The engine would queue any amount, and knows nothing of priorities. So data stays in the
writers, and L{Session.pump} hands over only a little more than has been sent.

QUIC's streams are not ordered with one another, so a close could overtake data, which the peer
would then discard. A session is therefore C{flushed} only when the peer has acknowledged all
its streams' data. A browser also needs time to tell its page: see C{_Page}.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import TYPE_CHECKING

from twisted.internet.interfaces import IDelayedCall

from .._capsules import capsules
from .._carrier.budget import Account, quicStreamLimit
from .._carrier.fields import exporterContext
from .._carrier.interface import Features, Fields, StreamCarrier
from .._carrier.queues import DatagramQueue, Scheduler
from .._carrier.varint import encode
from .._common.timers import cancelTimers, isActive
from .._link.connect import ConnectStream
from ..error import LimitExceeded, MalformedCapsule, SessionAborted, SessionClosed
from . import codes
from .quic import (
    DataReceived,
    GoAwayReceived,
    H3Event,
    HeadersReceived,
    ResetReceived,
    StopReceived,
)
from .states import Sending
from .stream import Stream

if TYPE_CHECKING:
    from .connection import Connection

# How many unsent bytes may wait in the engine, where priorities no longer apply.
_MOST_UNSENT = 32768
# Seconds that we give a browser to pass data or a close on to its page, before we send what would
# cancel it. A browser acknowledges a packet before the page has seen it, and nothing on the wire
# says when the page has.
_LINGER = 0.2
# Less time than this is a rounding error, and not worth another timer.
_ROUNDING = 1e-6
# QUIC has each stream's flow control, so the draft forbids these.
_FORBIDDEN_CAPSULES = (capsules.MAX_STREAM_DATA, capsules.STREAM_DATA_BLOCKED)


class _Page(Enum):
    """What a browser's page has yet to learn of its session's end."""

    # The peer is no browser, has no session, or ended it itself.
    NONE = auto()
    # The page takes the session to be open.
    UNAWARE = auto()
    # Our close is on its way, and the page needs time to see it.
    CLOSE_SENT = auto()


class Session(ConnectStream, capsules.CapsuleHandler):
    """
    One session: its CONNECT stream, and the scheduling of its streams and datagrams.

    Every stream with bytes in the engine is in C{_unacknowledged}, until the peer confirms
    them. L{ConnectStream} decides when to close, and this class sends what that takes.
    """

    features = Features()
    dialect = ("h3", "HTTP/3 has no dialects to choose from")

    def __init__(self, connection: Connection, streamID: int) -> None:
        super().__init__(connection, Account(connection.flow.budget, 0))
        self._connection = connection
        self._quic = connection.quic
        self._parser = capsules.CapsuleParser(self, connection.limits)
        self._ready: Scheduler[Stream] = Scheduler()
        # Streams that have data and await the peer's credit. These dicts are ordered sets.
        self._awaitingCredit: dict[Stream, None] = {}
        self._unacknowledged: dict[Stream, None] = {}
        # The kinds of stream (true for unidirectional) that the peer's limit kept us from opening.
        self._blocked: set[bool] = set()
        self._page = _Page.NONE
        # The waits for a page: from our last data to our close, and from our close to leaving.
        self._beforeClose: IDelayedCall | None = None
        self._beforeLeaving: IDelayedCall | None = None
        # When the page will have had time to read all that its browser has acknowledged.
        self._pageReadsUntil = 0.0
        self._progress = 0
        self._deliveredSinceCheck = False
        self.streamID = streamID
        self._datagrams = DatagramQueue(connection.limits.datagramBuffer, self.account)
        connection.sessionBegan(self)

    # As a carrier.

    @property
    def maxDatagramSize(self) -> int:
        room = (self._quic.get_datagram_frame_capacity() or 0) - len(encode(self.streamID // 4))
        return max(0, min(room, self._connection.limits.maxDatagramSize))

    @property
    def maxStreams(self) -> int:
        return quicStreamLimit(self.limits)

    @property
    def roundTrip(self) -> float:
        return self._quic.roundTrip

    @property
    def flushed(self) -> bool:
        # A close that overtook data would make the peer discard that data.
        unsent = self._datagrams.size or self._quic.datagramsWaiting
        # A page may need time to read, and data that has arrived must first reach its streams.
        waiting = isActive(self._beforeClose) or self._quic.hasUnreportedData
        return not (self._unacknowledged or unsent or waiting)

    @property
    def _linger(self) -> float:
        """Seconds in which a browser's page can catch up."""
        return min(_LINGER, self.limits.closeTimeout / 4)

    def _waitForPage(self) -> None:
        """
        Hold a close back until C{_pageReadsUntil}.

        Each acknowledgement moves that time, which is cheaper than setting a new timer.
        """
        connection, left = self._connection, self._pageReadsUntil - self.clock.seconds()
        if left > _ROUNDING:
            self._beforeClose = connection.callLater(left, self._waitForPage)
        else:
            self._beforeClose = None
            connection.flushSoon()

    def checkDelivery(self) -> None:
        # With nothing of ours on its way, an acknowledgement is only a ping's, and no progress.
        if self._unacknowledged or self._quic.datagramsWaiting or self._deliveredSinceCheck:
            self._progress = self._quic.acknowledgements
        self._deliveredSinceCheck = False

    @property
    def progress(self) -> object:
        return self._progress, self._datagrams.size

    def describe(self) -> dict[str, str]:
        settings = sorted((self._connection.peerSettings or {}).items())
        return {
            "TLS": f"TLSv1.3, {self._connection.cipher}",
            "ALPN": "h3",
            "SETTINGS": " ".join(f"{name:#x}={value}" for name, value in settings),
            "limits": self._quic.describeLimits(),
        }

    def exportKeyingMaterial(self, label: bytes, context: bytes, length: int) -> bytes:
        context = exporterContext(self.streamID, label, context)
        return self._quic.exportKeyingMaterial(context, length)

    def start(self) -> None:
        """Deliver the streams and datagrams that came before the session began."""
        demultiplexer = self._connection.demultiplexer
        for stream in demultiplexer.streamsOf(self.streamID):
            if stream.early is not None:
                self.announce(stream)
        for data in demultiplexer.takeDatagrams(self.streamID):
            self.datagramCapsule(data)
        super().start()

    def announce(self, stream: Stream) -> None:
        """Give the application a stream that the peer opened, with what has already arrived."""
        if self.listener is not None:
            stream.joinSession(self)
            early = stream.takeEarly()
            self.listener.streamOpened(stream, bool(stream.id & 2), [])
            stream.catchUp(early)

    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None:
        if not self._quic.canOpen(unidirectional):
            self._blocked.add(unidirectional)
            return None
        streamID = self._quic.get_next_available_stream_id(unidirectional)
        marker = codes.UNIDIRECTIONAL_STREAM if unidirectional else codes.BIDIRECTIONAL_STREAM
        header = encode(marker) + encode(self.streamID)
        self._quic.send_stream_data(streamID, header)
        self._connection.flushSoon()
        stream = self._connection.demultiplexer.add(streamID, self.streamID, ourHeader=len(header))
        stream.joinSession(self)
        self._unacknowledged[stream] = None
        return stream

    def sendDatagram(self, data: bytes) -> bool:
        self._connection.flushSoon()
        most = self.maxDatagramSize
        fits = most > 0 and len(data) <= most
        return fits and self._datagrams.offer(encode(self.streamID // 4) + data)

    def _sendCapsules(self, data: bytes, end: bool) -> None:
        connection = self._connection
        connection.sendHTTP(lambda: connection.http.send_data(self.streamID, data, end))

    def drain(self) -> None:
        self._sendCapsules(capsules.controlCapsule(capsules.DRAIN_SESSION), False)

    # Sending.

    def schedule(self, stream: Stream) -> None:
        self._ready.add(stream)
        self._connection.flushSoon()

    def unschedule(self, stream: Stream) -> None:
        self._ready.discard(stream)

    def pump(self) -> bool:
        """
        Give the engine some data, and tell writers what was acknowledged. Return whether
        anything moved, in which case the caller should send and call again.
        """
        quic = self._quic
        moved = False
        # Wait until the CONNECT stream is sent: a datagram that overtook the answer to the request
        # would be dropped.
        if self._datagrams.size and not quic.datagramsWaiting and quic.isSent(self.streamID):
            # The path may have narrowed since they were queued.
            capacity = quic.get_datagram_frame_capacity() or 0
            for data in self._datagrams.take(_MOST_UNSENT // 2):
                if len(data) <= capacity:
                    quic.send_datagram_frame(data)
            moved = True
        for stream in [each for each in self._unacknowledged if each.flushed]:
            # An earlier stream's writer may have ended the session, which empties this set.
            self._unacknowledged.pop(stream, None)
            self._deliveredSinceCheck = True
            if self._page is _Page.UNAWARE and not self.over:
                # A browser discards what its page has not yet read when the close comes.
                self._pageReadsUntil = self.clock.seconds() + self._linger
                if self._beforeClose is None:
                    self._waitForPage()
            stream.writer.acknowledged()
            moved = True
        if not self._unacknowledged and (listener := self.listener) is not None:
            listener.flushed()
        if self.listener is None:
            return moved
        if self._blocked and any(map(quic.canOpen, self._blocked)):
            self._blocked = set()
            self.listener.streamsAvailable()
            moved = True
        for stream in [
            each
            for each in self._awaitingCredit
            if each.sending is Sending.ENDED or quic.sendCredit(each.id) > 0
        ]:
            del self._awaitingCredit[stream]
            self._ready.add(stream)
        if self._ready.waiting and self._pumpStreams():
            moved = True
        return moved

    def _pumpStreams(self) -> bool:
        """Give the engine data from the ready streams, by priority, while it has room."""
        quic, ready = self._quic, self._ready
        moved = False
        # What leaves in this very flush does not wait.
        mostUnsent = _MOST_UNSENT + quic.burstSize(self._connection.deadlines.seconds())
        room = quic.sendCapacity(mostUnsent, self._connection.flow.mostUnacknowledged)
        while ready.waiting and room > 0 and not self.over:
            stream = ready.pop()
            moved = True
            if stream.sending is Sending.OPEN:
                self._unacknowledged[stream] = None
                room -= stream.send(ready.share(room))
            if stream.sending is Sending.OPEN and stream.writer.outbox.size:
                if quic.sendCredit(stream.id) > 0:
                    ready.add(stream)
                else:
                    self._awaitingCredit[stream] = None
        return moved

    # Receiving.

    def httpEvent(self, event: H3Event) -> None:
        if isinstance(event, GoAwayReceived):
            self.controlCapsule(capsules.DRAIN_SESSION, [])
        elif getattr(event, "stream_id", None) != self.streamID:
            return
        elif isinstance(event, (DataReceived, HeadersReceived)):
            if isinstance(event, DataReceived):
                self.receive(event.data)
            elif not self._connection.client and b"origin" in dict(event.headers):
                # Every browser sends an Origin header, and few other clients do.
                self._page = _Page.CLOSE_SENT if self.over else _Page.UNAWARE
            if event.stream_ended:
                self.endReceived()
        elif isinstance(event, StopReceived):
            # This may come along with a close or a refusal, or ahead of one.
            self.expectEnd()
        elif isinstance(event, ResetReceived):
            if not self.over:
                self._page = _Page.NONE
            code = codes.describe(event.error_code)
            self.lost(SessionAborted(f"the peer reset the session with {code}"))

    def feed(self, data: bytes) -> None:
        self._parser.feed(data)
        if self._parser.ignoredData:
            self._connection.demultiplexer.closedStreams.dataReceived(self.streamID)

    def checkCleanEnd(self) -> None:
        self._parser.checkCleanEnd()

    def datagramCapsule(self, payload: bytes) -> None:
        if self.listener is None:
            return
        if len(payload) > self._connection.limits.maxDatagramSize:
            self.listener.datagramDropped()
        else:
            self.listener.datagramReceived(payload)

    def controlCapsule(self, kind: int, values: list[int]) -> None:
        if self.listener is None:
            return
        if kind == capsules.DRAIN_SESSION:
            self.listener.draining()
        elif kind in _FORBIDDEN_CAPSULES:
            name, _ = capsules.CONTROL[kind]
            raise MalformedCapsule(f"{name} is not allowed over HTTP/3")

    def closeCapsule(self, code: int, reason: bytes) -> None:
        try:
            closed = SessionClosed(code, reason.decode(), byPeer=True)
        except UnicodeDecodeError:
            raise MalformedCapsule("the reason in WT_CLOSE_SESSION is not UTF-8") from None
        self._parser.stop()
        self._connection.demultiplexer.closedStreams.add(self.streamID)
        self.peerClosed(closed)

    # The end.

    @property
    def delivered(self) -> bool:
        return not any(each.undelivered for each in self._unacknowledged)

    def stoppedByEnd(self, stream: Stream) -> None:
        """The peer stopped a stream because it has ended the session."""
        if stream in self._unacknowledged:
            self.peerDiscarded()
        self.expectEnd()

    def sendClose(self, closed: SessionClosed | None) -> None:
        """Send our close capsule, or with C{None}, answer the peer's close by ending our half."""
        if closed is not None:
            self._sendCapsules(capsules.closeCapsule(closed.code, closed.reason), True)
            # The peer counts as delivered only what we have acknowledged by the time of our close,
            # so send the acknowledgements with it.
            self._connection.sendNow()
            if self._page is _Page.UNAWARE:
                self._page = _Page.CLOSE_SENT
            self.endSent()
            return
        self._page = _Page.NONE
        self._sendCapsules(b"", True)
        if not self.delivered:
            self.peerDiscarded()
        # Frames that came along with the close must still be checked.
        self._connection.demultiplexer.afterFrames(self.release)

    def tearDown(self, cause: SessionAborted | None) -> None:
        """End what is left of the session, in a way that a browser reports truly to its page."""
        connection = self._connection
        self._parser.stop()
        self._datagrams.take(self._datagrams.size)
        if isinstance(cause, LimitExceeded):
            code = codes.EXCESSIVE_LOAD
        elif isinstance(cause, MalformedCapsule):
            code = codes.MESSAGE_ERROR
        else:
            code = codes.REQUEST_CANCELLED
        cancelTimers(self._beforeClose)
        if self._page is _Page.UNAWARE and not connection.closed:
            # Close the connection, and not just the session: Firefox passes a reset of the session
            # on to each stream, as a reset with code 0.
            self._quic.close(code)
            connection.close()
        elif cause is not None:
            connection.terminate(self.streamID, code)
        if self._page is _Page.CLOSE_SENT and not connection.closed:
            # Stay a while, or Chromium would report the loss of the connection in place of the
            # close.
            connection.unsettle()
            self._beforeLeaving = connection.callLater(self._linger, self._leaveAndSettle)
        else:
            self._leave()

    def release(self, cause: SessionAborted | None = None) -> None:
        if not self.started:
            self._page = _Page.NONE
        super().release(cause)

    def lost(self, error: SessionAborted) -> None:
        super().lost(error)
        if self._connection.closed and isActive(self._beforeLeaving):
            cancelTimers(self._beforeLeaving)
            self._leaveAndSettle()

    def _leave(self) -> None:
        self._connection.demultiplexer.dropAll(self.streamID)
        # These streams refer back to the session.
        self._ready.clear()
        self._awaitingCredit.clear()
        self._unacknowledged.clear()
        self._connection.sessionGone()

    def _leaveAndSettle(self) -> None:
        try:
            self._leave()
        finally:
            self._connection.settle()
