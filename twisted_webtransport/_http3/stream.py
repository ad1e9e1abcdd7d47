"""
A WebTransport stream that is a QUIC stream.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from .._carrier.credit import ReceiveWindow
from .._carrier.interface import StreamCarrier, StreamReader, StreamWriter
from . import codes
from .flow import ConnectionFlow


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
    @param onGone: Called when neither QUIC nor the application will use it again.
    @ivar early: What came before its session began.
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
        self._window.received = self._window.consumed = theirHeader
        self._resetCode: int | None = None
        self._receiving = not (streamID & 2 and ourHeader)
        self._stopped = self._released = False
        self.id = streamID
        self.sessionID = sessionID
        self._owner: Owner | None = None
        self.early: bytearray | None = bytearray() if theirHeader else None
        self.sending = not (streamID & 2 and theirHeader)
        self.priority = 0
        self.queued = False
        self._quic.allowOn(streamID, 0)
        self._quic.hold(streamID, True)

    def joinSession(self, owner: Owner) -> None:
        self._owner = owner

    @property
    def session(self) -> Owner | None:
        """Its session, while the application may be told things."""
        return None if self._owner is None or self._owner.over else self._owner

    def _trace(self, what: str, detail: str) -> None:
        if self._tracer is not None:
            self._tracer(f"[{self.sessionID}] {what} stream={self.id} {detail}")

    def takeEarly(self) -> bytes:
        early, self.early = bytes(self.early or b""), None
        self._flow.holdEarly(-len(early))
        return early

    def catchUp(self, early: bytes) -> None:
        """Tell the application what happened before it knew of the stream."""
        if early:
            self.reader.dataReceived(early)
        if self._resetCode is not None:
            self.reader.resetReceived(codes.fromWire(self._resetCode))
        elif not self._receiving:
            self.reader.finReceived()
        if not self.id & 2 and (code := self._quic.resetCode(self.id)) is not None:
            self.stopReceived(code)

    def drop(self, code: int) -> None:
        """End both halves, and tell the application nothing."""
        self._owner = None
        self.takeEarly()
        if self.sending:
            self.sending = False
            self._quic.reset_stream(self.id, code)
        self._stop(code)
        self.release()

    # What QUIC says.

    def dataReceived(self, data: bytes, end: bool) -> None:
        if self._tracer is not None:
            self._trace("< STREAM", f"bytes={len(data)}{' FIN' * end}")
        self._receiving = not end
        if not (self._stopped or self._released):
            self._window.received += len(data)
            self._flow.countUnread(len(data))
        if self.early is not None:
            if self._flow.holdEarly(len(data)):
                self.early += data
            else:
                self.drop(codes.BUFFERED_STREAM_REJECTED)
        elif self.session is not None and not self._stopped:
            if data:
                self.reader.dataReceived(data)
                self._grantIfDue()
            if end:
                self.reader.finReceived()
        if end:
            self._retire()

    def resetReceived(self, code: int) -> None:
        self._trace("< RESET_STREAM", f"code={code:#x}")
        self._receiving, self._resetCode = False, code
        if self.session is not None:
            if code == codes.SESSION_GONE:
                self.session.expectEnd()
            else:
                self.reader.resetReceived(codes.fromWire(code))
        self._retire()

    def stopReceived(self, code: int) -> None:
        self._trace("< STOP_SENDING", f"code={code:#x}")
        self.sending = False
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
        if self.session is not None:
            self.session.schedule(self)

    def send(self, room: int) -> int:
        """Hand QUIC what it has credit for, and return how much that was."""
        outbox = self.writer.outbox
        size = max(0, min(room, outbox.size, self._quic.creditOn(self.id)))
        fin = self.writer.finishing and size == outbox.size
        if size or fin:
            if self._tracer is not None:
                self._trace("> STREAM", f"bytes={size}{' FIN' * fin}")
            self.sending = not fin
            self._quic.send_stream_data(self.id, outbox.take(size), fin)
            self.writer.sent(size, fin)
        return size

    def consumed(self, size: int) -> None:
        if self._released:
            return
        self._window.consumed += size
        self._flow.countUnread(-size)
        self._grantIfDue()
        self._flow.flushSoon()

    def _grantIfDue(self) -> None:
        window = self._window
        if self._receiving and not (self._stopped or self._released) and window.grantDue():
            self._flow.tune(window)
            window.grant()
            self._quic.allowOn(self.id, window.limit)

    def reset(self, code: int) -> None:
        if self.sending:
            self.sending = False
            self._trace("> RESET_STREAM", f"code={codes.toWire(code):#x}")
            self._quic.resetKeeping(self.id, codes.toWire(code), self._ourHeader)
            self._flow.flushSoon()

    def stop(self, code: int) -> None:
        self._stop(codes.toWire(code))

    def _stop(self, code: int) -> None:
        if self._receiving and not self._stopped:
            self._stopped = True
            self._trace("> STOP_SENDING", f"code={code:#x}")
            self._quic.stop_stream(self.id, code)
            self._flow.flushSoon()

    def release(self) -> None:
        if not self._released:
            self._released = True
            if self.session is not None:
                self.session.unschedule(self)
            self._flow.forget(self._window)
            self._quic.hold(self.id, False)
            self._flow.flushSoon()
            self._retire()

    def _retire(self) -> None:
        if self._released and not self._receiving:
            self._onGone(self.id)
