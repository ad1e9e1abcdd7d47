"""
Pings on a TCP connection: proof of delivery, and telling a dead peer from a quiet one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IReactorTime

from ..error import LimitExceeded
from .transport import acknowledgedBytes

# While data arrives we say so this often, so that a slow link does not look dead.
ACKNOWLEDGE_EVERY = 1.0
# More than our pings amount to, which a dead process's kernel would still take.
_SIGN_OF_LIFE = 4096


class Keepalive:
    """@ivar heardAt: When the peer last showed that it is alive."""

    def __init__(self, transport: Any, clock: IReactorTime, ping: Callable[[bytes], None]) -> None:
        self._transport = transport
        self._clock = clock
        self.ping = ping
        self._receipts: dict[bytes, Callable[[], None]] = {}
        self._sent = self._acknowledged = self._linkEvents = 0
        self.heardAt = clock.seconds()

    def heard(self, progress: bool) -> float:
        """@param progress: Whether it shows that the link carries our bytes."""
        self._linkEvents += progress
        self.heardAt = now = self._clock.seconds()
        return now

    def progress(self) -> object:
        """Something that changes while the link carries our bytes."""
        return self._linkEvents, acknowledgedBytes(self._transport)

    def requestReceipt(self, call: Callable[[], None]) -> bytes:
        """Call back when the peer has read all that we have sent, however long that takes."""
        self._sent += 1
        payload = self._sent.to_bytes(8, "big")
        self._receipts[payload] = call
        self.ping(payload)
        return payload

    def cancelReceipt(self, payload: bytes) -> bool:
        return self._receipts.pop(payload, None) is not None

    def pingAcknowledged(self, payload: bytes) -> bool:
        """Say whether it was awaited. It stands for all earlier ones too."""
        if awaited := payload in self._receipts:
            while (oldest := next(iter(self._receipts), None)) and oldest <= payload:
                self._receipts.pop(oldest)()
        return awaited

    def checkAlive(self, timeout: float, probe: Callable[[], object]) -> float:
        """
        Call C{probe} to ping a quiet peer, and return the seconds until the next check.

        @raise LimitExceeded: If the peer has been silent for C{timeout}.
        """
        # On a slow link, our ping may be stuck behind data that is moving.
        before, self._acknowledged = self._acknowledged, acknowledgedBytes(self._transport)
        if self._receipts and self._acknowledged - before > _SIGN_OF_LIFE:
            self.heard(False)
        silence = self._clock.seconds() - self.heardAt
        if silence >= timeout:
            raise LimitExceeded("idleTimeout", f"the peer was silent for {silence:.0f} s")
        if 2 * silence >= timeout and not self._receipts:
            probe()
        # A floor, or rounding could leave us a hair short for ever.
        return max(0.001, (timeout / 2 if 2 * silence < timeout else timeout) - silence)
