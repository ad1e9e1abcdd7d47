"""
Ending a server's sessions and connections at shutdown.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterator
from functools import partial
from math import inf
from typing import TypeVar

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .._common.batch import SLICE_SECONDS, batchOf
from .._common.log import log
from .._common.timers import cancelTimers
from .._session.driver import Driver
from ..error import LimitExceeded
from .admission import Acceptor

_T = TypeVar("_T")
_Calls = Iterator[Callable[[], object]]

# The most sessions and connections that shutdown deals with in one turn of the reactor.
CALLS_PER_TURN = 64


class Shutdown:
    """
    Shutdown has three steps. L{drain} asks everyone to finish. After C{drainTimeout} the
    sessions are closed, and then their connections. After C{closeTimeout} more, whatever is
    left is aborted. Shutdown is over as soon as the registry is empty.

    On a crowded server each step takes many turns of the reactor. A step that falls due meanwhile
    waits for the one before it.
    """

    def __init__(self, acceptor: Acceptor) -> None:
        self._acceptor = acceptor
        self._registry = acceptor.registry
        self._deadline: IDelayedCall | None = None
        self._work = _SlicedWork(acceptor.clock)
        # The sessions that shutdown closes, each until its close is over. An ordered set.
        self._closing: dict[Driver, None] = {}

    def drain(self) -> Deferred[None]:
        acceptor, registry = self._acceptor, self._registry
        acceptor.draining = True
        if not registry.members or self._deadline is not None:
            return registry.whenEmpty()
        # We must be the first to hear, since the caller may then start the server again.
        registry.whenEmpty().addCallback(self._finished)
        emptied = registry.whenEmpty()
        self._deadline = acceptor.clock.callLater(acceptor.limits.drainTimeout, self._closeSessions)
        self._work.add(
            _forEach(registry.members, lambda member: member.goAway()),
            _forEach(acceptor.sessions, Driver.announceShutdown),
        )
        return emptied

    def _closeSessions(self) -> None:
        acceptor = self._acceptor
        # A close lasts as long as it makes progress, so a slow peer could prolong it for ever.
        self._deadline = acceptor.clock.callLater(acceptor.limits.closeTimeout, self._abortTheRest)
        self._closing = dict.fromkeys(acceptor.sessions)
        if self._closing:
            self._work.add(_forEach(self._closing, self._closeSession))
        else:
            self._closeConnections()

    def _closeSession(self, driver: Driver) -> None:
        reason = "the server is shutting down" if driver.features.closeReason else ""
        driver.close(0, reason).addBoth(self._sessionClosed, driver)

    def _sessionClosed(self, outcome: object, driver: Driver) -> None:
        if driver in self._closing:
            del self._closing[driver]
            if not self._closing:
                self._closeConnections()

    def _closeConnections(self) -> None:
        # This goes ahead of any waiting aborts, so that peers still get a goodbye if they can.
        self._work.addFirst(_forEach(self._registry.members, lambda member: member.close()))

    def _abortTheRest(self) -> None:
        members = self._registry.members
        error = LimitExceeded("closeTimeout", "the server's shutdown ran out of time")
        log.warn(
            "shutdown ran out of time: aborting {count} connection(s)",
            kind="shutdown-timeout",
            count=len(members),
        )

        def abortSession(driver: Driver) -> None:
            if driver.lifecycle.endReason is None:
                driver.abort(error)
            else:
                # It has ended, but its carrier may still be delivering its last data.
                driver.carrier.abort(error)

        # Abort sessions before connections, so that they learn the true reason.
        self._work.add(
            _forEach(self._closing, abortSession),
            _forEach(self._acceptor.sessions, lambda driver: driver.abort(error)),
            _forEach(members, lambda member: member.abort(error)),
        )

    def _finished(self, result: None) -> None:
        cancelTimers(self._deadline)
        self._deadline = None
        self._closing.clear()
        self._work.clear()


def _forEach(items: Collection[_T], action: Callable[[_T], object]) -> _Calls:
    """Give a call of C{action} for each item, unless it has left C{items} before its turn."""
    # Let go of each in its turn, since freeing a whole crowd at once is a long pause too.
    waiting = deque(items)
    while waiting:
        item = waiting.popleft()
        if item in items:
            yield partial(action, item)


class _SlicedWork:
    """
    Makes calls in order: the first slice at once, and the rest on later turns.

    It takes only one place in the reactor's batch, so what a slice writes is sent before the next
    slice runs, and other connections' writes never wait behind the whole crowd.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._batch = batchOf(clock)
        self._waiting: deque[_Calls] = deque()

    def add(self, *calls: _Calls) -> None:
        idle = not self._waiting
        self._waiting.extend(calls)
        if idle:
            # No limit on time, so that a small server is always dealt with at once.
            self._runSlice(until=inf)

    def addFirst(self, calls: _Calls) -> None:
        if self._waiting:
            self._waiting.appendleft(calls)
        else:
            self.add(calls)

    def clear(self) -> None:
        self._waiting.clear()
        self._batch.discard(self._resume)

    def _resume(self) -> None:
        self._runSlice(until=self._clock.seconds() + SLICE_SECONDS)

    def _runSlice(self, until: float) -> None:
        callsLeft = CALLS_PER_TURN
        while self._waiting and callsLeft and self._clock.seconds() <= until:
            call = next(self._waiting[0], None)
            if call is None:
                self._waiting.popleft()
                continue
            callsLeft -= 1
            with log.failuresHandled("shutting down a session or connection failed"):
                call()
        if self._waiting:
            self._batch.add(self._resume)
