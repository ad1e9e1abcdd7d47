"""
How a session on TCP learns that its close has delivered everything.
"""

from __future__ import annotations

from abc import abstractmethod

from .._carrier.budget import Account, streamLimit
from ..error import LimitExceeded, SessionAborted
from .connect import ConnectStream, State
from .receipts import Receipts
from .tcp import Sender, TCPLink

# After a timeout, the reason has this share of closeTimeout in which to reach the peer.
_LAST_WORDS = 0.025


class TCPConnectStream(ConnectStream, Sender):
    """
    Its data counts as delivered once the peer has answered a ping that went after it.

    @ivar streamID: Its HTTP/2 stream, or 0 on a WebSocket.
    """

    link: TCPLink

    # TCP keeps order, so a close cannot overtake data.
    flushed = True

    def __init__(self, link: TCPLink, streamID: int, reserve: int) -> None:
        super().__init__(link, Account(link.budget, reserve))
        self.streamID = streamID
        self.receipts = Receipts(link, self.releaseIfDone)

    @abstractmethod
    def sendEnd(self) -> None:
        """All that we have to say is queued. End our half of the stream, and call C{endSent}."""

    @property
    def maxStreams(self) -> int:
        return streamLimit(self.limits)

    @property
    def roundTrip(self) -> float:
        return self.link.budget.roundTrip

    @property
    def delivered(self) -> bool:
        return self.receipts.confirmed

    def askForReceipt(self) -> None:
        self.receipts.ask()

    def checkDelivery(self) -> None:
        self.link.checkBacklog()
        if not self.receipts.asking:
            self.receipts.ask()

    @property
    def progress(self) -> object:
        return self.receipts.progress(sending=self.queued)

    def dataDiscarded(self) -> None:
        """Stream data came after the session had ended, so tell the peer that it was dropped."""
        if self.state is not State.RELEASED:
            self.receipts.reportDiscard(self.streamID)

    def lost(self, error: SessionAborted) -> None:
        if self.ending and self.link.paused:
            # Our close is still in the transport's buffer.
            self._undelivered = error
        super().lost(error)

    def release(self, cause: SessionAborted | None = None) -> None:
        self.receipts.cancel()
        super().release(cause)

    def tearDown(self, cause: SessionAborted | None) -> None:
        """A subclass first leaves the link, and then calls this."""
        link = self.link
        if not (link.closed and isinstance(cause, LimitExceeded)):
            return
        if cause.limit in ("closeTimeout", "idleTimeout"):
            # A link that has stood still for one timeout is not worth another.
            if link.paused or not self.delivered:
                link.abort(cause)
            elif link.hangingUp:
                link.limitHangUp(self.limits.closeTimeout * _LAST_WORDS)
