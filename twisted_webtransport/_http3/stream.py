"""
A WebTransport stream that is a QUIC stream.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from .._carrier.credit import ReceiveWindow
from .._carrier.interface import StreamCarrier, StreamReader, StreamWriter, detach
from . import codes
from .flow import ConnectionFlow
from .states import (
    AFTER_OUR_END,
    AFTER_OUR_STOP,
    AFTER_PEER_END,
    AFTER_RELEASE,
    DISCARDING,
    PEER_ENDED,
    Receiving,
    Sending,
    Use,
)


class Owner(Protocol):
    """A stream's session."""

    @property
    def over(self) -> bool: ...

    def schedule(self, stream: Stream) -> None: ...

    def unschedule(self, stream: Stream) -> None: ...

    def expectEnd(self) -> None: ...

    def stoppedByEnd(self, stream: Stream) -> None: ...


class Stream(StreamCarrier):
    """
    Joins a QUIC stream to the application's reader and writer.

    The peer gets credit only as the application reads, and may open another stream in this
    one's place only after L{release}. A stream may arrive before its session, and then keeps
    its data until L{catchUp}. Its states and their transitions are in C{states}.

    @param onGone: Called once the stream is released and the peer has ended its half.
    @param theirHeader: The size of the stream's header, if the peer opened the stream.
    @param ourHeader: The size of the stream's header, if we opened the stream.
    @ivar early: The data that came before the application knew of the stream, or C{None} once
        the application knows.
    @ivar queued: Whether the stream is in its session's scheduler.
    """

    reader: StreamReader
    writer: StreamWriter

    def __init__(
        self,
        flow: ConnectionFlow,
        trace: Callable[[str], object] | None,
        onGone: Callable[[int], None],
        streamID: int,
        sessionID: int,
        *,
        theirHeader: int = 0,
        ourHeader: int = 0,
    ) -> None:
        self._flow = flow
        self._quic = flow.quic
        self._tracer = trace
        self._onGone = onGone
        self._ourHeader = ourHeader
        self._window = ReceiveWindow(flow.limits.streamWindow)
        # The header used credit, but is not for the application to read.
        self._window.received = self._window.consumed = theirHeader
        self._resetCode: int | None = None
        unidirectional = streamID & 2
        self._receiving = Receiving.ENDED if unidirectional and ourHeader else Receiving.OPEN
        self.sending = Sending.ENDED if unidirectional and theirHeader else Sending.OPEN
        self._use = Use.HELD
        self.id = streamID
        self.sessionID = sessionID
        self._owner: Owner | None = None
        self.early: bytearray | None = bytearray() if theirHeader else None
        self.priority = 0
        self.queued = False
        # This grants nothing, but stops the engine from granting credit by itself.
        self._quic.raiseMaxStreamData(streamID, 0)
        self._quic.setPinned(streamID, True)

    def joinSession(self, owner: Owner) -> None:
        self._owner = owner

    @property
    def session(self) -> Owner | None:
        """The stream's session, or C{None} if the application must not be told of events."""
        return None if self._owner is None or self._owner.over else self._owner

    def _trace(self, what: str, detail: str) -> None:
        if self._tracer is not None:
            self._tracer(f"[{self.sessionID}] {what} stream={self.id} {detail}")

    def takeEarly(self) -> bytes:
        early = bytes(self.early or b"")
        self.early = None
        self._flow.countEarly(-len(early))
        return early

    def catchUp(self, early: bytes) -> None:
        """Tell the application what happened before it knew of the stream."""
        if early:
            self.reader.dataReceived(early)
        if self._resetCode is not None:
            self.reader.resetReceived(codes.fromWire(self._resetCode))
        elif self._receiving in PEER_ENDED:
            self.reader.finReceived()
        # A stop that came early left its code in the engine, which reset our half in answer.
        if not self.id & 2 and (code := self._quic.resetCode(self.id)) is not None:
            self.stopReceived(code)

    def drop(self, code: int) -> None:
        """End both halves, and tell the application nothing."""
        self._owner = None
        self.takeEarly()
        if self.sending is Sending.OPEN:
            self.sending = AFTER_OUR_END[self.sending]
            self._quic.reset_stream(self.id, code)
        self._stop(code)
        self.release()

    # What QUIC says.

    def dataReceived(self, data: bytes, end: bool) -> None:
        if self._tracer is not None:
            self._trace("< STREAM", f"bytes={len(data)}{' FIN' if end else ''}")
        if end:
            self._receiving = AFTER_PEER_END[self._receiving]
        wanted = self._receiving not in DISCARDING
        if wanted and self._use is Use.HELD:
            self._window.received += len(data)
            self._flow.countUnread(len(data))
        if self.early is not None:
            if self._flow.countEarly(len(data)):
                self.early += data
            else:
                self.drop(codes.BUFFERED_STREAM_REJECTED)
        elif self.session is not None and wanted:
            if data:
                self.reader.dataReceived(data)
                self._grantIfDue()
            if end:
                self.reader.finReceived()
        if end:
            self._forgetIfDone()

    def resetReceived(self, code: int) -> None:
        self._trace("< RESET_STREAM", f"code={code:#x}")
        self._receiving = AFTER_PEER_END[self._receiving]
        self._resetCode = code
        if self.session is not None:
            if code == codes.SESSION_GONE:
                # The session's own end is on its way, and will tell the application why.
                self.session.expectEnd()
            else:
                self.reader.resetReceived(codes.fromWire(code))
        self._forgetIfDone()

    def stopReceived(self, code: int) -> None:
        self._trace("< STOP_SENDING", f"code={code:#x}")
        self.sending = AFTER_OUR_END[self.sending]
        if self.session is not None:
            if code == codes.SESSION_GONE:
                self.session.stoppedByEnd(self)
            else:
                self.writer.stopReceived(codes.fromWire(code))

    # As a carrier.

    @property
    def flushed(self) -> bool:
        return self._quic.isAcknowledged(self.id)

    @property
    def undelivered(self) -> bool:
        """Whether the peer may lack data that neither end has given up on."""
        return not self.flushed and self._quic.resetCode(self.id) is None

    def wake(self) -> None:
        if (session := self.session) is not None:
            session.schedule(self)

    def send(self, room: int) -> int:
        """Give the engine up to C{room} bytes from the writer, and return how many."""
        outbox = self.writer.outbox
        size = max(0, min(room, outbox.size, self._quic.sendCredit(self.id)))
        fin = self.writer.finishing and size == outbox.size
        if size or fin:
            if self._tracer is not None:
                self._trace("> STREAM", f"bytes={size}{' FIN' if fin else ''}")
            if fin:
                self.sending = AFTER_OUR_END[self.sending]
            self._quic.send_stream_data(self.id, outbox.take(size), fin)
            self.writer.sent(size, fin)
        return size

    def consumed(self, size: int) -> None:
        if self._use is Use.RELEASED:
            return
        self._window.consumed += size
        self._flow.countUnread(-size)
        self._grantIfDue()
        self._flow.flushSoon()

    def _grantIfDue(self) -> None:
        window = self._window
        if self._receiving is Receiving.OPEN and self._use is Use.HELD and window.grantDue():
            self._flow.tune(window)
            window.grant()
            self._quic.raiseMaxStreamData(self.id, window.limit)

    def reset(self, code: int) -> None:
        if self.sending is Sending.OPEN:
            self.sending = AFTER_OUR_END[self.sending]
            self._trace("> RESET_STREAM", f"code={codes.toWire(code):#x}")
            self._quic.resetAfterHeader(self.id, codes.toWire(code), self._ourHeader)
            self._flow.flushSoon()

    def stop(self, code: int) -> None:
        self._stop(codes.toWire(code))

    def _stop(self, code: int) -> None:
        if self._receiving in AFTER_OUR_STOP:
            self._receiving = AFTER_OUR_STOP[self._receiving]
            self._trace("> STOP_SENDING", f"code={code:#x}")
            self._quic.stop_stream(self.id, code)
            self._flow.flushSoon()

    def release(self) -> None:
        if self._use in AFTER_RELEASE:
            self._use = AFTER_RELEASE[self._use]
            if self.session is not None:
                self.session.unschedule(self)
            detach(self)
            self._flow.forget(self._window)
            self._quic.setPinned(self.id, False)
            self._flow.flushSoon()
            self._forgetIfDone()

    def _forgetIfDone(self) -> None:
        if self._use is Use.RELEASED and self._receiving in PEER_ENDED:
            self._onGone(self.id)
