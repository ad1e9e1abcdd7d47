"""
A session's datagrams: their counts, and those that wait for the application.
"""

from __future__ import annotations

from twisted.internet.defer import Deferred, succeed

from .._carrier.interface import SessionCarrier
from .._carrier.limits import Limits
from .._carrier.queues import DATAGRAM_OVERHEAD, DatagramQueue
from .._common.deferreds import Once
from .lifecycle import Lifecycle

# Roughly the bytes of memory that a waiting coroutine takes.
_HANDLER_COST = 16 * DATAGRAM_OVERHEAD


class Datagrams:
    """
    Sends and queues a session's datagrams, and counts them.

    Datagrams have no flow control, so an incoming one is dropped if there is no room. Both
    the queue and the unfinished C{datagramReceived} hooks are bounded by
    C{Limits.datagramBuffer} and charged to the session's account.
    """

    def __init__(self, carrier: SessionCarrier, limits: Limits, lifecycle: Lifecycle) -> None:
        self._carrier = carrier
        self._lifecycle = lifecycle
        self._capacity = limits.datagramBuffer
        self._waiters: Once[bytes] = Once()
        # The memory charged for hooks that have not finished.
        self._hookBytes = 0
        self.queue = DatagramQueue(limits.datagramBuffer, carrier.account)
        self.sent = self.received = self.droppedOutgoing = self.droppedIncoming = 0

    def send(self, data: bytes) -> bool:
        if self._lifecycle.reason is None and self._carrier.sendDatagram(data):
            self.sent += 1
            return True
        self.droppedOutgoing += 1
        return False

    def admit(self, data: bytes) -> bool:
        """Count an arrival, and return C{False} if unfinished hooks leave no room for it."""
        if self._hookBytes and not (
            self._hookBytes < self._capacity
            and self._carrier.account.canQueue(self._hookBytes, len(data) + _HANDLER_COST)
        ):
            self.drop()
            return False
        self.received += 1
        return True

    def chargeUntilDone(self, hook: Deferred[object], size: int) -> None:
        self._charge(None, size + _HANDLER_COST)
        hook.addCallback(self._charge, -size - _HANDLER_COST)

    def _charge(self, result: object, cost: int) -> None:
        self._hookBytes += cost
        self._carrier.account.charge(cost)

    def drop(self) -> None:
        self.droppedIncoming += 1

    def keep(self, data: bytes) -> None:
        """Give a datagram to the oldest waiting C{receive}, or else queue it."""
        if self._waiters.waiting:
            self._waiters.fireOldest(data, self._takeBack)
        elif not self.queue.offer(data):
            # admit() has counted this datagram as received.
            self.received -= 1
            self.drop()

    def _takeBack(self, data: bytes) -> None:
        """Return a cancelled C{receive}'s datagram to the front of the queue."""
        if self._lifecycle.endReason is not None:
            # What an ended session holds has been added up already, and must not grow.
            self.received -= 1
            self.drop()
            return
        later = self.queue.take(self.queue.size)
        for each in (data, *later):
            self.keep(each)

    def receive(self) -> Deferred[bytes]:
        if not self.queue.size:
            return self._waiters.add()
        # Even with no room, take() gives one datagram.
        return succeed(self.queue.take(0)[0])

    def end(self, reason: Exception) -> None:
        self._waiters.fire(reason)

    def discard(self) -> None:
        self.droppedIncoming += len(self.queue.take(self.queue.size))
