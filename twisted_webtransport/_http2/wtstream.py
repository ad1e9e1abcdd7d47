"""
A WebTransport stream that is an HTTP/2 stream.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import TYPE_CHECKING

from h2.errors import ErrorCodes

from .._carrier import fields as wt
from .._carrier.budget import STREAM_COST
from .._carrier.credit import ReceiveWindow
from .._carrier.interface import Fields, SessionListener, StreamReader, StreamWriter, detach
from ..error import SessionAborted
from .channel import Channel

if TYPE_CHECKING:
    from .wtheaders import WTHeadersConnectStream


class _State(Enum):
    """As in RFC 9113. The end of the second half, or a reset, closes a stream."""

    OPEN = auto()
    HALF_CLOSED_LOCAL = auto()
    HALF_CLOSED_REMOTE = auto()
    CLOSED = auto()


OPEN, HALF_CLOSED_LOCAL, HALF_CLOSED_REMOTE, CLOSED = _State
_SENDING = (OPEN, HALF_CLOSED_REMOTE)
_RECEIVING = (OPEN, HALF_CLOSED_LOCAL)


class WTStream(Channel):
    """
    One stream of a WTHEADERS session: a channel to HTTP/2, and a carrier to the session.

    HTTP/2's stream window is the stream's only credit, so credit is granted only as the
    application reads. RST_STREAM carries the application's code and ends both directions.

    @param request: The headers with which the peer opened the stream; C{None} if we opened
        it.
    @ivar early: The data that came before the listener was told of the stream. It is
        C{None} once the listener knows.
    """

    # TCP keeps order, so a close cannot overtake this stream's data.
    flushed = True
    reader: StreamReader
    writer: StreamWriter

    def __init__(
        self, session: WTHeadersConnectStream, streamID: int, request: Fields | None
    ) -> None:
        self._session = session
        self._connection = connection = session.connection
        self._request = request
        self._window = ReceiveWindow(connection.streamWindow)
        self._charged = 0
        # The code of a stop that is put off until our FIN has been sent.
        self._stopCode: int | None = None
        self._state = OPEN
        self._released = False
        self.id = streamID
        self.priority = 0
        self.early: bytearray | None = None if request is None else bytearray()
        session.streams[self] = None
        connection.add(streamID, self)
        self._updateCharge()
        if request is not None:
            self._trace("< WTHEADERS")

    def _trace(self, what: str, detail: str = "") -> None:
        if (trace := self._connection.trace) is not None:
            trace(f"[{self._session.streamID}] {what} stream={self.id}{detail}")

    def _updateCharge(self) -> None:
        """
        Charge the session's account for what is unread and what the peer may still send.

        A stream that is both closed and released costs nothing, and leaves its session
        here.
        """
        window = self._window
        mostReceived = window.limit if self._state in _RECEIVING else window.received
        size = STREAM_COST + mostReceived - window.consumed
        if self._state is CLOSED and self._released:
            size = 0
            self._session.streams.pop(self, None)
            detach(self)
        self._session.account.charge(size - self._charged)
        self._charged = size

    def _widenFirstWindow(self) -> None:
        """
        Grow a new stream's window towards C{limits.streamWindow}, if the budget allows.

        SETTINGS may have promised less, as their window must fit every stream at once.
        """
        window, connection = self._window, self._connection
        if window.grow(connection.limits.streamWindow - window.size, connection.budget):
            self._grant()

    def _grant(self) -> None:
        self._connection.engine.widen(self.id, self._window.grant())
        self._connection.flushSoon()
        self._updateCharge()

    def _grantIfDue(self) -> None:
        window, connection = self._window, self._connection
        if window.grantDue() and self._state in _RECEIVING:
            cap = connection.limits.maxStreamWindow
            window.tune(connection.clock.seconds(), cap, connection.budget)
            self._grant()

    def announce(self, listener: SessionListener) -> None:
        """Tell the listener of a stream that the peer opened, and deliver what came early."""
        early = bytes(self.early or b"")
        ended = self._state is HALF_CLOSED_REMOTE
        self.early = None
        if not ended:
            self._widenFirstWindow()
        listener.streamOpened(self, False, self._request or [])
        if early:
            self.reader.dataReceived(early)
        if ended:
            self.reader.finReceived()

    def remove(self, code: int) -> None:
        """Leave the connection, with a reset unless both ends have finished."""
        if self._state is not CLOSED:
            self._state = CLOSED
            self._session.ready.discard(self)
            self._window.returnGrowth(self._connection.budget)
            self._connection.remove(self.id, code)
            self._updateCharge()

    # As a carrier.

    def sendHeaders(self, fields: Fields) -> None:
        self._trace("> WTHEADERS")
        self._connection.engine.sendWTHeaders(self.id, self._session.streamID, fields)
        self._connection.flushSoon()
        if self._request is None:
            self._widenFirstWindow()

    def respond(self, status: int, fields: Fields) -> None:
        own = [each for each in fields if each[0] != b"content-length"]
        self.sendHeaders([(b":status", b"%d" % status), *own])

    def wake(self) -> None:
        if self._state is not CLOSED:
            self._session.schedule(self)

    def send(self, room: int) -> int:
        """Send up to C{room} bytes, and the FIN if it is due. Return the number of bytes."""
        if self._state not in _SENDING:
            return 0
        engine, outbox = self._connection.engine, self.writer.outbox
        size = max(0, min(room, outbox.size, engine.sendWindow(self.id)))
        if size:
            engine.sendData(self.id, outbox.take(size))
        fin = self.writer.finishing and not outbox.size
        if not (size or fin):
            return 0
        self._session.receipts.dataSent()
        if self._connection.trace is not None:
            self._trace("> DATA", f" bytes={size}{' FIN' if fin else ''}")
        if fin:
            engine.sendEnd(self.id)
            if self._state is OPEN and self._stopCode is None:
                self._state = HALF_CLOSED_LOCAL
            else:
                self.remove(self._stopCode or 0)
        elif outbox.size:
            self.wake()
        self.writer.sent(size, fin)
        return size

    def consumed(self, size: int) -> None:
        self._window.consumed += size
        if self._state not in _RECEIVING:
            self._updateCharge()
        else:
            self._grantIfDue()

    def reset(self, code: int) -> None:
        if self._state is not CLOSED:
            self._trace("> RST_STREAM", f" code={code}")
            self.remove(code)

    def stop(self, code: int) -> None:
        if self.writer.finishing and self._state in _SENDING:
            # A reset now would cut short what we have still to send.
            self._stopCode = code
        else:
            self.reset(code)

    def release(self) -> None:
        self._released = True
        self._updateCharge()

    # As a channel.

    def responseReceived(self, fields: Fields) -> None:
        self._trace("< WTHEADERS")
        if (status := wt.parseStatus(fields)) is None:
            self.resetReceived(ErrorCodes.PROTOCOL_ERROR)
        else:
            self.writer.responseReceived(status, fields)

    def dataReceived(self, data: bytes, flowLength: int) -> None:
        if self._connection.trace is not None:
            self._trace("< DATA", f" bytes={len(data)}")
        self._window.received += flowLength
        # Padding uses credit but is never read, so count it as read now.
        if padding := flowLength - len(data):
            self.consumed(padding)
        if self.early is not None:
            self.early += data
            self._session.countEarlyBytes(len(data))
        elif data:
            self.reader.dataReceived(data)
            self._grantIfDue()

    def endReceived(self) -> None:
        self._trace("< END_STREAM")
        if self._state is OPEN:
            self._state = HALF_CLOSED_REMOTE
            self._updateCharge()
        else:
            self.remove(ErrorCodes.NO_ERROR)
        if self.early is None:
            self.reader.finReceived()

    def resetReceived(self, code: int) -> None:
        self._trace("< RST_STREAM", f" code={code}")
        unannounced = self.early is not None
        if unannounced:
            # The application never had this stream, so it will not release it.
            self._released = True
        self.early = None
        self.remove(code)
        if not unannounced:
            self.reader.resetReceived(int(code))
            self.writer.stopReceived(int(code))

    def lost(self, error: SessionAborted) -> None:
        self.resetReceived(ErrorCodes.PROTOCOL_ERROR)

    def windowOpened(self) -> None:
        if self.early is None and self.writer.outbox.size:
            self.wake()
