"""
Evidence that a peer on TCP has one session's stream data.

The answer to any ping that went after the data is a receipt for it. That leaves
data which crossed the peer's own close, and which the peer read only to drop.
We report such a loss in a ping's payload, which other libraries ignore.
"""

from __future__ import annotations

from collections.abc import Callable

from .._common.cycles import doNothing
from .tcp import TCPLink

_DISCARDED = b"lost"


def discardedBy(payload: bytes) -> int | None:
    """If this ping is a notice of dropped data, the CONNECT stream that it is about."""
    return int.from_bytes(payload[4:], "big") if payload[:4] == _DISCARDED else None


class Receipts:
    """
    One session's view of its link's pings.

    @param onAnswer: Called when a receipt that C{ask} asked for has come.
    """

    __slots__ = (
        "_asked",
        "_discardReported",
        "_link",
        "_needed",
        "_onAnswer",
        "_polled",
        "_progress",
    )

    def __init__(self, link: TCPLink, onAnswer: Callable[[], None]) -> None:
        self._link = link
        self._onAnswer = onAnswer
        # The numbers of the first ping to follow our data, and of the last that we waited for.
        self._needed = self._asked = 0
        # The link's progress, and C{_needed}, when we last looked.
        self._progress = self._polled = 0
        self._discardReported = False

    @property
    def confirmed(self) -> bool:
        return self._link.pings.answered >= self._needed

    @property
    def asking(self) -> bool:
        """Whether a receipt that we asked for is still to come."""
        return self._link.pings.answered < self._asked

    def dataSent(self) -> None:
        self._needed = self._link.pings.sent + 1

    def ask(self) -> None:
        """Make sure that a ping follows the data, and wait for its answer."""
        pings = self._link.pings
        if self._asked < self._needed and not self.confirmed:
            self._asked = self._needed
            if pings.sent < self._needed:
                pings.send()
            pings.whenAnswered(self._needed, self._onAnswer)

    def progress(self, sending: bool) -> int:
        """
        The link's progress, for as long as data of ours depends on it. After that
        it stands still, so that other sessions' traffic does not hide a stall.
        """
        if sending or not self.confirmed or self._polled != self._needed:
            self._progress, self._polled = self._link.progress, self._needed
        return self._progress

    def reportDiscard(self, streamID: int) -> None:
        if not self._discardReported:
            self._discardReported = True
            self._link.sendPing(_DISCARDED + streamID.to_bytes(4, "big"))

    def cancel(self) -> None:
        self._link.pings.cancel(self._onAnswer)
        self._onAnswer = doNothing


class TunnelBacklog:
    """
    The L{Backlog} of a WebSocket that runs inside an HTTP/2 connection, where its
    pings can queue behind the data of other streams.

    @param outer: The HTTP/2 connection.
    @ivar receipts: To be told whenever the WebSocket's bytes are sent on C{outer}.
    """

    def __init__(self, outer: TCPLink) -> None:
        self._outer = outer
        self._progress = outer.progress
        self.receipts = Receipts(outer, lambda: None)

    def hasMoved(self) -> bool:
        outer = self._outer
        outer.checkBacklog()
        before, self._progress = self._progress, outer.progress
        if self.receipts.asking:
            return self._progress > before
        self.receipts.ask()
        return False
