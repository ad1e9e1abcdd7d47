"""
Joining groups in different processes, through Redis's publish and subscribe.
"""

from __future__ import annotations

import secrets
import struct
from collections import Counter, deque
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.interfaces import IDelayedCall, IStreamClientEndpoint

from .._common.addresses import clientEndpoint
from .._common.arguments import expect
from .._common.clock import steadyClock
from .._common.deferreds import Once, Waiters, fired
from .._common.log import RateLimitedLog, log
from .._common.shutdown import shutdownHooksOf
from .._common.timers import cancelTimers
from .member import MESSAGE_OVERHEAD
from .redisconnection import RETRY_DELAY, RedisConnection

# Before the data: its kind, the group that sent it, and how many messages that has sent.
_HEAD = struct.Struct("!c8sQ")
_MESSAGE, _DATAGRAM = b"m", b"d"
# How much may be on its way to Redis, unconfirmed.
_WINDOW = 2**20
_SENDERS_REMEMBERED = 1024
_REASONS_LOGGED = 5
_SHUTDOWN_SECONDS = 3.0


class RedisRelay:
    """
    Carries any number of groups' messages and datagrams between processes. It
    connects when it is first needed, and again whenever Redis is lost.

    @param endpoint: A client endpoint, or its description.
    @param maxBuffer: How much may wait for Redis.
    """

    def __init__(
        self,
        reactor: Any,
        endpoint: IStreamClientEndpoint | str,
        *,
        username: str | None = None,
        password: str | None = None,
        maxBuffer: int = 2**24,
    ) -> None:
        redis: Any = clientEndpoint(reactor, endpoint) if isinstance(endpoint, str) else endpoint
        expect(hasattr(redis, "connect"), "endpoint", "a client endpoint", endpoint)
        expect(isinstance(maxBuffer, int), "maxBuffer", "int", maxBuffer)
        if maxBuffer <= 0:
            raise ValueError(f"maxBuffer must be more than 0, not {maxBuffer}")
        if username is not None and password is None:
            raise ValueError("a username needs a password")
        login = tuple(each for each in (username, password) if each is not None)
        self._link = _Link(reactor, redis, login, maxBuffer)

    @property
    def outages(self) -> int:
        """How many times Redis was lost, or at first could not be reached."""
        return self._link.counts["outages"]

    @property
    def messagesDropped(self) -> int:
        """Messages from this process that Redis is not known to have had."""
        return self._link.counts["messages"]

    @property
    def datagramsDropped(self) -> int:
        """Datagrams from this process that Redis is not known to have had."""
        return self._link.counts["datagrams"]

    @property
    def messagesMissed(self) -> int:
        """Messages from other processes that later ones show to be missing."""
        return self._link.counts["missed"]

    def whenConnected(self) -> Deferred[None]:
        """Fires once Redis is reached, and has confirmed each group that has members."""
        return Deferred.fromCoroutine(self._link.connected())

    def close(self) -> Deferred[None]:
        """Disconnect for good. Its groups go on within this process."""
        return self._link.close()


class RedisChannel:
    """One group's use of a relay."""

    def __init__(
        self,
        relay: RedisRelay,
        name: str,
        messageReceived: Callable[[bytes], object],
        datagramReceived: Callable[[bytes], object],
    ) -> None:
        self._link = relay._link
        self.name = f"twisted-webtransport.1:{name}".encode()
        self._messageReceived = messageReceived
        self._datagramReceived = datagramReceived
        self._identity = secrets.token_bytes(8)
        self._sent = 0
        self._latest: dict[bytes, int] = {}

    def subscribe(self) -> None:
        self._link.subscribe(self)

    def whenSubscribed(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._link.subscribed())

    def unsubscribe(self) -> None:
        self._latest.clear()
        self._link.unsubscribe(self)

    def sendMessage(self, data: bytes) -> Deferred[None]:
        self._sent += 1
        head = _HEAD.pack(_MESSAGE, self._identity, self._sent)
        return self._link.sendMessage(self.name, head + data)

    def sendDatagram(self, data: bytes) -> None:
        head = _HEAD.pack(_DATAGRAM, self._identity, self._sent)
        self._link.sendDatagram(self.name, head + data)

    def received(self, payload: bytes) -> int:
        """Returns how many messages were missed before it."""
        kind, sender, number = _HEAD.unpack_from(payload)
        if sender == self._identity:
            return 0
        if kind == _DATAGRAM:
            self._datagramReceived(payload[_HEAD.size :])
            return 0
        missed: int = number - 1 - self._latest.pop(sender, number - 1)
        self._latest[sender] = number
        if len(self._latest) > _SENDERS_REMEMBERED:
            del self._latest[next(iter(self._latest))]
        self._messageReceived(payload[_HEAD.size :])
        return max(missed, 0)


class _State(Enum):
    UNUSED = auto()
    STARTING = auto()
    UP = auto()
    DOWN = auto()
    # Redis is back, and other processes are being given time to subscribe again.
    RECOVERING = auto()
    CLOSED = auto()


class _Link:
    """A relay's two connections: Redis lets one that subscribes do nothing else."""

    def __init__(
        self, reactor: Any, endpoint: IStreamClientEndpoint, login: tuple[str, ...], maxBuffer: int
    ) -> None:
        clock = self._clock = steadyClock(reactor)
        self._log = RateLimitedLog(clock)
        self._reactor = reactor
        self._shutdownHooks = shutdownHooksOf(reactor)
        # Bound once, since it is added to the hooks for every message.
        self._shutdownHook = self._finishSending
        self._maxBuffer = maxBuffer
        self._publisher = RedisConnection(clock, endpoint, login, self._changed)
        self._subscriber = RedisConnection(
            clock, endpoint, login, self._subscriberChanged, self._received
        )
        self._state = _State.UNUSED
        self._channels: dict[bytes, list[RedisChannel]] = {}
        self._queue: deque[tuple[bytes, bytes]] = deque()
        self._queued = self._unconfirmed = 0
        self._room: Waiters[None] = Waiters()
        self._stateChanged: Waiters[None] = Waiters()
        self._sent: Waiters[None] = Waiters()
        self._closed: Once[None] = Once()
        self._recovery: IDelayedCall | None = None
        self._reasons: set[str] = set()
        self.counts: Counter[str] = Counter()

    def _start(self) -> None:
        if self._state is _State.UNUSED:
            self._state = _State.STARTING
            self._subscriber.start()
            self._publisher.start()

    async def connected(self) -> None:
        self._start()
        # The answer comes after those of the subscriptions.
        while not (self._state is _State.UP and await self._subscriber.command("PING")):
            if self._state is _State.CLOSED:
                raise RuntimeError("the relay has been closed")
            await self._stateChanged.add()

    async def subscribed(self) -> None:
        """As C{connected}, but it does not wait for an outage to end."""
        if self._state is _State.STARTING:
            await self._stateChanged.add()
        await self._subscriber.command("PING")

    def _subscriberChanged(self, why: str | None) -> None:
        if why is None:
            for name in self._channels:
                self._subscriber.command("SUBSCRIBE", name)
        self._changed(why)

    def _changed(self, why: str | None) -> None:
        if self._state is _State.CLOSED:
            return
        if why is not None:
            cancelTimers(self._recovery)
            if self._state in (_State.STARTING, _State.UP):
                self.counts["outages"] += 1
                self._reasons.clear()
            self._explain(why)
            self._state = _State.DOWN
            self._room.fire(None)
            self._stateChanged.fire(None)
        elif self._publisher.ready and self._subscriber.ready:
            if self._state is _State.STARTING:
                self._up()
            else:
                self._state = _State.RECOVERING
                self._recovery = self._clock.callLater(2 * RETRY_DELAY, self._up)

    def _explain(self, why: str) -> None:
        """What keeps an outage going may not be what began it."""
        new = why not in self._reasons and len(self._reasons) < _REASONS_LOGGED
        # A reactor that has stopped cuts every connection.
        if new and getattr(self._reactor, "running", True):
            self._reasons.add(why)
            self._log.warn("relay-down", "groups are cut off from Redis", why)

    def _up(self) -> None:
        self._state = _State.UP
        log.info(
            "groups are joined through Redis; {dropped} messages from this process were dropped",
            kind="relay-up",
            dropped=self.counts["messages"],
        )
        self._flush()
        self._stateChanged.fire(None)

    def subscribe(self, channel: RedisChannel) -> None:
        if channel.name not in self._channels:
            self._subscriber.command("SUBSCRIBE", channel.name)
        self._channels.setdefault(channel.name, []).append(channel)
        self._start()

    def unsubscribe(self, channel: RedisChannel) -> None:
        self._channels[channel.name].remove(channel)
        if not self._channels[channel.name]:
            del self._channels[channel.name]
            self._subscriber.command("UNSUBSCRIBE", channel.name)

    def _received(self, name: bytes, payload: bytes) -> None:
        if len(payload) < _HEAD.size or payload[:1] not in (_MESSAGE, _DATAGRAM):
            self._log.warn("relay-ignored", "ignored a message on Redis", "no group sent it")
            return
        for channel in list(self._channels.get(name, ())):
            if missed := channel.received(payload):
                self.counts["missed"] += missed
                what = f"the members here missed {missed} messages from another process"
                self._log.warn("relay-missed", what, "one of the two lost Redis or fell behind")

    def sendMessage(self, name: bytes, payload: bytes) -> Deferred[None]:
        self._start()
        size = len(payload) + MESSAGE_OVERHEAD
        if self._state is _State.CLOSED or self._queued + size > self._maxBuffer:
            self.counts["messages"] += 1
            return fired(None)
        self._queue.append((name, payload))
        self._queued += size
        self._shutdownHooks.add(self._shutdownHook)
        self._publishQueued()
        return self._room.add() if self._queue and self._state is _State.UP else fired(None)

    def sendDatagram(self, name: bytes, payload: bytes) -> None:
        self._start()
        if self._state is _State.UP and self._unconfirmed < _WINDOW:
            self._publish(name, payload, "datagrams")
        else:
            self.counts["datagrams"] += 1

    def _publishQueued(self) -> None:
        while self._queue and self._state is _State.UP and self._unconfirmed < _WINDOW:
            name, payload = self._queue.popleft()
            self._queued -= len(payload) + MESSAGE_OVERHEAD
            self._publish(name, payload, "messages")

    def _flush(self) -> None:
        self._publishQueued()
        # Each waiter is for one message, and they leave the queue in order.
        while len(self._room.waiting) > len(self._queue):
            self._room.fireOldest(None)

    def _publish(self, name: bytes, payload: bytes, kind: str) -> None:
        size = len(payload) + MESSAGE_OVERHEAD
        self._unconfirmed += size
        self._publisher.command("PUBLISH", name, payload).addCallback(self._published, size, kind)

    def _published(self, confirmed: bool, size: int, kind: str) -> None:
        self._unconfirmed -= size
        if confirmed:
            self._flush()
        else:
            # To send it again might deliver it twice.
            self.counts[kind] += 1
        if not (self._queue or self._unconfirmed):
            self._shutdownHooks.discard(self._shutdownHook)
            self._sent.fire(None)

    async def _finishSending(self) -> None:
        """Wait a few seconds at most for Redis to confirm everything, and log what is left."""
        if self._queue or self._unconfirmed:
            deadline = self._clock.callLater(_SHUTDOWN_SECONDS, self._sent.fire, None)
            await self._sent.add()
            cancelTimers(deadline)
        if left := self._queued + self._unconfirmed:
            log.warn(
                "shutting down with about {left} bytes of messages that have not reached Redis",
                kind="relay-unsent",
                left=left,
            )

    def close(self) -> Deferred[None]:
        if self._state is not _State.CLOSED:
            self._state = _State.CLOSED
            cancelTimers(self._recovery)
            self._queued = 0
            while self._queue:
                self._publish(*self._queue.popleft(), "messages")
            self._room.fire(None)
            self._stateChanged.fire(None)
            both = (self._publisher, self._subscriber)
            stopped = gatherResults([Deferred.fromCoroutine(each.stop()) for each in both])
            stopped.addCallback(lambda _: self._closed.fire(None))
        return self._closed.add()
