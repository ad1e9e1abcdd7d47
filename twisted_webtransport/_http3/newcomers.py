"""
Clients that have proved their address, and wait for the server to begin their handshake.

A handshake costs milliseconds, so a crowd must be let in a few at a time. A client that waits
here has no connection yet, so its C{handshakeTimeout} has not begun.
"""

from __future__ import annotations

from collections import Counter, OrderedDict
from dataclasses import dataclass, field

from twisted.internet.defer import Deferred, succeed

from .._common.deferreds import Waiters
from .backlog import Packet
from .quic import Address, LongHeader

_MOST_NEWCOMERS = 4096
# Room for a TLS ClientHello that takes several packets.
_MOST_BYTES_EACH = 8192
_MOST_PACKETS_EACH = 6
# A client that is still trying repeats its packets, at intervals that double from about a second.
# One that has been silent for this many seconds has probably given up.
_LONGEST_SILENCE = 10.0
# Nobody waits for longer than this, however hard it tries.
_LONGEST_WAIT = 30.0


@dataclass(slots=True)
class Newcomer:
    """
    One waiting client.

    @ivar header: Of its first packet with a valid token.
    @ivar originalID: The connection id that it used before our Retry.
    @ivar heardAt: When its latest packet came.
    """

    header: LongHeader
    originalID: bytes
    address: Address
    arrivedAt: float
    datagrams: list[bytes]
    heardAt: float = field(init=False)

    def __post_init__(self) -> None:
        self.heardAt = self.arrivedAt

    def isStale(self, now: float, handshakeTimeout: float) -> bool:
        """Whether it has stopped trying, or waited too long. It always gets C{handshakeTimeout}."""
        waited, silent = now - self.arrivedAt, now - self.heardAt
        return waited > handshakeTimeout and (silent > _LONGEST_SILENCE or waited > _LONGEST_WAIT)

    def keep(self, datagram: bytes, now: float) -> None:
        """Keep a datagram for the handshake. A client that waits repeats itself, so few are."""
        self.heardAt = now
        kept = self.datagrams
        if datagram in kept:
            return
        # The newest replaces the last. The client times its round trip by the newest that we
        # acknowledge, and should count as little of the wait as possible.
        if len(kept) == _MOST_PACKETS_EACH:
            kept.pop()
        if sum(map(len, kept)) + len(datagram) <= _MOST_BYTES_EACH:
            kept.append(datagram)

    @property
    def packets(self) -> list[Packet]:
        return [(each, self.address) for each in self.datagrams]


class Invitations:
    """The latest addresses that were sent a Retry, and have not come back with its token."""

    def __init__(self) -> None:
        self._sentAt: OrderedDict[Address, float] = OrderedDict()

    def add(self, address: Address, now: float) -> None:
        self.discard(address)
        self._sentAt[address] = now
        if len(self._sentAt) > _MOST_NEWCOMERS:
            self._sentAt.popitem(last=False)

    def discard(self, address: Address) -> None:
        self._sentAt.pop(address, None)

    def anySince(self, time: float) -> bool:
        return bool(self._sentAt) and next(reversed(self._sentAt.values())) > time


class Newcomers:
    """The queue of waiting clients, oldest first. Each has one place, however much it sends."""

    def __init__(self) -> None:
        # By the connection id that our Retry gave them.
        self._waiting: OrderedDict[bytes, Newcomer] = OrderedDict()
        self._perHost: Counter[str] = Counter()
        self._emptied: Waiters[None] = Waiters()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def isFull(self) -> bool:
        return len(self._waiting) >= _MOST_NEWCOMERS

    def countFrom(self, host: str) -> int:
        return self._perHost[host]

    def find(self, identifier: bytes) -> Newcomer | None:
        return self._waiting.get(identifier)

    def add(self, newcomer: Newcomer) -> None:
        self._waiting[newcomer.header.destination_cid] = newcomer
        self._perHost[newcomer.address[0]] += 1

    def takeOldest(self) -> Newcomer:
        _, newcomer = self._waiting.popitem(last=False)
        host = newcomer.address[0]
        self._perHost[host] -= 1
        if not self._perHost[host]:
            del self._perHost[host]
        return newcomer

    def whenEmpty(self) -> Deferred[None]:
        return self._emptied.add() if self._waiting else succeed(None)

    def reportIfEmpty(self) -> None:
        """Fire C{whenEmpty}, if it is due. Call this once those taken have been answered."""
        if not self._waiting:
            self._emptied.fire(None)
