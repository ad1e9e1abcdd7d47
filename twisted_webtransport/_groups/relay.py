"""
Joining groups in different processes, through Redis's publish and subscribe.

Redis keeps nothing for a subscriber that is away, and a publish that was never
confirmed may or may not have been delivered. So a message is sent at most once,
and losses are counted, not repaired. The sender counts what Redis did not
confirm, and numbers its messages so that receivers can count the gaps.

C{RedisRelay} is the public face of a C{_Link}, which has the connections and the
queue. Each group uses the link through a C{RedisChannel}, which has the format.
A C{PublishWindow} paces what the link sends, and an C{Inbox} paces what it receives.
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
from .messages import MESSAGE_OVERHEAD
from .redisconnection import RETRY_DELAY, RedisConnection
from .redisinbox import Inbox
from .redisprotocol import usesHiredis
from .rediswindow import MIN_MESSAGE_COST, PublishWindow

# Each payload starts with its kind, the sending group's random identity, and the number
# of messages that this group has sent. Released versions share this format.
_HEAD = struct.Struct("!c8sQ")
_MESSAGE, _DATAGRAM = b"m", b"d"
# How many senders each channel tracks, to notice gaps in their messages.
_SENDERS_REMEMBERED = 1024
# How many different reasons are logged for one outage.
_REASONS_LOGGED = 5
# How long a stopping service waits for Redis.
_SHUTDOWN_SECONDS = 3.0


class RedisRelay:
    """
    Carries any number of groups' messages and datagrams between processes. It
    connects when it is first needed, and again whenever Redis is lost.

    @param endpoint: A client endpoint, or its description.
    @param maxBuffer: How many bytes of messages may wait for Redis.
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
    """
    One group's use of a relay. It adds the header to what the group sends, and
    reads the header of what arrives, to drop the group's own and to notice gaps.
    """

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
        self._messagesSent = 0
        # The number of the last message from each sender.
        self._lastNumbers: dict[bytes, int] = {}

    def subscribe(self) -> None:
        self._link.subscribe(self)

    def whenSubscribed(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._link.subscribed())

    def unsubscribe(self) -> None:
        # What is sent while we have no members must not count as missed.
        self._lastNumbers.clear()
        self._link.unsubscribe(self)

    def sendMessage(self, data: bytes) -> Deferred[None]:
        self._messagesSent += 1
        head = _HEAD.pack(_MESSAGE, self._identity, self._messagesSent)
        return self._link.sendMessage(self.name, head + data)

    def sendDatagram(self, data: bytes) -> None:
        head = _HEAD.pack(_DATAGRAM, self._identity, self._messagesSent)
        self._link.sendDatagram(self.name, head + data)

    def received(self, payload: bytes) -> int:
        """Deliver a payload, and return how many messages from its sender were missed."""
        kind, sender, number = _HEAD.unpack_from(payload)
        # Redis sends our own payloads back, but the local members have had them.
        if sender == self._identity:
            return 0
        if kind == _DATAGRAM:
            self._datagramReceived(payload[_HEAD.size :])
            return 0
        # A sender that is new to us shows no gap. Removing and adding its entry
        # keeps the dictionary in order, with the longest silent sender first.
        previous = self._lastNumbers.pop(sender, number - 1)
        missed: int = number - previous - 1
        self._lastNumbers[sender] = number
        if len(self._lastNumbers) > _SENDERS_REMEMBERED:
            del self._lastNumbers[next(iter(self._lastNumbers))]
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
    """
    A relay's connections to Redis, and its queue of messages to publish.

    There are two connections, because one that subscribes cannot publish, and the
    link is up only while both are. Messages leave the queue in order, while the
    link is up and the window has room. Datagrams are never queued. A sender waits
    only while the link is up, so an outage holds nobody up.

    @ivar counts: Outages, dropped "messages" and "datagrams", and "missed" messages.
    """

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
        self._publisher = RedisConnection(clock, endpoint, login, self._connectionChanged)
        self._subscriber = RedisConnection(
            clock, endpoint, login, self._subscriberChanged, self._received
        )
        self._inbox = Inbox(
            clock, self._deliver, self._subscriber.pauseReading, self._subscriber.resumeReading
        )
        self._window = PublishWindow(lambda: self._subscriber.command("PING"), self._flush)
        self._state = _State.UNUSED
        self._channels: dict[bytes, list[RedisChannel]] = {}
        # Each message that waits to be published, as its channel name and payload.
        self._queue: deque[tuple[bytes, bytes]] = deque()
        # Bytes in the queue, and bytes published but not confirmed, both with overhead.
        self._queued = self._unconfirmed = 0
        # Senders whose messages are still in the queue.
        self._room: Waiters[None] = Waiters()
        self._stateChanged: Waiters[None] = Waiters()
        # Stopping services, which wait until nothing is queued or unconfirmed.
        self._allSent: Waiters[None] = Waiters()
        self._closed: Once[None] = Once()
        self._recovery: IDelayedCall | None = None
        self._reasonsLogged: set[str] = set()
        self.counts: Counter[str] = Counter()

    def _start(self) -> None:
        if self._state is _State.UNUSED:
            self._state = _State.STARTING
            if not usesHiredis():
                self._log.warn(
                    "relay-slow",
                    "hiredis is missing, so reading from Redis takes more CPU time",
                    "install twisted-webtransport[redis]",
                )
            self._subscriber.start()
            self._publisher.start()

    async def connected(self) -> None:
        self._start()
        # Redis answers in order, so the answer to a ping confirms every earlier subscription.
        while not (self._state is _State.UP and await self._subscriber.command("PING")):
            if self._state is _State.CLOSED:
                raise RuntimeError("the relay has been closed")
            await self._stateChanged.add()

    async def subscribed(self) -> None:
        """Wait for Redis to confirm the subscriptions so far, unless Redis is down."""
        if self._state is _State.STARTING:
            await self._stateChanged.add()
        await self._subscriber.command("PING")

    def _subscriberChanged(self, why: str | None) -> None:
        """Subscribe again on each new connection, since Redis forgot with the old one."""
        if why is None:
            for name in self._channels:
                self._subscriber.command("SUBSCRIBE", name)
        self._connectionChanged(why)

    def _connectionChanged(self, why: str | None) -> None:
        """Either connection became ready (C{why} is C{None}), or failed for that reason."""
        if self._state is _State.CLOSED:
            return
        if why is not None:
            cancelTimers(self._recovery)
            if self._state in (_State.STARTING, _State.UP):
                self.counts["outages"] += 1
                self._reasonsLogged.clear()
            self._logOutage(why)
            self._state = _State.DOWN
            self._room.fire(None)
            self._stateChanged.fire(None)
        elif self._publisher.ready and self._subscriber.ready:
            if self._state is _State.STARTING:
                self._becomeUp()
            else:
                self._state = _State.RECOVERING
                # Other processes try again every RETRY_DELAY, and miss what we send before then.
                self._recovery = self._clock.callLater(2 * RETRY_DELAY, self._becomeUp)

    def _logOutage(self, why: str) -> None:
        """Log each new reason, since what keeps an outage going may not be what began it."""
        new = why not in self._reasonsLogged and len(self._reasonsLogged) < _REASONS_LOGGED
        # A reactor that has stopped cuts every connection, which is not worth a warning.
        if new and getattr(self._reactor, "running", True):
            self._reasonsLogged.add(why)
            self._log.warn("relay-down", "groups are cut off from Redis", why)

    def _becomeUp(self) -> None:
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
        self._inbox.add(name, payload)

    def _deliver(self, name: bytes, payload: bytes) -> None:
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
        if self._queue and self._state is _State.UP:
            return self._room.add()
        return fired(None)

    def sendDatagram(self, name: bytes, payload: bytes) -> None:
        self._start()
        if self._state is _State.UP and self._window.hasRoom:
            self._publish(name, payload, "datagrams")
        else:
            self.counts["datagrams"] += 1

    def _publishQueued(self) -> None:
        while self._queue and self._state is _State.UP and self._window.hasRoom:
            name, payload = self._queue.popleft()
            self._queued -= len(payload) + MESSAGE_OVERHEAD
            self._publish(name, payload, "messages")

    def _flush(self) -> None:
        """Publish what the window allows, and release the senders of those messages."""
        self._publishQueued()
        # Each waiter is for one message, and they leave the queue in order.
        while len(self._room.waiting) > len(self._queue):
            self._room.fireOldest(None)

    def _publish(self, name: bytes, payload: bytes, kind: str) -> None:
        size = len(payload) + MESSAGE_OVERHEAD
        self._unconfirmed += size
        # Datagrams cannot wait, so a higher cost would only drop more of them.
        cost = max(size, MIN_MESSAGE_COST) if kind == "messages" else size
        self._window.take(cost)
        reply = self._publisher.command("PUBLISH", name, payload)
        reply.addCallback(self._published, name, size, cost, kind)

    def _published(self, confirmed: bool, name: bytes, size: int, cost: int, kind: str) -> None:
        self._unconfirmed -= size
        if confirmed and name in self._channels:
            self._window.releaseOnceReadBack(cost)
        else:
            self._window.release(cost)
        if confirmed:
            self._flush()
        else:
            # Redis may have had the payload, so sending it again might deliver it twice.
            self.counts[kind] += 1
        if not (self._queue or self._unconfirmed):
            self._shutdownHooks.discard(self._shutdownHook)
            self._allSent.fire(None)

    async def _finishSending(self) -> None:
        """Wait a few seconds at most for Redis to confirm everything, and log what is left."""
        if self._queue or self._unconfirmed:
            deadline = self._clock.callLater(_SHUTDOWN_SECONDS, self._allSent.fire, None)
            await self._allSent.add()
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
            # Publish the rest regardless of the window. If Redis is down, it counts as dropped.
            self._queued = 0
            while self._queue:
                self._publish(*self._queue.popleft(), "messages")
            self._room.fire(None)
            self._stateChanged.fire(None)
            both = (self._publisher, self._subscriber)
            stopped = gatherResults([Deferred.fromCoroutine(each.stop()) for each in both])
            stopped.addCallback(lambda _: self._inbox.whenEmpty()).addCallback(self._closed.fire)
        return self._closed.add()
