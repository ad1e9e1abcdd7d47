"""
The credit and the memory that a QUIC connection's streams share.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IReactorTime

from .._carrier.budget import STREAM_COST, Account, Budget, quicStreamLimit
from .._carrier.credit import ReceiveWindow, SessionWindow
from .._carrier.limits import Limits
from .._common.cycles import doNothing
from .quic import Quic


def initialMaxData(limits: Limits) -> int:
    """The peer's first credit, for all its streams together."""
    return max(1, min(limits.sessionWindow, limits.connectionBuffer // 2))


class ConnectionFlow:
    """
    Grants the peer credit for the connection, as the application reads.

    Without flow control by capsule, the draft allows one session at a time. So the connection's
    credit and stream limits are the session's.

    @ivar mostUnacknowledged: How many bytes of our streams the engine may hold.
    """

    def __init__(
        self, clock: IReactorTime, limits: Limits, quic: Quic, flushSoon: Callable[[], None]
    ) -> None:
        self._clock = clock
        self.limits = limits
        self.quic = quic
        self.flushSoon = flushSoon
        self.budget = Budget(limits.connectionBuffer)
        self.mostUnacknowledged = max(1, limits.connectionBuffer // 4)
        # Streams are of two kinds, and the engine's objects double the cost of each.
        streams = 4 * quicStreamLimit(limits) * STREAM_COST
        first = initialMaxData(limits)
        account = Account(self.budget, streams + first + self.mostUnacknowledged)
        self._window = SessionWindow(account, limits.sessionWindow, first, first, flushSoon)
        # Bytes that streams have received, and the application has yet to read.
        self._unread = 0
        self._early = 0

    def countUnread(self, size: int) -> None:
        self._unread += size

    def countEarly(self, size: int) -> bool:
        """
        Count bytes that came ahead of their session, or return false if they would exceed
        C{maxEarlyBytes}. A negative size gives bytes back.
        """
        fits = self._early + size <= self.limits.maxEarlyBytes
        if fits:
            self._early += size
        return fits

    def tune(self, stream: ReceiveWindow) -> None:
        """Let a stream's window grow if it needs to, and the connection's with it."""
        cap = self.limits.maxStreamWindow
        self._window.widen(stream.tune(self._clock.seconds(), cap, self.budget))

    def forget(self, stream: ReceiveWindow) -> None:
        """Give back a released stream's unread bytes, and what its window had grown by."""
        self._unread -= stream.received - stream.consumed
        self._window.widen(-stream.returnGrowth(self.budget))

    def grant(self) -> None:
        """Raise the peer's credit, if enough has been read since the last grant."""
        window = self._window
        self.budget.roundTrip = self.quic.roundTrip
        window.received, delivered = self.quic.bytesReceivedAndDelivered
        # Whatever is not waiting in a stream counts as read, such as HTTP/3's own frames.
        window.consume(delivered - self._unread - window.consumed)
        if window.grant(self._clock.seconds()):
            self.quic.setMaxData(window.limit)

    def breakCycles(self) -> None:
        """Let go of the connection, which has closed."""
        self.flushSoon = doNothing
        self._window.close()
        self.budget.forgetWaiters()
