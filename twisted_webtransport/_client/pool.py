"""
Sharing a client's connections between its sessions.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.python.failure import Failure

from .._carrier.outgoing import OutgoingConnection, Target
from ..error import ConnectFailed


class Pool:
    """
    Finds a connection with room for a session, or dials one.

    Each host and port has at most one dial under way, which all who wait share. Room is not
    reserved, so whoever gets a connection must make the request at once.
    """

    def __init__(self, dial: Callable[[Target], Deferred[OutgoingConnection]]) -> None:
        self._dial = dial
        self._connections: dict[str, list[OutgoingConnection]] = {}
        self._dialing: dict[str, Deferred[OutgoingConnection]] = {}
        self._waiting: dict[str, list[Deferred[OutgoingConnection]]] = {}

    def connection(self, target: Target) -> Deferred[OutgoingConnection]:
        key = target.authority
        waiter: Deferred[OutgoingConnection] = Deferred(lambda _: self._cancel(key, waiter))
        for connection in self._connections.get(key, ()):
            if connection.hasRoom:
                waiter.callback(connection)
                return waiter
        self._waiting.setdefault(key, []).append(waiter)
        self._dialFor(key, target)
        return waiter

    def _cancel(self, key: str, waiter: Deferred[OutgoingConnection]) -> None:
        """Forget a waiter, and stop the dial if nobody else waits for it."""
        waiting = self._waiting.get(key, [])
        if waiter in waiting:
            waiting.remove(waiter)
        if not waiting and key in self._dialing:
            self._dialing[key].cancel()

    def _dialFor(self, key: str, target: Target) -> None:
        if key not in self._dialing:
            self._dialing[key] = dialing = maybeDeferred(self._dial, target)
            dialing.addBoth(self._dialed, key, target)

    def _dialed(self, result: OutgoingConnection | Failure, key: str, target: Target) -> None:
        """Give a new connection to as many waiters as fit, and dial again for the rest."""
        del self._dialing[key]
        waiting = self._waiting.pop(key, [])
        if not isinstance(result, Failure) and not result.hasRoom:
            result.closeIfUnused()
            result = Failure(ConnectFailed("settings", "the server has no room for a session"))
        if isinstance(result, Failure):
            for waiter in waiting:
                if not waiter.called:
                    waiter.errback(result)
            return
        self._forgetClosed()
        self._connections.setdefault(key, []).append(result)
        # Each callback makes its request at once, which uses up some of the room.
        while waiting and result.hasRoom:
            if not (waiter := waiting.pop(0)).called:
                waiter.callback(result)
        result.closeIfUnused()
        if waiting := [each for each in waiting if not each.called]:
            self._waiting.setdefault(key, []).extend(waiting)
            self._dialFor(key, target)

    def _forgetClosed(self) -> None:
        for key, connections in list(self._connections.items()):
            if live := [each for each in connections if not each.closed]:
                self._connections[key] = live
            else:
                del self._connections[key]
