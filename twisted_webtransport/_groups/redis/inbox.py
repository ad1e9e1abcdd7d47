"""
Messages that have been read from Redis, and wait for their turn to be delivered.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from ..._common.deferreds import Waiters, fired
from ..messages import MESSAGE_OVERHEAD

# How many messages and datagrams are delivered in one turn of the reactor.
MESSAGES_PER_TURN = 256
# Reading from Redis pauses while this many bytes wait, with overhead.
MAX_BYTES = 2**20


class Inbox:
    """
    Delivers messages in order, a slice in each turn, so that a burst stalls nobody.

    It drops nothing. When it is full it has the reading paused, and the rest of the
    burst waits in Redis.

    @param deliver: Called with each channel name and payload.
    @param pause: Called for each message that leaves the inbox full.
    @param resume: Called after each slice that leaves room.
    """

    def __init__(
        self,
        clock: IReactorTime,
        deliver: Callable[[bytes, bytes], None],
        pause: Callable[[], None],
        resume: Callable[[], None],
    ) -> None:
        self._clock = clock
        self._deliver = deliver
        self._pause = pause
        self._resume = resume
        self._messages: deque[tuple[bytes, bytes]] = deque()
        self._bytes = 0
        self._nextSlice: IDelayedCall | None = None
        self._emptied: Waiters[None] = Waiters()

    def add(self, name: bytes, payload: bytes) -> None:
        self._messages.append((name, payload))
        self._bytes += len(payload) + MESSAGE_OVERHEAD
        if self._bytes >= MAX_BYTES:
            self._pause()
        if self._nextSlice is None:
            self._nextSlice = self._clock.callLater(0, self._deliverSlice)

    def whenEmpty(self) -> Deferred[None]:
        return self._emptied.add() if self._messages else fired(None)

    def _deliverSlice(self) -> None:
        try:
            for _ in range(min(len(self._messages), MESSAGES_PER_TURN)):
                name, payload = self._messages.popleft()
                self._bytes -= len(payload) + MESSAGE_OVERHEAD
                self._deliver(name, payload)
        finally:
            # One delivery that raises must not strand the messages behind it.
            self._sliceEnded()

    def _sliceEnded(self) -> None:
        if self._messages:
            self._nextSlice = self._clock.callLater(0, self._deliverSlice)
        else:
            self._nextSlice = None
            self._emptied.fire(None)
        if self._bytes < MAX_BYTES:
            self._resume()
