"""
Joining groups in different processes, through Redis's publish and subscribe.

Redis keeps nothing for a subscriber that is away, and a publish that was never
confirmed may or may not have been delivered. So a message is sent at most once,
and losses are counted, not repaired. The sender counts what Redis did not
confirm, and numbers its messages so that receivers can count the gaps.

C{RedisRelay} is the public face of a C{Link}, which has the connections and the
queue. Each group uses the link through a C{RedisChannel}, which has the format.
"""

from __future__ import annotations

import secrets
import struct
from collections.abc import Callable
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IStreamClientEndpoint

from .._common.arguments import expect
from .._common.deferreds import public
from .redis.address import redisAddress
from .redis.link import ForeignPayload, Link

# Each payload starts with its kind, the sending group's random identity, and the number
# of messages that this group has sent. Released versions share this format.
_HEAD = struct.Struct("!c8sQ")
_MESSAGE, _DATAGRAM = b"m", b"d"
# How many senders each channel tracks, to notice gaps in their messages.
_SENDERS_REMEMBERED = 1024


class RedisRelay:
    """
    Carries any number of groups' messages and datagrams between processes. It
    connects at its first member, send or C{whenConnected}, and again whenever Redis is lost.

    @param endpoint: A C{redis://} or C{rediss://} URL, a client endpoint, or its description.
    @param trustRoot: The authorities to trust for C{rediss://}, in place of the system's.
    @param maxBuffer: How many bytes of messages may wait for Redis.
    """

    def __init__(
        self,
        reactor: Any,
        endpoint: IStreamClientEndpoint | str,
        *,
        username: str | None = None,
        password: str | None = None,
        trustRoot: Any = None,
        maxBuffer: int = 2**24,
    ) -> None:
        address = redisAddress(reactor, endpoint, username, password, trustRoot)
        expect(isinstance(maxBuffer, int), "maxBuffer", "int", maxBuffer)
        if maxBuffer <= 0:
            raise ValueError(f"maxBuffer must be more than 0, not {maxBuffer}")
        self._link = Link(reactor, address, maxBuffer)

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
        """Fires once Redis is reached, and has answered for each group that has members."""
        return public(Deferred.fromCoroutine(self._link.connected()))

    def close(self) -> Deferred[None]:
        """Send what is waiting, and disconnect for good. Its groups go on within this process."""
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
        return public(Deferred.fromCoroutine(self._link.subscribed()))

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
        if len(payload) < _HEAD.size or payload[:1] not in (_MESSAGE, _DATAGRAM):
            raise ForeignPayload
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
