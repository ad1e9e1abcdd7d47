"""
Sockets that the supervisor binds before it gives up its privileges, and its workers inherit.

Each port has one socket for each worker (C{SO_REUSEPORT}), and the kernel spreads connections
over them. If workers bound their own, each exit would drop the connections queued on that
socket and change the spread. The supervisor's sockets outlast any worker, so a replacement
finds what arrived in between.

Twisted's endpoints listen by calling the reactor. The supervisor gives them a L{Binder} in its
place, and a worker an L{Adopter}.
"""

from __future__ import annotations

import os
import socket
from typing import Any

from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.error import CannotListenError
from twisted.protocols.tls import TLSMemoryBIOFactory


class SharedPort:
    """One port's sockets, one for each slot, with as much of C{IListeningPort} as we use."""

    def __init__(self, kind: int, host: str, number: int, count: int, backlog: int = 0) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.sockets: list[socket.socket] = []
        try:
            # Bind once without sharing, to fail if another server has the port. This also turns
            # port 0 into a real number.
            with _bound(family, kind, (host, number), shared=False) as probe:
                address = probe.getsockname()
            for _ in range(count):
                self.sockets.append(_bound(family, kind, address, shared=True))
                if kind == socket.SOCK_STREAM:
                    self.sockets[-1].listen(backlog)
        except OSError as error:
            self.stopListening()
            raise CannotListenError(host, number, error) from None
        addressType = IPv6Address if family == socket.AF_INET6 else IPv4Address
        self._host = addressType("TCP", *address[:2])

    def getHost(self) -> IPv4Address | IPv6Address:
        return self._host

    def stopListening(self) -> None:
        while self.sockets:
            self.sockets.pop().close()


def _bound(family: int, kind: int, address: tuple[Any, ...], shared: bool) -> socket.socket:
    made = socket.socket(family, kind)
    try:
        made.setblocking(False)
        # TCP needs this to rebind past TIME_WAIT. For UDP it would allow sharing the port.
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, shared)
        made.bind(address)
    except OSError:
        made.close()
        raise
    return made


class _TCPOnly:
    """Stands in for the reactor when an endpoint listens."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor

    def __getattr__(self, name: str) -> Any:
        if name in ("listenUNIX", "adoptStreamPort"):
            raise ValueError("--workers can listen only on TCP endpoints")
        return getattr(self._reactor, name)

    def listenSSL(self, port: int, factory: Any, contextFactory: Any, **options: Any) -> Any:
        return self.listenTCP(port, TLSMemoryBIOFactory(contextFactory, False, factory), **options)


class Binder(_TCPOnly):
    """
    The supervisor's stand-in for the reactor, which binds sockets but never reads them.

    @ivar ports: In the order in which they were asked for.
    """

    def __init__(self, reactor: Any, count: int) -> None:
        super().__init__(reactor)
        self._count = count
        self.ports: list[SharedPort] = []

    def listenTCP(self, port: int, factory: Any, backlog: int = 50, interface: str = "") -> Any:
        self.ports.append(SharedPort(socket.SOCK_STREAM, interface, port, self._count, backlog))
        return self.ports[-1]

    def bindUDP(self, host: str, number: int) -> SharedPort:
        self.ports.append(SharedPort(socket.SOCK_DGRAM, host, number, self._count))
        return self.ports[-1]


class Adopter(_TCPOnly):
    """
    A worker's stand-in for the reactor, which hands out inherited sockets.

    Only their order identifies them, so a worker must listen in the order that its supervisor
    did.
    """

    def __init__(self, reactor: Any, descriptors: list[int]) -> None:
        super().__init__(reactor)
        self._sockets = [socket.socket(fileno=each) for each in descriptors]
        self._untaken = iter(list(self._sockets))
        # The application's children may outlive this worker, and must not keep the ports bound.
        for each in self._sockets:
            each.set_inheritable(False)
        os.register_at_fork(after_in_child=self._closeAll)

    def _closeAll(self) -> None:
        for each in self._sockets:
            each.close()

    def closeInChildren(self, copy: socket.socket) -> None:
        """Note the socket that a port has made from one that it took."""
        self._sockets.append(copy)

    def take(self) -> socket.socket:
        return next(self._untaken)

    def listenTCP(self, port: int, factory: Any, backlog: int = 50, interface: str = "") -> Any:
        # adoptStreamPort duplicates the descriptor, so ours is closed.
        with self.take() as inherited:
            adopted = self._reactor.adoptStreamPort(inherited.fileno(), inherited.family, factory)
        self.closeInChildren(adopted.socket)
        return adopted
