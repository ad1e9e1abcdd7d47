"""
A server's connections: counting them, and ending them at shutdown.
"""

from __future__ import annotations

from collections import Counter
from ipaddress import IPv6Address, ip_address

from twisted.internet.defer import Deferred, DeferredList, succeed
from twisted.internet.interfaces import IAddress, IDelayedCall

from .._common.deferreds import Waiters
from .._common.incoming import IncomingConnection
from .._common.log import log
from .._common.timers import ProgressTimer, cancelTimers
from .._session.driver import Driver
from ..error import LimitExceeded, SessionAborted
from .admission import Acceptor
from .unread import LEFT_UNREAD


def _network(peer: IAddress) -> object:
    """Whoever has one IPv6 address has its whole /64."""
    try:
        address = ip_address(getattr(peer, "host", ""))
    except ValueError:
        return None
    if isinstance(address, IPv6Address):
        return address.ipv4_mapped or int(address) >> 64
    return address


class ConnectionRegistry:
    def __init__(self, acceptor: Acceptor) -> None:
        self._acceptor = acceptor
        self._perNetwork: Counter[object] = Counter()
        self._emptied: Waiters[None] = Waiters()
        self._deadline: IDelayedCall | None = None
        self.members: dict[IncomingConnection, object] = {}
        acceptor.unreadLimit.adopt = self._adopt

    def _adopt(self, driver: Driver) -> bool:
        member = _StillReading(driver, self)
        if admitted := self.admit(member, driver.request.peer):
            member.watch()
        return admitted

    def admit(self, member: IncomingConnection, peer: IAddress) -> bool:
        """Count a connection, or count it again under its true address."""
        acceptor, network = self._acceptor, _network(peer)
        if member in self.members and self.members[member] == network:
            return True
        if member not in self.members and len(self.members) >= acceptor.limits.maxConnections:
            limit = "maxConnections"
        elif (
            network is not None
            and self._perNetwork[network] >= acceptor.limits.maxConnectionsPerAddress
        ):
            limit = "maxConnectionsPerAddress"
        else:
            if acceptor.draining:
                return False
            self._forget(member)
            self.members[member] = network
            self._perNetwork[network] += 1
            return True
        acceptor.log.limit(peer, limit, "refused a connection")
        return False

    def _forget(self, member: IncomingConnection) -> None:
        if member in self.members:
            network = self.members.pop(member)
            self._perNetwork[network] -= 1
            if not self._perNetwork[network]:
                del self._perNetwork[network]

    def remove(self, member: IncomingConnection) -> None:
        self._forget(member)
        if not self.members:
            deadline, self._deadline = self._deadline, None
            cancelTimers(deadline)
            self._emptied.fire(None)

    def whenEmpty(self) -> Deferred[None]:
        return self._emptied.add() if self.members else succeed(None)

    def drain(self) -> Deferred[None]:
        acceptor = self._acceptor
        acceptor.draining = True
        emptied = self.whenEmpty()
        if self.members and self._deadline is None:
            self._deadline = acceptor.clock.callLater(
                acceptor.limits.drainTimeout, self._closeSessions
            )
            for member in list(self.members):
                member.goAway()
            for driver in list(acceptor.sessions):
                driver.announceShutdown()
        return emptied

    def _closeSessions(self) -> None:
        acceptor, drivers = self._acceptor, list(self._acceptor.sessions)
        # A close lasts as long as it makes progress, so a slow peer could prolong it for ever.
        self._deadline = acceptor.clock.callLater(
            acceptor.limits.closeTimeout, self._abortTheRest, drivers
        )
        closing = [
            each.close(0, "the server is shutting down" if each.features.closeReason else "")
            for each in drivers
        ]
        DeferredList(closing, consumeErrors=True).addCallback(self._closeConnections)

    def _closeConnections(self, result: object) -> None:
        for member in list(self.members):
            member.close()

    def _abortTheRest(self, closing: list[Driver]) -> None:
        acceptor = self._acceptor
        error = LimitExceeded("closeTimeout", "the server's shutdown ran out of time")
        log.warn(
            "shutdown ran out of time: aborting {count} connection(s)",
            kind="shutdown-timeout",
            count=len(self.members),
        )
        # Sessions first, to give them the reason. One that has ended may still be delivering.
        for driver in dict.fromkeys([*closing, *acceptor.sessions]):
            with log.failuresHandled("aborting a session failed"):
                (driver if driver.lifecycle.endReason is None else driver.carrier).abort(error)
        for member in list(self.members):
            with log.failuresHandled("aborting a connection failed"):
                member.abort(error)


class _StillReading:
    """An ended session that counts as a connection for as long as it is being read."""

    def __init__(self, driver: Driver, registry: ConnectionRegistry) -> None:
        self._driver = driver
        self._registry = registry

    def watch(self) -> None:
        driver = self._driver
        self._timer = ProgressTimer(
            driver.flow.clock, driver.flow.limits.closeTimeout, driver.unread, self.close
        )

    def goAway(self) -> None:
        if not self._driver.unread():
            self.close()

    def abort(self, error: SessionAborted) -> None:
        self.close()

    def close(self) -> None:
        self._timer.cancel()
        self._registry.remove(self)
        self._driver.discardUnread(LimitExceeded("connectionBuffer", LEFT_UNREAD))
