"""
Keeping Redis's list of our subscriptions the same as our own.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from itertools import islice

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from ..._common.deferreds import Waiters
from ..._common.timers import cancelTimers
from .connection import Outcome, RedisConnection

# How many subscriptions are renewed at once. The next slice waits for Redis's answers.
CHANNELS_PER_SLICE = 256
# Seconds before a subscription that Redis refused is tried again.
REFUSED_DELAY = 5.0


class Subscriptions:
    """
    Subscribes to a new channel at once. Renews subscriptions a slice at a time, after
    Redis has refused them or has forgotten them with a lost connection.

    @param wanted: The names of the channels that have members, kept current by the caller.
    @param refused: Called with a channel's name and Redis's error.
    """

    def __init__(
        self,
        clock: IReactorTime,
        connection: RedisConnection,
        wanted: Container[bytes],
        refused: Callable[[bytes, str], None],
    ) -> None:
        self._clock = clock
        self._connection = connection
        self._wanted = wanted
        self._refused = refused
        # Names that wait for a slice, and names that wait for the retry timer.
        self._backlog: set[bytes] = set()
        self._toRetry: set[bytes] = set()
        self._retry: IDelayedCall | None = None
        self._renewing = False
        self._renewed: Waiters[None] = Waiters()

    def add(self, name: bytes) -> None:
        self._connection.command("SUBSCRIBE", name).addCallback(self._answered, name)

    def remove(self, name: bytes) -> None:
        self._backlog.discard(name)
        self._toRetry.discard(name)
        self._connection.command("UNSUBSCRIBE", name)

    def renew(self, names: Iterable[bytes]) -> None:
        self._backlog.update(names)
        if not self._renewing:
            self._renewSlice()

    def connectionLost(self) -> None:
        """Stop retrying, since the next connection renews everything."""
        cancelTimers(self._retry)
        self._retry = None
        self._toRetry.clear()

    async def answered(self) -> bool:
        """Wait for Redis to answer each subscription so far. False if the connection is lost."""
        if self._renewing:
            await self._renewed.add()
        # Redis answers in order, so the answer to a ping follows all earlier ones.
        return await self._connection.ping()

    def _renewSlice(self, _: object = None) -> None:
        self._renewing = bool(self._backlog) and self._connection.ready
        if not self._renewing:
            self._backlog.clear()
            self._renewed.fire(None)
            return
        for name in list(islice(self._backlog, CHANNELS_PER_SLICE)):
            self._backlog.remove(name)
            last = self._connection.command("SUBSCRIBE", name).addCallback(self._answered, name)
        last.addCallback(self._renewSlice)

    def _answered(self, outcome: Outcome, name: bytes) -> None:
        if outcome.refusal is not None and name in self._wanted:
            self._refused(name, outcome.refusal)
            self._toRetry.add(name)
            if self._retry is None:
                self._retry = self._clock.callLater(REFUSED_DELAY, self._retryRefused)

    def _retryRefused(self) -> None:
        names, self._toRetry, self._retry = self._toRetry, set(), None
        self.renew(names)
