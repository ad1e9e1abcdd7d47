"""
Flow control for publishing to Redis.

Redis confirms a publish at once, however far behind its subscribers are, and
disconnects a subscriber that is too far behind. A process with members gets its own
messages back, so one that waited only for confirmations could outrun its own reading
and lose its subscription. Such a message therefore stays in the window until this
process has read it back.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.defer import Deferred

# Publishing pauses while this many bytes are in flight.
WINDOW = 2**20
# A message counts as at least this many bytes. That keeps at most 512 in flight, and so
# limits how many are confirmed, and how many more are published, in one turn.
MIN_MESSAGE_COST = WINDOW // 512
# One ping covers this many bytes, so that light traffic needs few pings.
_BYTES_PER_PING = WINDOW // 4


class PublishWindow:
    """
    Counts the bytes that are on their way to Redis, or back from it.

    @param pingSubscriber: Pings on the connection that subscribes. Its Deferred fires
        when the answer is read, or the connection is lost.
    @param opened: Called when bytes that were read back have left the window.
    """

    def __init__(
        self, pingSubscriber: Callable[[], Deferred[bool]], opened: Callable[[], None]
    ) -> None:
        self._pingSubscriber = pingSubscriber
        self._opened = opened
        self._inFlight = 0
        # The part of _inFlight that Redis has confirmed, and that no ping covers yet.
        self._awaitingPing = 0

    @property
    def hasRoom(self) -> bool:
        return self._inFlight < WINDOW

    def take(self, cost: int) -> None:
        self._inFlight += cost

    def release(self, cost: int) -> None:
        self._inFlight -= cost

    def releaseOnceReadBack(self, cost: int) -> None:
        """
        Release a confirmed publish when our subscriber has read past it.

        Redis answers a ping after the messages that it had already queued. Unlike
        watching for the message itself, this also works if we have since unsubscribed.
        """
        self._awaitingPing += cost
        if self._awaitingPing >= _BYTES_PER_PING:
            covered, self._awaitingPing = self._awaitingPing, 0
            self._pingSubscriber().addCallback(self._readBack, covered)

    def _readBack(self, answered: bool, cost: int) -> None:
        # With no answer the connection is gone, and so is what Redis held for it.
        self.release(cost)
        self._opened()
