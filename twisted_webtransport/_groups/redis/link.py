"""
A relay's connections to Redis, its queue of messages to publish, and its count of losses.

A C{PublishWindow} paces what the link sends, and an C{Inbox} paces what it receives.
"""

from __future__ import annotations

from collections import Counter, deque
from enum import Enum, auto
from typing import Any, Protocol

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.interfaces import IDelayedCall
from twisted.logger import LogLevel

from ..._common.clock import steadyClock
from ..._common.deferreds import Once, Waiters, fired
from ..._common.log import RateLimitedLog, log
from ..._common.shutdown import shutdownHooksOf
from ..._common.timers import cancelTimers
from ..._common.totals import relayTotals
from ..messages import MESSAGE_OVERHEAD
from .address import RedisAddress
from .connection import NOT_PRIMARY, RETRY_DELAY, Outcome, RedisConnection
from .inbox import Inbox
from .protocol import usesHiredis
from .subscriptions import Subscriptions
from .window import MIN_MESSAGE_COST, PublishWindow

# How many different reasons are logged for one outage.
_REASONS_LOGGED = 5
# How long a stopping service waits for Redis.
_SHUTDOWN_SECONDS = 3.0
# Seconds from a publish until we ask whether the server that took it is still the primary.
_ROLE_CHECK_DELAY = 0.1


class ForeignPayload(Exception):
    """What arrived on a channel was not sent by a group."""


class Channel(Protocol):
    """What the link needs of a group that has members."""

    name: bytes

    def received(self, payload: bytes) -> int:
        """Deliver a payload and return how many were missed, or raise C{ForeignPayload}."""


class _Loss(Enum):
    """Why something that was sent is counted as dropped, in the words of the log."""

    FULL = "the relay's maxBuffer is full"
    CLOSED = "the relay has been closed"
    CLOSED_WHILE_DOWN = "the relay was closed while Redis was down"
    CANNOT_WAIT = "Redis is not connected or is behind, and datagrams do not wait"
    REFUSED = "Redis refused to publish"
    UNCONFIRMED = "the connection ended before Redis confirmed"
    DEMOTED = NOT_PRIMARY


class _State(Enum):
    UNUSED = auto()
    STARTING = auto()
    UP = auto()
    DOWN = auto()
    # Redis is back, and other processes are being given time to subscribe again.
    RECOVERING = auto()
    CLOSED = auto()


class Link:
    """
    There are two connections, because one that subscribes cannot publish, and the
    link is up only while both are. Messages leave the queue in order, while the
    link is up and the window has room. Datagrams are never queued. A sender waits
    only while the link is starting or up, so an outage holds nobody up.

    @ivar counts: Outages, dropped "messages" and "datagrams", and "missed" messages.
    """

    def __init__(self, reactor: Any, address: RedisAddress, maxBuffer: int) -> None:
        clock = self._clock = steadyClock(reactor)
        self._log = RateLimitedLog(clock)
        self._reactor = reactor
        self._shutdownHooks = shutdownHooksOf(reactor)
        # Bound once, since it is added to the hooks for every message.
        self._shutdownHook = self._finishSending
        self._maxBuffer = maxBuffer
        self._publisher = RedisConnection(
            clock, address, self._publisherChanged, roleChecked=self._roleChecked
        )
        self._subscriber = RedisConnection(
            clock, address, self._subscriberChanged, received=self._received
        )
        self._inbox = Inbox(
            clock, self._deliver, self._subscriber.pauseReading, self._subscriber.resumeReading
        )
        self._window = PublishWindow(self._subscriber.ping, self._flush)
        self._state = _State.UNUSED
        self._channels: dict[bytes, list[Channel]] = {}
        self._subscriptions = Subscriptions(
            clock, self._subscriber, self._channels, self._subscriptionRefused
        )
        # Each message that waits to be published, as its channel name and payload.
        self._queue: deque[tuple[bytes, bytes]] = deque()
        # Bytes in the queue, and bytes published but not confirmed, both with overhead.
        self._queued = self._unconfirmed = 0
        # The "messages" and "datagrams" confirmed since the server last said it was the primary.
        self._unverified: Counter[str] = Counter()
        # Those that a lost connection left unanswered, gathered so that they take one log line.
        self._unanswered: Counter[str] = Counter()
        self._roleCheck: IDelayedCall | None = None
        # Senders whose messages are still in the queue.
        self._room: Waiters[None] = Waiters()
        self._stateChanged: Waiters[None] = Waiters()
        # Stopping services, which wait until the primary is known to have everything.
        self._allSent: Waiters[None] = Waiters()
        # Set by close(). The state becomes CLOSED only when the queue is empty.
        self._closing = False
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
        while not (self._state is _State.UP and await self._subscriptions.answered()):
            if self._state is _State.CLOSED:
                raise RuntimeError("the relay has been closed")
            await self._stateChanged.add()

    async def subscribed(self) -> None:
        """Wait for Redis to confirm the subscriptions so far, unless Redis is down."""
        if self._state is _State.STARTING:
            await self._stateChanged.add()
        await self._subscriptions.answered()

    def _subscriberChanged(self, why: str | None) -> None:
        """Subscribe again on each new connection, since Redis forgot with the old one."""
        if why is None:
            self._subscriptions.renew(self._channels)
        else:
            self._subscriptions.connectionLost()
        self._connectionChanged(why)

    def _publisherChanged(self, why: str | None) -> None:
        if why is not None:
            # The server cannot be asked now, so its confirmations stand.
            self._forgetUnverified()
        elif refusal := self._publisher.roleRefusal:
            self._log.warn(
                "relay-refused", "a failover will go unnoticed, as ROLE is refused", refusal
            )
        self._connectionChanged(why)

    def _connectionChanged(self, why: str | None) -> None:
        """Either connection became ready (C{why} is C{None}), or failed for that reason."""
        if self._state is _State.CLOSED:
            return
        if why is not None:
            cancelTimers(self._recovery)
            if self._state in (_State.STARTING, _State.UP):
                self._count("outages", 1)
                self._reasonsLogged.clear()
            self._logOutage(why)
            self._state = _State.DOWN
            self._room.fire(None)
            self._stateChanged.fire(None)
            self._finishClosing()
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

    def subscribe(self, channel: Channel) -> None:
        if channel.name not in self._channels:
            self._subscriptions.add(channel.name)
        self._channels.setdefault(channel.name, []).append(channel)
        self._start()

    def unsubscribe(self, channel: Channel) -> None:
        self._channels[channel.name].remove(channel)
        if not self._channels[channel.name]:
            del self._channels[channel.name]
            self._subscriptions.remove(channel.name)

    def _subscriptionRefused(self, name: bytes, refusal: str) -> None:
        what = f"the members here will miss what other processes send on {name.decode()!r:.200}"
        self._log.warn("relay-refused", what, f"Redis refused to subscribe: {refusal!r:.200}")

    def _received(self, name: bytes, payload: bytes) -> None:
        self._inbox.add(name, payload)

    def _deliver(self, name: bytes, payload: bytes) -> None:
        for channel in list(self._channels.get(name, ())):
            try:
                missed = channel.received(payload)
            except ForeignPayload:
                self._log.warn("relay-ignored", "ignored a message on Redis", "no group sent it")
                return
            if missed:
                self._count("missed", missed)
                what = f"the members here missed {missed} messages from another process"
                self._log.warn("relay-missed", what, "one of the two lost Redis or fell behind")

    def sendMessage(self, name: bytes, payload: bytes) -> Deferred[None]:
        self._start()
        size = len(payload) + MESSAGE_OVERHEAD
        if self._closing or self._queued + size > self._maxBuffer:
            self._drop("messages", 1, _Loss.CLOSED if self._closing else _Loss.FULL)
            return fired(None)
        self._queue.append((name, payload))
        self._queued += size
        self._shutdownHooks.add(self._shutdownHook)
        self._publishQueued()
        if self._queue and self._state in (_State.STARTING, _State.UP):
            return self._room.add()
        return fired(None)

    def sendDatagram(self, name: bytes, payload: bytes) -> None:
        self._start()
        if self._canPublish and not self._closing:
            self._publish(name, payload, "datagrams")
        else:
            self._drop("datagrams", 1, _Loss.CLOSED if self._closing else _Loss.CANNOT_WAIT)

    def _count(self, what: str, count: int) -> None:
        self.counts[what] += count
        relayTotals[what] += count

    def _drop(self, kind: str, count: int, loss: _Loss, detail: str = "") -> None:
        """Count a loss and log it. Each cause has its own rate limit, so none hides another."""
        self._count(kind, count)
        self._log.emit(
            LogLevel.warn,
            "relay-dropped",
            f"{kind} {loss.name}",
            "{what}: {why}",
            what=f"{count} of this process's {kind} may not have reached the others",
            why=loss.value + detail,
        )

    @property
    def _canPublish(self) -> bool:
        # An aborted connection stops being ready a turn before the state changes.
        return self._state is _State.UP and self._publisher.ready and self._window.hasRoom

    def _publishQueued(self) -> None:
        while self._queue and self._canPublish:
            name, payload = self._queue.popleft()
            self._queued -= len(payload) + MESSAGE_OVERHEAD
            self._publish(name, payload, "messages")

    def _flush(self) -> None:
        """Publish what the window allows, and release the senders of those messages."""
        self._publishQueued()
        # Each waiter is for one message, and they leave the queue in order.
        while len(self._room.waiting) > len(self._queue):
            self._room.fireOldest(None)
        self._finishClosing()

    def _publish(self, name: bytes, payload: bytes, kind: str) -> None:
        size = len(payload) + MESSAGE_OVERHEAD
        self._unconfirmed += size
        # Datagrams cannot wait, so a higher cost would only drop more of them.
        cost = max(size, MIN_MESSAGE_COST) if kind == "messages" else size
        self._window.take(cost)
        reply = self._publisher.command("PUBLISH", name, payload)
        reply.addCallback(self._published, name, size, cost, kind)

    def _published(self, outcome: Outcome, name: bytes, size: int, cost: int, kind: str) -> None:
        self._unconfirmed -= size
        if outcome.confirmed:
            self._unverified[kind] += 1
            if self._roleCheck is None:
                self._roleCheck = self._clock.callLater(_ROLE_CHECK_DELAY, self._publisher.check)
        elif outcome.refusal is not None:
            detail = f" on {name.decode()!r:.200}: {outcome.refusal!r:.200}"
            self._drop(kind, 1, _Loss.REFUSED, detail)
        else:
            # Redis may have had the payload, so sending it again might deliver it twice.
            self._unanswered[kind] += 1
        while self._unanswered and not self._unconfirmed:
            self._drop(*self._unanswered.popitem(), _Loss.UNCONFIRMED)
        if outcome.confirmed and name in self._channels:
            self._window.releaseOnceReadBack(cost)
        else:
            self._window.release(cost)
        self._flush()
        self._noticeAllSent()

    def _roleChecked(self, isPrimary: bool) -> None:
        """Redis answers in order, so this judges everything that it has confirmed so far."""
        if not isPrimary:
            self._subscriber.abort(NOT_PRIMARY)
            for kind, count in list(self._unverified.items()):
                self._drop(kind, count, _Loss.DEMOTED)
        self._forgetUnverified()

    def _forgetUnverified(self) -> None:
        self._unverified.clear()
        cancelTimers(self._roleCheck)
        self._roleCheck = None
        self._noticeAllSent()

    @property
    def _sending(self) -> bool:
        return bool(self._queue or self._unconfirmed or self._unverified)

    def _noticeAllSent(self) -> None:
        if not self._sending:
            self._shutdownHooks.discard(self._shutdownHook)
            self._allSent.fire(None)

    async def _finishSending(self) -> None:
        """Wait a few seconds at most for Redis to confirm everything, and log what is left."""
        if self._sending:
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
        self._closing = True
        self._finishClosing()
        return self._closed.add()

    def _finishClosing(self) -> None:
        """After C{close}, disconnect once the queue has drained at its usual pace, or cannot."""
        if not self._closing or self._state is _State.CLOSED:
            return
        if self._queue and self._state is not _State.DOWN:
            return
        self._state = _State.CLOSED
        cancelTimers(self._recovery)
        if self._queue:
            self._drop("messages", len(self._queue), _Loss.CLOSED_WHILE_DOWN)
            self._queue.clear()
            self._queued = 0
        self._room.fire(None)
        self._stateChanged.fire(None)
        Deferred.fromCoroutine(self._disconnect()).addCallback(self._closed.fire)

    async def _disconnect(self) -> None:
        both = (self._publisher, self._subscriber)
        await gatherResults([Deferred.fromCoroutine(each.stop()) for each in both])
        self._subscriptions.connectionLost()
        self._forgetUnverified()
        await self._inbox.whenEmpty()
