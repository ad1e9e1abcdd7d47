"""
Queues of bytes, of datagrams, and of streams waiting for their turn.
"""

from __future__ import annotations

from collections import deque
from heapq import heapify, heappop, heappush
from typing import Generic, Protocol, TypeVar

from .budget import Account

# Chunks of fewer bytes than this are joined as they are queued.
_SMALL = 512
# Roughly what Python spends on keeping one datagram.
DATAGRAM_OVERHEAD = 64
# The bytes that one stream may send in its turn while others wait.
_TURN_SIZE = 16384


class ByteQueue:
    """Bytes in order, kept as chunks so that taking some does not copy the rest."""

    __slots__ = ("_chunks", "_offset", "size")

    def __init__(self) -> None:
        # A list, because an empty deque would be a third of a stream's memory.
        self._chunks: list[bytes] = []
        # How much of the first chunk has been taken already.
        self._offset = 0
        self.size = 0

    def append(self, data: bytes) -> None:
        chunks = self._chunks
        self.size += len(data)
        # Join tiny chunks, whose objects would otherwise take many times the memory counted.
        if chunks and len(data) < _SMALL and len(chunks[-1]) < _SMALL:
            chunks[-1] += data
        else:
            chunks.append(data)

    def take(self, limit: int) -> bytes:
        chunks = self._chunks
        if limit >= self.size and not self._offset:
            data = b"".join(chunks)
            chunks.clear()
            self.size = 0
            return data
        wanted = min(limit, self.size)
        self.size -= wanted
        pieces, used = [], 0
        while wanted:
            piece = chunks[used][self._offset : self._offset + wanted]
            pieces.append(piece)
            wanted -= len(piece)
            self._offset += len(piece)
            if self._offset == len(chunks[used]):
                used, self._offset = used + 1, 0
        del chunks[:used]
        return b"".join(pieces)

    def clear(self) -> None:
        self._chunks.clear()
        self._offset = self.size = 0


class DatagramQueue:
    """
    Datagrams up to a total size, charged to an account. When full, it refuses the newest.

    @ivar size: The bytes queued, with C{DATAGRAM_OVERHEAD} for each datagram.
    """

    __slots__ = ("_account", "_capacity", "_items", "size")

    def __init__(self, capacity: int, account: Account) -> None:
        self._capacity = capacity
        self._account = account
        # Made on demand: a deque is large, and most sessions are idle.
        self._items: deque[bytes] | None = None
        self.size = 0

    def offer(self, datagram: bytes) -> bool:
        cost = len(datagram) + DATAGRAM_OVERHEAD
        # An empty queue may take one datagram that is larger than its capacity.
        if self.size and self.size + cost > self._capacity:
            return False
        if not self._account.canQueue(self.size, cost):
            return False
        if self._items is None:
            self._items = deque()
        self._items.append(datagram)
        self.size += cost
        self._account.charge(cost)
        return True

    def take(self, room: int) -> list[bytes]:
        """The oldest datagram, and those after it until C{room} is used."""
        items, taken, size = self._items, [], 0
        while items:
            taken.append(items.popleft())
            size += len(taken[-1])
            if size >= room:
                break
        if not items:
            self._items = None
        cost = size + DATAGRAM_OVERHEAD * len(taken)
        self.size -= cost
        self._account.charge(-cost)
        return taken


class _Schedulable(Protocol):
    priority: int
    queued: bool


_S = TypeVar("_S", bound=_Schedulable)


class Scheduler(Generic[_S]):
    """Chooses the stream that sends next. Higher priorities go first; equal ones take turns."""

    __slots__ = ("_turn", "waiting")

    def __init__(self) -> None:
        # A heap of (negated priority, turn, stream).
        self.waiting: list[tuple[int, int, _S]] = []
        self._turn = 0

    def add(self, item: _S) -> None:
        if not item.queued:
            item.queued = True
            self._turn += 1
            heappush(self.waiting, (-item.priority, self._turn, item))

    def pop(self) -> _S:
        item = heappop(self.waiting)[2]
        item.queued = False
        return item

    def discard(self, item: _S) -> None:
        """
        Remove C{item} now. Left for C{pop}, it would stay as long as the peer withheld
        credit.
        """
        if item.queued:
            item.queued = False
            self.waiting[:] = [each for each in self.waiting if each[2] is not item]
            heapify(self.waiting)

    def clear(self) -> None:
        while self.waiting:
            self.pop()

    def share(self, room: int) -> int:
        """How much of C{room} the item just popped may use."""
        return min(room, _TURN_SIZE) if self.waiting else room
