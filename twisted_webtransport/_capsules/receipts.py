"""
Receipts, which tell a page how many of its bytes have arrived.

A page cannot see a WebSocket's pings, nor what waits in the kernel or in a proxy. So it asks
with a capsule. It uses the answers to pace its sending, and to notice a dead network.
"""

from __future__ import annotations

from .capsules import RECEIPT, controlCapsule


class ReceiptWriter:
    """
    Keeps the one receipt that a session owes. A later receipt says all that an earlier one
    did and replaces it, so receipts cannot pile up for a peer that is not reading.

    @ivar received: How many bytes of capsules have arrived.
    @ivar sawData: Whether a stream's capsule or a datagram has come since the last request.
    @ivar owed: The encoded receipt that is waiting to be sent, or no bytes.
    """

    __slots__ = ("_elapsed", "_firstAskedAt", "owed", "received", "sawData")

    def __init__(self) -> None:
        self.received = 0
        self.sawData = False
        self.owed = b""
        self._firstAskedAt: float | None = None
        # Milliseconds from the first request to the latest.
        self._elapsed = 0

    def requested(self, now: float) -> None:
        if self._firstAskedAt is None:
            self._firstAskedAt = now
        # The system's clock may have been set back.
        self._elapsed = max(0, round((now - self._firstAskedAt) * 1000))
        self.sawData = False
        self.owed = controlCapsule(RECEIPT, self.received, self._elapsed)

    def take(self) -> bytes:
        owed, self.owed = self.owed, b""
        return owed

    def takeFinal(self) -> bytes:
        """
        The receipt that goes before our close, if the peer has ever asked for one. The
        application may close on reading a stream's end, before we reach the request behind it.
        """
        self.owed = b""
        if self._firstAskedAt is None:
            return b""
        return controlCapsule(RECEIPT, self.received, self._elapsed)
