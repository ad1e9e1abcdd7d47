"""
Packets that have been read from a server's socket, and wait for their connection's turn.

A socket is one queue, so a client that fills it would hold up all the others. Here each
connection has a queue of its own, and the connections take turns.

A turn is measured in time, as well as in packets. One packet may be a piece of a file, or
hundreds of datagrams or streams that cost a hundred times as much.
"""

from __future__ import annotations

from collections import OrderedDict, deque
from itertools import islice
from math import inf
from typing import Protocol
from weakref import WeakSet

from twisted.internet.interfaces import IReactorTime

# A UDP datagram, and the address that it came from.
Packet = tuple[bytes, tuple[str, int]]

# In one turn of the reactor, all the connections together get this much.
_TURN_SECONDS = 0.01
_MOST_PACKETS_IN_A_TURN = 256
# However many connections wait, each may have this many packets handled together. Clients that
# wait repeat themselves, and answering each repeat alone would make everyone wait longer still.
_LEAST_SHARE = 16
# Long runs of packets are the cheapest, so a connection that is alone may use the whole turn.
# It gets only this long if another connection has been served in the last _BUSY_SECONDS.
_SHARED_SECONDS = 0.001
_BUSY_SECONDS = 1.0

# The most bytes that may wait for one connection, and for all of them.
_MOST_BYTES_EACH = 4 << 20
_MOST_BYTES = 32 << 20
# A connection may always have this much waiting, so others cannot crowd it out.
_RESERVED_BYTES = 16 << 10
# What a waiting packet takes in memory besides its bytes.
_OVERHEAD = 256


class Receiver(Protocol):
    def packetsReceived(self, packets: list[Packet], until: float) -> int:
        """Handle the first packet, and more up to the time C{until}. Return how many."""


class _Queue:
    """One connection's packets, and the memory that they take."""

    __slots__ = ("packets", "size")

    def __init__(self) -> None:
        self.packets: deque[Packet] = deque()
        self.size = 0


class Backlog:
    """A bounded queue for each connection that has packets waiting. It is false when empty."""

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        # In the order in which they will be served.
        self._queues: OrderedDict[Receiver, _Queue] = OrderedDict()
        self._size = 0
        # An id, so that a connection that has ended is not kept alive.
        self._lastServed: int | None = None
        self._sharedUntil = -inf
        # Those that used all of their time in the last turn.
        self._outOfTime: WeakSet[Receiver] = WeakSet()

    def __bool__(self) -> bool:
        return bool(self._queues)

    def __contains__(self, receiver: Receiver) -> bool:
        return receiver in self._queues

    def add(self, receiver: Receiver, packet: Packet) -> None:
        """Queue a packet, or drop it if there is no room. QUIC treats that as any loss."""
        if (queue := self._queues.get(receiver)) is None:
            queue = self._queues[receiver] = _Queue()
        if queue.size < (_MOST_BYTES_EACH if self._size < _MOST_BYTES else _RESERVED_BYTES):
            queue.packets.append(packet)
            size = len(packet[0]) + _OVERHEAD
            queue.size += size
            self._size += size

    def discard(self, receiver: Receiver) -> None:
        """Drop all that waits for a connection."""
        if (queue := self._queues.pop(receiver, None)) is not None:
            self._size -= queue.size

    def serve(self) -> None:
        """Do one turn's work. Each connection gets at most one batch, and then goes to the back."""
        if not self._queues:
            return
        if self._outOfTime:
            self._giveWay()
        now = self._clock.seconds()
        turnEnds = now + _TURN_SECONDS
        waiting = len(self._queues)
        packetsLeft = _MOST_PACKETS_IN_A_TURN
        share = max(_LEAST_SHARE, packetsLeft // waiting)
        while waiting and self._queues and packetsLeft >= share and now < turnEnds:
            receiver = next(iter(self._queues))
            until = now + _SHARED_SECONDS if self._othersAreBusy(receiver, now) else turnEnds
            packetsLeft -= self._deliver(receiver, share, until)
            waiting -= 1
            now = self._clock.seconds()
            if now >= until:
                self._outOfTime.add(receiver)

    def _giveWay(self) -> None:
        """
        Put those that ran out of time behind the packets that came meanwhile, which would
        otherwise wait for two of their batches.
        """
        for receiver in self._outOfTime:
            if receiver in self._queues:
                self._queues.move_to_end(receiver)
        self._outOfTime.clear()

    def _othersAreBusy(self, receiver: Receiver, now: float) -> bool:
        """Note that C{receiver} is being served, and say whether others are busy too."""
        if len(self._queues) > 1 or self._lastServed not in (None, id(receiver)):
            self._sharedUntil = now + _BUSY_SECONDS
        self._lastServed = id(receiver)
        return now < self._sharedUntil

    def _deliver(self, receiver: Receiver, most: int, until: float) -> int:
        """Give a connection a batch of its packets, and return how many it handled."""
        queue = self._queues[receiver]
        self._queues.move_to_end(receiver)
        handled = receiver.packetsReceived(list(islice(queue.packets, most)), until)
        # If the connection has just ended, it has been discarded.
        if handled == len(queue.packets) or receiver not in self._queues:
            self.discard(receiver)
        else:
            size = handled * _OVERHEAD
            for _ in range(handled):
                size += len(queue.packets.popleft()[0])
            queue.size -= size
            self._size -= size
        return handled
