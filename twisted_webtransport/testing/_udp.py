"""
UDP in memory, moved by a fake clock.
"""

from __future__ import annotations

from collections.abc import Callable
from random import Random
from typing import Any

from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred, succeed
from twisted.internet.task import Clock

from .._http3.udp import UDP
from ..error import SessionAborted

_SERVER = ("127.0.0.1", 443)


class MemoryPort:
    """
    One end of one client's path. It has the controls of a C{MemoryTransport}.

    @ivar held: Whether what this end writes stays here.
    """

    other: MemoryPort

    def __init__(
        self,
        network: MemoryUDP,
        address: tuple[str, int],
        protocol: Any,
        connections: Callable[[], list[Any]],
    ) -> None:
        self._network = network
        self._address = address
        self._protocol = protocol
        self._connections = connections
        self._unsent: list[bytes] = []
        self._listening = True
        self.held = False

    def getHost(self) -> IPv4Address:
        return IPv4Address("UDP", *self._address)

    def write(self, data: bytes, address: object = None) -> None:
        self._unsent.append(data)
        if len(self._unsent) == 1:
            self.sendSoon()

    def sendSoon(self) -> None:
        self._network.clock.callLater(0, self._send)

    def _send(self) -> None:
        if not self.held:
            packets, self._unsent = self._unsent, []
            self._network.carry(packets, self._arrive)

    def _arrive(self, packets: list[bytes]) -> None:
        for each in packets:
            if self.other._listening:
                self.other._protocol.datagramReceived(each, self._address)

    def deliverTo(self, protocol: Any) -> None:
        self._protocol = protocol

    def stopListening(self) -> None:
        self._listening = False

    def lose(self, reason: Exception) -> None:
        self.held = True
        for connection in self._connections():
            connection.fail(0, SessionAborted(f"the connection was lost: {reason}"))


class MemoryUDP(UDP):
    """
    The network, and the server's port. Without a listener, packets vanish.

    @ivar links: Each client's end.
    @ivar jitter: The most seconds that are added to a packet's latency.
    @ivar loss: The share of packets that are lost.
    @ivar largest: The size above which all are.
    """

    def __init__(self, clock: Clock, latency: float, listener: Any) -> None:
        self.clock = clock
        self.latency = latency
        self.links: list[MemoryPort] = []
        self.jitter = self.loss = 0.0
        self.largest = 65527
        self._random = Random(0)
        self.listen(listener)

    def listen(self, listener: Any) -> None:
        """Put this on the server's port, in place of what was there."""
        self._listener = listener
        if listener is not None:
            listener.transport = self
        for link in self.links:
            link.other.deliverTo(listener)

    def carry(self, packets: list[bytes], arrive: Callable[[list[bytes]], None]) -> None:
        random = self._random.random
        kept = [each for each in packets if len(each) <= self.largest and random() >= self.loss]
        for batch in [[each] for each in kept] if self.jitter else [kept]:
            self.clock.callLater(self.latency + self.jitter * random(), arrive, batch)

    def resolve(self, host: str) -> Deferred[list[str]]:
        return succeed([_SERVER[0]])

    def connect(self, peer: tuple[str, int], protocol: Any) -> MemoryPort:
        def serving() -> list[Any]:
            connections = self._listener.connections.values()
            return [each for each in connections if each.peer == near.getHost()]

        address = (_SERVER[0], 1024 + len(self.links))
        near = MemoryPort(self, address, protocol, lambda: [protocol.connection])
        near.other = far = MemoryPort(self, _SERVER, self._listener, serving)
        far.other, near.held = near, self._listener is None
        self.links.append(near)
        return near

    def getHost(self) -> IPv4Address:
        return IPv4Address("UDP", *_SERVER)

    def write(self, data: bytes, address: tuple[str, int]) -> None:
        self.links[address[1] - 1024].other.write(data)
