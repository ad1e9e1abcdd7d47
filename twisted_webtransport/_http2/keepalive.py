"""
Pings: round-trip time, proof of delivery, and telling a dead peer from a quiet one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from twisted.internet.interfaces import IDelayedCall

from .._common.timers import cancelTimers
from .._tls.transport import acknowledgedBytes
from ..error import LimitExceeded

if TYPE_CHECKING:
    from .connection import Connection

# More than our pings amount to, which a dead process's kernel would still take.
_SIGN_OF_LIFE = 4096


class Keepalive:
    """
    One timer serves a connection, and traffic does not move it.

    @ivar heardAt: When the peer last showed that it is alive.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._pings: dict[bytes, IDelayedCall] = {}
        self._receipts: dict[bytes, Callable[[], None]] = {}
        self._sent = self._acknowledged = 0
        self.heardAt = self._startedAt = connection.clock.seconds()
        self._timer = connection.callLater(connection.limits.handshakeTimeout, self._check)

    def stop(self) -> None:
        pings, self._pings, self._receipts = self._pings, {}, {}
        cancelTimers(self._timer, *pings.values())

    def heard(self) -> float:
        self.heardAt = now = self._connection.clock.seconds()
        return now

    def greeted(self) -> None:
        self._timer.reset(
            0.5 * min(self._connection.limits.idleTimeout, self._connection.unusedTimeout)
        )

    def settingsAcknowledged(self) -> None:
        budget = self._connection.budget
        budget.roundTrip = budget.roundTrip or self.heardAt - self._startedAt

    def requestReceipt(self, call: Callable[[], None]) -> bytes:
        """Call back when the peer has read all that we have sent, however long that takes."""
        self._sent += 1
        payload = self._sent.to_bytes(8, "big")
        self._receipts[payload] = call
        self._connection.ping(payload)
        return payload

    def cancelReceipt(self, payload: bytes) -> None:
        self._receipts.pop(payload, None)

    def pingAcknowledged(self, payload: bytes) -> bool:
        if (call := self._receipts.pop(payload, None)) is not None:
            call()
        return call is not None

    def afterRoundTrip(self, call: Callable[[], None]) -> None:
        """Some peers may answer no ping, so do not wait for long."""
        self._ping(call, min(5.0, max(0.25, 4 * self._connection.budget.roundTrip)))

    def _ping(self, call: Callable[[], None], seconds: float) -> None:
        connection, sentAt = self._connection, self._connection.clock.seconds()

        def done() -> None:
            cancelTimers(self._pings.pop(payload))
            if self._receipts.pop(payload, None) is None:
                connection.budget.roundTrip = self.heardAt - sentAt
            call()

        payload = self.requestReceipt(done)
        self._pings[payload] = connection.callLater(seconds, done)

    def _check(self) -> None:
        connection = self._connection
        limits, now = connection.limits, connection.clock.seconds()
        if not connection.engine.greeted:
            connection.abort(LimitExceeded("handshakeTimeout", "the peer sent no SETTINGS in time"))
            return
        # On a slow link, our ping may be stuck behind data that is moving.
        before, self._acknowledged = self._acknowledged, acknowledgedBytes(connection.transport)
        if self._acknowledged - before > _SIGN_OF_LIFE and self._pings:
            self.heardAt = now
        silence, half = now - self.heardAt, limits.idleTimeout / 2
        if silence >= limits.idleTimeout:
            connection.abort(
                LimitExceeded("idleTimeout", f"the peer was silent for {silence:.0f} s")
            )
            return
        unused = connection.unusedFor(now)
        if unused >= connection.unusedTimeout:
            connection.close()
            return
        if silence >= half and not self._pings:
            self._ping(lambda: None, half)
        due = (half if silence < half else limits.idleTimeout) - silence
        due = min(due, connection.unusedTimeout - unused)
        # A floor, or rounding could leave us a hair short for ever.
        self._timer = connection.callLater(max(due, 0.001), self._check)
