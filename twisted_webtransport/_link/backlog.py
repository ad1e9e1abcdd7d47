"""
Whether our bytes are queued behind a link that is slow, but moving.

Pings are the evidence that a peer reads. But when a fast link suddenly turns
slow, the pings that are already queued are too far apart. A backlog that moves
covers that gap. Bytes that the next hop swallows at once prove nothing, since a
proxy goes on doing that for a peer that has died.
"""

from __future__ import annotations

from typing import Any, Protocol

from .._tls.transport import sendQueueOf


class Backlog(Protocol):
    def hasMoved(self) -> bool:
        """Whether bytes of ours were waiting when this was last asked, and have advanced since."""


class SocketBacklog:
    """The bytes that wait in the kernel. Only Linux tells of them."""

    __slots__ = ("_acknowledged", "_transport", "_unsent")

    def __init__(self, transport: Any) -> None:
        self._transport = transport
        self._acknowledged = self._unsent = 0

    def hasMoved(self) -> bool:
        before, wasWaiting = self._acknowledged, self._unsent > 0
        self._acknowledged, self._unsent = sendQueueOf(self._transport)
        return wasWaiting and self._acknowledged > before
