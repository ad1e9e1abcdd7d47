"""
A server's connections: counting them, and holding them to its limits.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from ipaddress import IPv6Address, ip_address
from typing import TYPE_CHECKING

from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IAddress

from .._carrier.incoming import IncomingConnection
from .._carrier.limits import stallTimeout
from .._common.deferreds import Waiters
from .._common.timers import ProgressTimer
from .._session.driver import Driver
from ..error import SessionAborted
from .unread import UnreadLimit

if TYPE_CHECKING:
    from .admission import Acceptor

# The key for a trusted proxy on a UNIX socket, which has no IP address to be counted under.
_UNIX_PROXY = "unix"


def _network(peer: IAddress) -> object:
    """
    The key under which a peer's connections are counted, or C{None} if it has no IP address.
    IPv6 peers are counted by /64, since one subscriber usually holds all of that.
    """
    try:
        address = ip_address(getattr(peer, "host", ""))
    except ValueError:
        return None
    if isinstance(address, IPv6Address):
        return address.ipv4_mapped or int(address) >> 64
    return address


class ConnectionRegistry:
    """
    Holds a server to its limits on connections.

    A trusted proxy's connections count only towards C{maxConnections}. Each WebSocket session
    on them counts towards its client's C{maxConnectionsPerAddress}, as a connection would.

    @ivar members: Each connection or L{_Lingering} session, and the network that it is
        counted under. A network of C{None} has no limit of its own.
    """

    def __init__(self, acceptor: Acceptor) -> None:
        self._acceptor = acceptor
        self._perNetwork: Counter[object] = Counter()
        self._emptied: Waiters[None] = Waiters()
        self.members: dict[IncomingConnection, object] = {}
        # The network of each session that came through a trusted proxy, by what carries it.
        self._proxied: dict[object, object] = {}
        self._unread = UnreadLimit(acceptor.limits.connectionBuffer)

    def _networkOf(self, peer: IAddress) -> object:
        """As L{_network}, but a client that a trusted proxy failed to name always has a key."""
        network = _network(peer)
        return _UNIX_PROXY if network is None and peer in self._acceptor.proxies else network

    def sessionEnded(self, driver: Driver) -> None:
        """Keep account of an ended session for as long as it holds work or unread bytes."""
        if driver.inUse:
            self._add(
                _Lingering(driver, self._stoppedLingering), self._networkOf(driver.request.peer)
            )
        else:
            self._unread.add(driver)

    def _stoppedLingering(self, member: IncomingConnection, driver: Driver) -> None:
        self._unread.add(driver)
        self.remove(member)

    def exceededLimit(self, peer: IAddress) -> str | None:
        """The limit that a session's client is already over, if any."""
        return self._limitExceededBy(self._networkOf(peer), 0)

    def _limitExceededBy(self, network: object, more: int) -> str | None:
        """The limit that a network would be over with C{more} connections."""
        limits = self._acceptor.limits
        if len(self.members) + more > limits.maxConnections:
            return "maxConnections"
        crowded = self._perNetwork[network] + more > limits.maxConnectionsPerAddress
        return "maxConnectionsPerAddress" if crowded and network is not None else None

    def admit(self, member: IncomingConnection, peer: IAddress) -> bool:
        """
        Count a connection, or count it again under its true address. Say whether it may stay,
        and log why if not.
        """
        acceptor = self._acceptor
        network = None if peer in acceptor.proxies else _network(peer)
        if member in self.members and self.members[member] == network:
            return True
        self._forget(member)
        if limit := self._limitExceededBy(network, 1):
            acceptor.log.limit(peer, limit, "refused a connection")
        elif acceptor.draining:
            acceptor.log.connectionFailed(peer, SessionAborted("the server is shutting down"))
        else:
            self._add(member, network)
        return member in self.members

    def admitProxied(self, carrier: object, client: IAddress) -> bool:
        """
        Count a session that came through a trusted proxy, until L{removeProxied}. Say whether
        it may stay, and log why if not.

        @param carrier: The connection or HTTP/2 stream that carries the session.
        """
        acceptor, network = self._acceptor, self._networkOf(client)
        if self._perNetwork[network] >= acceptor.limits.maxConnectionsPerAddress:
            acceptor.log.limit(client, "maxConnectionsPerAddress", "refused a session")
            return False
        self._proxied[carrier] = network
        self._perNetwork[network] += 1
        return True

    def removeProxied(self, carrier: object) -> None:
        if carrier in self._proxied:
            self._uncount(self._proxied.pop(carrier))

    def _add(self, member: IncomingConnection, network: object) -> None:
        self.members[member] = network
        self._perNetwork[network] += 1

    def _forget(self, member: IncomingConnection) -> None:
        if member in self.members:
            self._uncount(self.members.pop(member))

    def _uncount(self, network: object) -> None:
        self._perNetwork[network] -= 1
        if not self._perNetwork[network]:
            del self._perNetwork[network]

    def remove(self, member: IncomingConnection) -> None:
        self._forget(member)
        if not self.members:
            self._emptied.fire(None)

    def whenEmpty(self) -> Deferred[None]:
        return self._emptied.add() if self.members else succeed(None)


class _Lingering:
    """
    An ended session that the application is still working on. It counts as a
    connection, so shutdown waits for it and its memory has a bound.
    """

    awaitsFirstRequest = False

    def __init__(
        self, driver: Driver, onDone: Callable[[IncomingConnection, Driver], None]
    ) -> None:
        self._driver = driver
        self._onDone = onDone
        flow = driver.flow
        self._timer = ProgressTimer(flow.clock, stallTimeout(flow.limits), self._poll, self._stop)
        driver.afterEachHook(self.goAway)

    def _poll(self) -> int:
        """Stop if the application is done. Give the unread bytes, as the measure of progress."""
        if not self._driver.inUse:
            self._stop()
        return self._driver.unread()

    def goAway(self) -> None:
        self._poll()

    def close(self) -> None:
        """Do nothing: the application may go on until shutdown aborts what is left."""

    def abort(self, error: SessionAborted) -> None:
        self._stop()

    def _stop(self) -> None:
        self._timer.cancel()
        self._driver.afterEachHook(None)
        self._onDone(self, self._driver)
