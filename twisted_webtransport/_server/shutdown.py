"""
Ending a server's sessions and connections at shutdown.
"""

from __future__ import annotations

from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.interfaces import IDelayedCall

from .._common.log import log
from .._common.timers import cancelTimers
from .._session.driver import Driver
from ..error import LimitExceeded
from .admission import Acceptor


class Shutdown:
    """
    Shutdown has three steps. L{drain} asks everyone to finish. After C{drainTimeout} the
    sessions are closed, and then their connections. After C{closeTimeout} more, whatever is
    left is aborted. Shutdown is over as soon as the registry is empty.
    """

    def __init__(self, acceptor: Acceptor) -> None:
        self._acceptor = acceptor
        self._registry = acceptor.registry
        self._deadline: IDelayedCall | None = None

    def drain(self) -> Deferred[None]:
        acceptor = self._acceptor
        acceptor.draining = True
        starting = self._registry.members and self._deadline is None
        if starting:
            self._registry.whenEmpty().addCallback(self._finished)
        emptied = self._registry.whenEmpty()
        if starting:
            self._deadline = acceptor.clock.callLater(
                acceptor.limits.drainTimeout, self._closeSessions
            )
            for member in list(self._registry.members):
                member.goAway()
            for driver in list(acceptor.sessions):
                driver.announceShutdown()
        return emptied

    def _finished(self, result: None) -> None:
        cancelTimers(self._deadline)
        self._deadline = None

    def _closeSessions(self) -> None:
        acceptor = self._acceptor
        drivers = list(acceptor.sessions)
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
        for member in list(self._registry.members):
            member.close()

    def _abortTheRest(self, closing: list[Driver]) -> None:
        acceptor = self._acceptor
        error = LimitExceeded("closeTimeout", "the server's shutdown ran out of time")
        log.warn(
            "shutdown ran out of time: aborting {count} connection(s)",
            kind="shutdown-timeout",
            count=len(self._registry.members),
        )
        # Abort sessions before connections, so that they learn the true reason. A session
        # that has ended may still have a carrier that is delivering its last data.
        for driver in dict.fromkeys([*closing, *acceptor.sessions]):
            with log.failuresHandled("aborting a session failed"):
                if driver.lifecycle.endReason is None:
                    driver.abort(error)
                else:
                    driver.carrier.abort(error)
        for member in list(self._registry.members):
            with log.failuresHandled("aborting a connection failed"):
                member.abort(error)
