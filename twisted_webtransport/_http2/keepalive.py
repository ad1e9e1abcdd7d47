"""
An HTTP/2 connection's deadlines and round-trip time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from twisted.internet.interfaces import IDelayedCall

from .._common.timers import cancelTimers
from .._tls.keepalive import Keepalive
from ..error import LimitExceeded

if TYPE_CHECKING:
    from .connection import Connection


class HTTP2Keepalive(Keepalive):
    """One timer serves a connection, and traffic does not move it."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection.transport, connection.clock, connection.ping)
        self._connection = connection
        self._pings: dict[bytes, IDelayedCall] = {}
        self._startedAt = self.heardAt
        self._timer = connection.callLater(connection.limits.handshakeTimeout, self._check)

    def stop(self) -> None:
        pings, self._pings, self._receipts = self._pings, {}, {}
        cancelTimers(self._timer, *pings.values())

    def greeted(self) -> None:
        connection = self._connection
        self._timer.reset(min(connection.limits.idleTimeout, connection.unusedTimeout) / 2)

    def settingsAcknowledged(self) -> None:
        budget = self._connection.budget
        budget.measured(budget.roundTrip or self.heardAt - self._startedAt)

    def afterRoundTrip(self, call: Callable[[], None]) -> None:
        """Some peers may answer no ping, so do not wait for long."""
        self._ping(call, min(5.0, max(0.25, 4 * self._connection.budget.roundTrip)))

    def _ping(self, call: Callable[[], None], seconds: float) -> None:
        connection, sentAt = self._connection, self._clock.seconds()

        def done() -> None:
            cancelTimers(self._pings.pop(payload))
            if not self.cancelReceipt(payload):
                connection.budget.measured(self.heardAt - sentAt)
            call()

        payload = self.requestReceipt(done)
        self._pings[payload] = connection.callLater(seconds, done)

    def _check(self) -> None:
        connection, timeout = self._connection, self._connection.limits.idleTimeout
        try:
            if not connection.engine.greeted:
                raise LimitExceeded("handshakeTimeout", "the peer sent no SETTINGS in time")
            due = self.checkAlive(timeout, lambda: self._ping(lambda: None, timeout / 2))
        except LimitExceeded as error:
            connection.abort(error)
            return
        left = connection.unusedTimeout - connection.unusedFor(self._clock.seconds())
        if left <= 0:
            connection.close()
        else:
            self._timer = connection.callLater(min(due, max(left, 0.001)), self._check)
