"""
A session's carrier on HTTP/3.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from aioquic.h3 import events as http
from twisted.internet.interfaces import IDelayedCall

from .._capsules import capsules
from .._common.budget import Account
from .._common.carrier import Features, Fields, SessionListener, StreamCarrier
from .._common.fields import exporterContext
from .._common.queues import DatagramQueue, Scheduler
from .._common.timers import cancelTimers
from .._common.varint import encode
from ..error import LimitExceeded, MalformedCapsule, SessionAborted, SessionClosed
from . import codes
from .stream import Stream

if TYPE_CHECKING:
    from .connection import Connection

# What may wait in aioquic, where priorities no longer apply.
_MOST_UNSENT = 32768


class Session:
    """
    @ivar onAbandoned: Called if the request ends before there is a session.
    @ivar over: The application will hear nothing more but C{released}.
    """

    features = Features()
    dialect = ("h3", "HTTP/3 has no dialects to choose from")

    def __init__(self, connection: Connection, streamID: int) -> None:
        self._connection = connection
        self._quic = connection.quic
        self._listener: SessionListener | None = None
        self._parser = capsules.CapsuleParser(self, connection.limits)
        self._early = bytearray()
        self._ready: Scheduler[Stream] = Scheduler()
        self._starved: dict[Stream, None] = {}
        self._unacknowledged: dict[Stream, None] = {}
        self._blocked: set[bool] = set()
        self._deadline: IDelayedCall | None = None
        self._peerEnded = self._endSent = self._gone = self._refusedData = False
        self.streamID = streamID
        self.account = Account(connection.budget, 0)
        self.onAbandoned: Callable[[SessionAborted], None] | None = None
        self.started = self.over = False
        self._datagrams = DatagramQueue(connection.limits.datagramBuffer, self.account)
        connection.session = self

    # As a carrier.

    @property
    def maxDatagramSize(self) -> int:
        room = (self._quic.get_datagram_frame_capacity() or 0) - len(encode(self.streamID // 4))
        return max(0, min(room, self._connection.limits.maxDatagramSize))

    @property
    def roundTrip(self) -> float:
        return self._quic.roundTrip

    @property
    def flushed(self) -> bool:
        # A close that overtook data would make the peer discard it.
        return not (self._unacknowledged or self._datagrams.size or self._quic.datagramsWaiting)

    def progress(self) -> object:
        acknowledged = [self._quic.acknowledgedOn(each.id) for each in self._unacknowledged]
        return acknowledged, self._datagrams.size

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

    def attach(self, listener: SessionListener) -> None:
        self._listener, self.onAbandoned = listener, None
        self._mostInDatagram = self.maxDatagramSize

    def start(self) -> None:
        self.started = True
        demultiplexer = self._connection.demultiplexer
        for stream in demultiplexer.of(self.streamID):
            if stream.early is not None:
                self.announce(stream)
        for data in demultiplexer.takeDatagrams(self.streamID):
            self.datagramCapsule(data)
        early, self._early = bytes(self._early), bytearray()
        self._dataReceived(early, self._peerEnded)

    def announce(self, stream: Stream) -> None:
        if self._listener is not None and not self.over:
            stream.session, early = self, stream.takeEarly()
            self._listener.streamOpened(stream, bool(stream.id & 2), [])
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
        stream = Stream(self._connection, streamID, self.streamID, ourHeader=len(header))
        stream.session = self
        self._unacknowledged[stream] = None
        return stream

    def sendDatagram(self, data: bytes) -> bool:
        self._connection.flushSoon()
        fits = self._mostInDatagram and len(data) <= self._mostInDatagram
        return bool(fits) and self._datagrams.offer(encode(self.streamID // 4) + data)

    def _sendCapsules(self, data: bytes, end: bool) -> None:
        connection = self._connection
        connection.sendHTTP(lambda: connection.http.send_data(self.streamID, data, end))

    def drain(self) -> None:
        self._sendCapsules(capsules.controlCapsule(capsules.DRAIN_SESSION), False)

    def close(self, code: int, reason: str) -> None:
        self._stopListening()
        self._endSent = True
        self._sendCapsules(capsules.closeCapsule(code, reason), True)
        # The peer takes data that is acknowledged by the time of our close for delivered.
        self._connection.sendNow()
        self.expectEnd()

    def abort(self, error: SessionAborted) -> None:
        self.over = True
        self.lost(error)

    # Sending.

    def schedule(self, stream: Stream) -> None:
        self._ready.add(stream)
        self._connection.flushSoon()

    def unschedule(self, stream: Stream) -> None:
        self._ready.discard(stream)

    def pump(self) -> bool:
        """Feed QUIC a little, and say whether anything moved."""
        quic, moved = self._quic, False
        # Datagrams would overtake the answer, and be dropped.
        if self._datagrams.size and not quic.datagramsWaiting and quic.isSent(self.streamID):
            for data in self._datagrams.take(_MOST_UNSENT // 2):
                quic.send_datagram_frame(data)
            moved = True
        for stream in [each for each in self._unacknowledged if each.flushed]:
            del self._unacknowledged[stream]
            stream.writer.acknowledged()
            moved = True
        if self._listener is not None and self.flushed:
            self._listener.flushed()
        if self._listener is None or self.over:
            return moved
        if self._blocked and any(map(quic.canOpen, self._blocked)):
            self._blocked = set()
            self._listener.streamsAvailable()
            moved = True
        for stream in [s for s in self._starved if not s.sending or quic.creditOn(s.id) > 0]:
            del self._starved[stream]
            self._ready.add(stream)
        return (bool(self._ready.waiting) and self._pumpStreams()) or moved

    def _pumpStreams(self) -> bool:
        quic, ready, moved = self._quic, self._ready, False
        room = quic.room(_MOST_UNSENT, self._connection.mostUnacknowledged)
        while ready.waiting and room > 0 and not self.over:
            stream, moved = ready.pop(), True
            if stream.sending:
                self._unacknowledged[stream] = None
                room -= stream.send(ready.share(room))
            if stream.sending and stream.writer.outbox.size:
                if quic.creditOn(stream.id) > 0:
                    ready.add(stream)
                else:
                    self._starved[stream] = None
        return moved

    # Receiving.

    def httpEvent(self, event: http.H3Event) -> None:
        if isinstance(event, http.GoAwayReceived):
            self.controlCapsule(capsules.DRAIN_SESSION, [])
        elif getattr(event, "stream_id", None) != self.streamID:
            return
        elif isinstance(event, http.DataReceived):
            self._dataReceived(event.data, event.stream_ended)
        elif isinstance(event, http.HeadersReceived):
            self._dataReceived(b"", event.stream_ended)
        elif isinstance(event, http.StopReceived):
            # This may come along with a close or a refusal, or ahead of one.
            self.expectEnd()
        elif isinstance(event, http.ResetReceived):
            self.lost(SessionAborted(f"the peer reset the session with {event.error_code:#x}"))

    def _dataReceived(self, data: bytes, end: bool) -> None:
        self._peerEnded |= end
        try:
            if not self.started:
                self._early += data
                if len(self._early) > self._connection.limits.maxEarlyBytes:
                    raise LimitExceeded("maxEarlyBytes", "too much was sent before acceptance")
                return
            self._parser.feed(data)
            if end and not self.over and self._parser.midCapsule:
                raise MalformedCapsule("the CONNECT stream ended within a capsule")
        except SessionAborted as error:
            self.lost(error)
            return
        if end:
            self._peerClosed(SessionClosed(byPeer=True))

    def datagramCapsule(self, payload: bytes) -> None:
        if self._listener is None or self.over:
            return
        if len(payload) > self._connection.limits.maxDatagramSize:
            self._listener.datagramDropped()
        else:
            self._listener.datagramReceived(payload)

    def controlCapsule(self, kind: int, values: list[int]) -> None:
        if kind == capsules.DRAIN_SESSION and self._listener is not None and not self.over:
            self._listener.draining()

    def closeCapsule(self, code: int, reason: bytes) -> None:
        try:
            self._peerClosed(SessionClosed(code, reason.decode(), byPeer=True))
        except UnicodeDecodeError:
            raise MalformedCapsule("the reason in WT_CLOSE_SESSION is not UTF-8") from None

    def streamCapsule(self, kind: int, streamID: int, size: int) -> None:
        """On HTTP/3 it is an unknown capsule."""

    def streamData(self, data: bytes, last: bool) -> None:
        pass

    def skippedCapsule(self, kind: int, size: int) -> None:
        pass

    # The end.

    def expectEnd(self) -> None:
        if self._deadline is None and not self._gone:
            connection = self._connection
            late = LimitExceeded("closeTimeout", "the session's end did not complete")
            self._deadline = connection.callLater(connection.limits.closeTimeout, self.lost, late)

    def stoppedByEnd(self, stream: Stream) -> None:
        self._refusedData |= stream in self._unacknowledged
        self.expectEnd()

    @property
    def _undelivered(self) -> bool:
        return self._refusedData or any(each.undelivered for each in self._unacknowledged)

    def _stopListening(self) -> SessionListener | None:
        """Whoever has yet to hear that the session is over."""
        wasOver, self.over = self.over, True
        for stream in self._connection.demultiplexer.of(self.streamID):
            stream.session = None
        return None if wasOver else self._listener

    def _peerClosed(self, reason: SessionClosed) -> None:
        if self._gone:
            return
        unsent = self._undelivered
        if listener := self._stopListening():
            listener.ended(reason)
        if not self._endSent:
            self._sendCapsules(b"", True)
        cut = SessionAborted("the peer closed the session before it had all of our data")
        self.release(None, cut if unsent else None)

    def lost(self, error: SessionAborted) -> None:
        if self._gone:
            return
        unsent, code = self._undelivered, codes.REQUEST_CANCELLED
        if isinstance(error, (MalformedCapsule, LimitExceeded)):
            code = codes.EXCESSIVE_LOAD if isinstance(error, LimitExceeded) else codes.MESSAGE_ERROR
        abandoned, self.onAbandoned = self.onAbandoned, None
        try:
            if listener := self._stopListening():
                listener.ended(error)
        finally:
            # A peer may hang up once it has our close, or never answer it.
            self.release(code, error if unsent else None)
        if abandoned is not None:
            abandoned(error)

    def release(self, code: int | None, error: SessionAborted | None) -> None:
        """Give the request up, ending what is left of it with C{code}."""
        if self._gone:
            return
        connection = self._connection
        self._gone = self.over = True
        self._parser.stop()
        cancelTimers(self._deadline)
        self.account.close()
        self._datagrams.take(self._datagrams.size)
        try:
            if code is not None:
                connection.terminate(self.streamID, code)
            connection.demultiplexer.dropAll(self.streamID)
            connection.sessionGone()
        finally:
            if (listener := self._listener) is not None:
                self._listener = None
                connection.whenSettled(lambda: listener.released(error))
