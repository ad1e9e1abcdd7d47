"""
Chat rooms. With its page:   twistd -ny examples/chat.tac
As a route:   twistd -n webtransport --route /chat=examples.chat.ChatFactory

A client connects to /chat?room=R&name=N and opens one stream. It writes lines of text, and
reads lines of JSON. Any datagram says "I am here", and reaches the room as the sender's name.

Rooms are in memory, unless CHAT_REDIS=HOST:PORT shares them between processes.
"""

import json
import os
from collections import defaultdict
from typing import Any

from twisted.internet.endpoints import HostnameEndpoint
from twisted.internet.interfaces import IPushProducer
from twisted.protocols.basic import LineOnlyReceiver
from twisted.python.failure import Failure
from zope.interface import implementer

from twisted_webtransport import (
    SessionFactory,
    SessionRequest,
    WebTransportSession,
    WebTransportStream,
)
from twisted_webtransport.error import SessionRefused


class Rooms:
    def __init__(self) -> None:
        self.members: dict[str, set[Member]] = defaultdict(set)

    def publish(self, event: dict[str, str]) -> None:
        self.deliver(event)

    def deliver(self, event: dict[str, str]) -> None:
        for member in list(self.members.get(event["room"], ())):
            member.tell(event)


class RedisRooms(Rooms):
    """Events go to Redis, and come back from there to every process."""

    waiting = dropped = 0

    def __init__(self, host: str, port: int) -> None:
        import txredisapi
        from twisted.internet import reactor

        super().__init__()
        deliver = self.deliver

        class Subscriber(txredisapi.SubscriberProtocol):
            def connectionMade(self) -> None:
                self.subscribe("chat").addCallback(lambda _: print("Rooms are on Redis."))

            def messageReceived(self, pattern: Any, channel: str, message: str) -> None:
                deliver(json.loads(message))

        subscriber = txredisapi.SubscriberFactory()
        subscriber.protocol = Subscriber
        subscriber.startConnecting(HostnameEndpoint(reactor, host, port))
        self.redis = txredisapi.lazyConnection(host, port)

    def publish(self, event: dict[str, str]) -> None:
        if self.waiting >= 1000:
            self.dropped += 1
            return
        self.waiting += 1
        self.redis.publish("chat", json.dumps(event)).addBoth(self.published)

    def published(self, result: object) -> None:
        self.waiting -= 1
        self.dropped += isinstance(result, Failure)
        if self.dropped and not self.waiting:
            print(f"{self.dropped} events may not have reached Redis.")
            self.dropped = 0


@implementer(IPushProducer)
class Messages(LineOnlyReceiver):
    delimiter = b"\n"
    MAX_LENGTH = 2000

    def __init__(self, member: "Member") -> None:
        self.member = member

    def connectionMade(self) -> None:
        self.transport.registerProducer(self, True)

    def lineReceived(self, line: bytes) -> None:
        self.member.publish(text=line.decode(errors="replace"))

    def pauseProducing(self) -> None:
        """A room cannot wait for a member who does not read."""
        self.member.abort()

    def resumeProducing(self) -> None:
        pass

    def stopProducing(self) -> None:
        pass


class Member(WebTransportSession):
    def __init__(self, rooms: Rooms, room: str, name: str) -> None:
        self.rooms, self.room, self.name = rooms, room, name
        self.messages: Messages | None = None

    def publish(self, **event: str) -> None:
        self.rooms.publish({"room": self.room, "name": self.name, **event})

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        if self.messages is not None:
            self.close(1, "one stream for each member")
            return
        self.messages = Messages(self)
        ended = stream.runProtocol(self.messages)
        self.rooms.members[self.room].add(self)
        self.publish(notice="joined")
        await ended
        self.rooms.members[self.room].remove(self)
        if not self.rooms.members[self.room]:
            del self.rooms.members[self.room]
        self.publish(notice="left")

    def datagramReceived(self, data: bytes) -> None:
        self.publish()

    def tell(self, event: dict[str, str]) -> None:
        if "text" not in event and "notice" not in event:
            self.sendDatagram(event["name"].encode())
        elif self.messages is not None:
            self.messages.sendLine(json.dumps(event).encode())


class ChatFactory(SessionFactory):
    def __init__(self) -> None:
        host, _, port = os.environ.get("CHAT_REDIS", "").rpartition(":")
        self.rooms = RedisRooms(host, int(port)) if host else Rooms()

    def buildSession(self, request: SessionRequest) -> Member:
        room, name = (request.args.get(key, [""])[0] for key in ("room", "name"))
        if not (0 < len(room) <= 40 and 0 < len(name) <= 40):
            raise SessionRefused(400)
        return Member(self.rooms, room, name)
