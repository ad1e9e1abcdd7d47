"""
A session as capsules on an ordered stream of bytes: an HTTP/2 CONNECT stream, or a WebSocket.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

from .._capsules.negotiation import Choice, FirstCredit
from .._capsules.output import Progress
from .._capsules.session import CapsuleSession
from .._carrier.interface import Features, Fields, SessionListener, StreamCarrier
from ..error import SessionClosed
from .connect import END_UNSENT, LIVE
from .tcpsession import TCPConnectStream

# Capsules are made whole, so a turn may run over by this much before it is split.
_OVERRUN = 2048


class CapsuleCarrier(TCPConnectStream):
    """
    It joins a L{CapsuleSession}, which does no I/O, to a link. A subclass says
    only how the bytes are framed, and how their stream ends.

    Capsules are made when the link gives the session a turn. Those that do not
    fit that turn are sent in the next ones, ahead of anything new.
    """

    _session: CapsuleSession
    _established = False
    # Capsules that are made and not yet sent, and whether stream data is among them.
    _unsent = b""
    _unsentHasData = False
    # What is to follow those: our close, and whatever was owed before it.
    _last = b""

    # For a subclass to fill in.

    @abstractmethod
    def sendBytes(self, data: bytes, room: int) -> int:
        """Queue as much of C{data} as fits C{room}, and return how much that was."""

    def withinWindow(self, size: int) -> int:
        """How much of C{size} the framing's own flow control allows."""
        return size

    # Setting up.

    def beginCapsules(self, choice: Choice, credit: FirstCredit, *, announce: bool) -> None:
        """@param announce: Whether our first credit must go out in capsules."""
        self._session = CapsuleSession(
            self,
            client=self.link.client,
            choice=choice,
            credit=credit,
            announce=announce,
            limits=self.limits,
            account=self.account,
        )
        self._established = True

    def attach(self, listener: SessionListener) -> None:
        super().attach(listener)
        self._session.attach(listener)

    # As a carrier.

    @property
    def features(self) -> Features:
        return self._session.dialect.features

    @property
    def dialect(self) -> tuple[str, str]:
        choice = self._session.detector.choice
        return choice.dialect.name, choice.reason

    @property
    def maxDatagramSize(self) -> int:
        return self.limits.maxDatagramSize

    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None:
        return self._session.openStream(unidirectional)

    def sendDatagram(self, data: bytes) -> bool:
        return self._session.output.datagram(data)

    def drain(self) -> None:
        self._session.drain()

    # Receiving.

    def feed(self, data: bytes) -> None:
        self._session.feed(data)

    def checkCleanEnd(self) -> None:
        self._session.checkCleanEnd()

    def afterRoundTrip(self, call: Callable[[], None]) -> None:
        self.link.afterRoundTrip(call)

    def now(self) -> float:
        return self.clock.seconds()

    def wasted(self, what: str) -> None:
        self.link.wasted(what)

    # Sending.

    def wake(self) -> None:
        if not self.queued:
            self.link.wake(self)

    def pump(self, room: int) -> None:
        closing = self.state in END_UNSENT
        if not (self._established and (closing or self.state in LIVE)):
            return
        if (most := self.withinWindow(room + _OVERRUN)) <= 0:
            return
        progress: Progress = []
        hadLeftovers = bool(self._unsent)
        if closing and not hadLeftovers:
            self.askForReceipt()
            self._unsent, self._last = self._last, b""
        elif not hadLeftovers:
            self._unsent, progress = self._session.produce(min(room, most), self.clock.seconds())
            self._unsentHasData = bool(progress)
        self._sendUnsent(most)
        if closing and not (self._unsent or self._last):
            self._finish()
        # Grants of credit may have fallen due while leftovers were being sent.
        elif self._unsent or hadLeftovers or self._session.output.pending:
            self.wake()
        # Last, because writers that resume can do anything.
        for writer, size, fin in progress:
            writer.sent(size, fin)

    def _sendUnsent(self, room: int) -> None:
        data = self._unsent
        self._unsent = data[self.sendBytes(data, room) :] if data else b""
        if self._unsentHasData:
            self.receipts.dataSent()
            self._unsentHasData = bool(self._unsent)

    # The end.

    @property
    def delivered(self) -> bool:
        return super().delivered and not self._unsentHasData

    def sendClose(self, closed: SessionClosed | None) -> None:
        self._last = self._session.end(closed)
        if self._unsent or self._last:
            self.wake()
        else:
            self._finish()

    def _finish(self) -> None:
        self.askForReceipt()
        self.sendEnd()

    def dropStreams(self) -> None:
        """No more data will move."""
        self._unsent = self._last = b""
        if self._established:
            self._session.end()
            self._session.breakCycles()
