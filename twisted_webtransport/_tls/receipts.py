"""
Evidence that the peer has a session's stream data.

A peer on TCP acknowledges nothing but pings, and does so in order. So the answer
to a ping shows that the peer has read all that went before it.

That leaves data which crossed the peer's own close, and was read only to be
dropped. We report such a loss in a ping's payload, which other peers ignore.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .keepalive import Keepalive

_DISCARDED = b"lost"


def discardedBy(payload: bytes) -> int | None:
    """The CONNECT stream that a ping is a notice about, if it is one."""
    return int.from_bytes(payload[4:], "big") if payload[:4] == _DISCARDED else None


class Receipts:
    """
    @param onConfirmed: Called when the peer is known to have everything.
    """

    def __init__(self, keepalive: Keepalive, onConfirmed: Callable[[], None]) -> None:
        self._keepalive = keepalive
        self._onConfirmed = onConfirmed
        self._sent = self._asked = self._confirmed = 0
        self._requests: tuple[bytes, ...] = ()
        self._progress: object = None
        self._discardReported = False

    @property
    def confirmed(self) -> bool:
        return self._confirmed == self._sent

    @property
    def asking(self) -> bool:
        return bool(self._requests)

    def sent(self) -> None:
        self._sent += 1

    def ask(self) -> None:
        if self._asked < self._sent:
            self._asked = self._sent
            self._requests += (self._keepalive.requestReceipt(partial(self._answered, self._sent)),)

    def _answered(self, sent: int) -> None:
        self._confirmed, self._requests = max(self._confirmed, sent), self._requests[1:]
        if self.confirmed:
            self._onConfirmed()

    def progress(self, sending: bool) -> object:
        """The link's, for as long as data of ours waits on it."""
        if sending or not self.confirmed:
            self._progress = self._keepalive.progress()
        return self._progress

    def reportDiscard(self, streamID: int) -> None:
        if not self._discardReported:
            self._discardReported = True
            self._keepalive.ping(_DISCARDED + streamID.to_bytes(4, "big"))

    def cancel(self) -> None:
        for payload in self._requests:
            self._keepalive.cancelReceipt(payload)
