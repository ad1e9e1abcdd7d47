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

# Roughly what a waiting coroutine costs.
_HANDLER_COST = 16 * DATAGRAM_OVERHEAD


class Datagrams:
    def __init__(self, carrier: SessionCarrier, limits: Limits, lifecycle: Lifecycle) -> None:
        self._carrier = carrier
        self._lifecycle = lifecycle
        self._capacity = limits.datagramBuffer
        self._waiters: Once[bytes] = Once()
        self._handling = 0
        self.queue = DatagramQueue(limits.datagramBuffer, carrier.account)
        self.sent = self.received = self.droppedOutgoing = self.droppedIncoming = 0

    def send(self, data: bytes) -> bool:
        if self._lifecycle.reason is None and self._carrier.sendDatagram(data):
            self.sent += 1
            return True
        self.droppedOutgoing += 1
        return False

    def admit(self, data: bytes) -> bool:
        """Count one that has arrived. Hooks that have not finished are a queue too."""
        if self._handling and not (
            self._handling < self._capacity
            and self._carrier.account.canQueue(self._handling, len(data) + _HANDLER_COST)
        ):
            self.drop()
            return False
        self.received += 1
        return True

    def chargeUntilDone(self, hook: Deferred[object], size: int) -> None:
        self._charge(None, size + _HANDLER_COST)
        hook.addCallback(self._charge, -size - _HANDLER_COST)

    def _charge(self, result: object, cost: int) -> None:
        self._handling += cost
        self._carrier.account.charge(cost)

    def drop(self) -> None:
        self.droppedIncoming += 1

    def keep(self, data: bytes) -> None:
        if self._waiters.waiting:
            self._waiters.fireOldest(data)
        elif not self.queue.offer(data):
            self.received -= 1
            self.drop()

    def receive(self) -> Deferred[bytes]:
        return succeed(self.queue.take(0)[0]) if self.queue.size else self._waiters.add()

    def end(self, reason: Exception) -> None:
        self._waiters.fire(reason)

    def discard(self) -> None:
        self.droppedIncoming += len(self.queue.take(self.queue.size))
