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
from typing import Protocol

_DISCARDED = b"lost"


def discardNotice(streamID: int) -> bytes:
    return _DISCARDED + streamID.to_bytes(4, "big")


def discardedBy(payload: bytes) -> int | None:
    """The CONNECT stream that a ping is a notice about, if it is one."""
    return int.from_bytes(payload[4:], "big") if payload[:4] == _DISCARDED else None


class Pinger(Protocol):
    def requestReceipt(self, call: Callable[[], None]) -> bytes: ...

    def cancelReceipt(self, payload: bytes) -> None: ...


class Receipts:
    """
    @param onConfirmed: Called when the peer is known to have everything.
    """

    def __init__(self, pinger: Pinger, onConfirmed: Callable[[], None]) -> None:
        self._pinger = pinger
        self._onConfirmed = onConfirmed
        self._sent = self._asked = self._confirmed = 0
        self._requests: tuple[bytes, ...] = ()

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
            self._requests += (self._pinger.requestReceipt(partial(self._answered, self._sent)),)

    def _answered(self, sent: int) -> None:
        self._confirmed, self._requests = max(self._confirmed, sent), self._requests[1:]
        if self.confirmed:
            self._onConfirmed()

    def cancel(self) -> None:
        for payload in self._requests:
            self._pinger.cancelReceipt(payload)
