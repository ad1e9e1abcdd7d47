"""
The credit and the memory that a QUIC connection's streams share.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IReactorTime

from .._carrier.budget import STREAM_COST, Account, Budget, quicStreamLimit
from .._carrier.credit import ReceiveWindow, SessionWindow
from .._carrier.limits import Limits
from .quic import Quic


def initialMaxData(limits: Limits) -> int:
    return max(1, min(limits.sessionWindow, limits.connectionBuffer // 2))


class ConnectionFlow:
    """
    Without flow control by capsule, the draft allows one session at a time. So
    the connection's credit and stream limits are the session's.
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
        # aioquic's objects double the cost of a stream.
        streams, first = 4 * quicStreamLimit(limits) * STREAM_COST, initialMaxData(limits)
        account = Account(self.budget, streams + first + self.mostUnacknowledged)
        self._window = SessionWindow(account, limits.sessionWindow, first, first, flushSoon)
        self._unread = self._early = 0

    def countUnread(self, size: int) -> None:
        self._unread += size

    def holdEarly(self, size: int) -> bool:
        """Count what comes ahead of its session, unless that is too much."""
        fits = self._early + size <= self.limits.maxEarlyBytes
        self._early += size * fits
        return fits

    def tune(self, stream: ReceiveWindow) -> None:
        cap = self.limits.maxStreamWindow
        self._window.widen(stream.tune(self._clock.seconds(), cap, self.budget))

    def forget(self, stream: ReceiveWindow) -> None:
        self._unread -= stream.received - stream.consumed
        self._window.widen(-stream.shrink(self.budget))

    def grant(self) -> None:
        window = self._window
        self.budget.roundTrip = self.quic.roundTrip
        window.received = self.quic.bytesReceived
        window.consume(self.quic.bytesDelivered - self._unread - window.consumed)
        if window.grant(self._clock.seconds()):
            self.quic.setMaxData(window.limit)
