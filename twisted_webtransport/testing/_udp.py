"""
UDP in memory, moved by a fake clock.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred, succeed
from twisted.internet.task import Clock

from .._http3.sockets.udp import UDP
from ..error import SessionAborted

_SERVER = ("127.0.0.1", 443)
# Clients' ports are numbered from here, in the order of MemoryUDP.links.
_FIRST_CLIENT_PORT = 1024


class MemoryPort:
    """
    One end of the path between one client and the server. C{Pair} holds and cuts
    it through the same names as a C{MemoryTransport}.

    @param connections: Returns the QUIC connections that use this end.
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
        self.protocol = protocol
        self._connections = connections
        self._unsent: list[bytes] = []
        self._listening = True
        self.held = False

    def getHost(self) -> IPv4Address:
        return IPv4Address("UDP", *self._address)

    def write(self, data: bytes, address: object = None) -> None:
        self._unsent.append(data)
        # The first packet schedules the send, and later ones go with it.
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
                self.other.protocol.datagramReceived(each, self._address)

    def stopListening(self) -> None:
        self._listening = False

    def lose(self, reason: Exception) -> None:
        """Fail this end's QUIC connections at once, since UDP has no connection to lose."""
        self.held = True
        for connection in self._connections():
            connection.fail(0, SessionAborted(f"the connection was lost: {reason}"))


class MemoryUDP(UDP):
    """
    The network, and the server's port. Without a listener, packets vanish.

    @ivar links: Each client's end.
    """

    def __init__(self, clock: Clock, latency: float, listener: Any) -> None:
        self.clock = clock
        self.latency = latency
        self.links: list[MemoryPort] = []
        self.listener = listener
        if listener is not None:
            listener.transport = self

    def carry(self, packets: list[bytes], arrive: Callable[[list[bytes]], None]) -> None:
        self.clock.callLater(self.latency, arrive, packets)

    def resolve(self, host: str) -> Deferred[list[str]]:
        return succeed([_SERVER[0]])

    def connect(self, peer: tuple[str, int], protocol: Any) -> MemoryPort:
        def serving() -> list[Any]:
            connections = self.listener.connections.values()
            return [each for each in connections if each.peer == near.getHost()]

        address = (_SERVER[0], _FIRST_CLIENT_PORT + len(self.links))
        near = MemoryPort(self, address, protocol, lambda: [protocol.connection])
        far = MemoryPort(self, _SERVER, self.listener, serving)
        near.other, far.other = far, near
        # With nobody listening, the client's packets never leave.
        near.held = self.listener is None
        self.links.append(near)
        return near

    def getHost(self) -> IPv4Address:
        return IPv4Address("UDP", *_SERVER)

    def write(self, data: bytes, address: tuple[str, int]) -> None:
        """Send a packet from the server to the client at C{address}."""
        clientEnd = self.links[address[1] - _FIRST_CLIENT_PORT]
        clientEnd.other.write(data)
