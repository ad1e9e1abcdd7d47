"""
Chat rooms. With its page:   twistd -ny examples/chat.tac
As a route:   twistd -n webtransport --route /chat=examples.chat.ChatFactory

A client connects to /chat?room=R&name=N and opens one stream. It writes lines of text, and
reads lines of JSON. Any datagram says "I am here", and reaches the room as the sender's name.

Rooms are in memory, unless CHAT_REDIS shares them between processes. It is a redis:// or
rediss:// URL, or HOST:PORT.
"""

import json
import os
from weakref import WeakValueDictionary

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import HostnameEndpoint

from twisted_webtransport import (
    RedisRelay,
    SessionFactory,
    SessionGroup,
    SessionRequest,
    WebTransportSession,
    WebTransportStream,
)
from twisted_webtransport.error import SessionRefused

MAX_LINE = 2000


class Member(WebTransportSession):
    def __init__(self, group: SessionGroup, room: str, name: str) -> None:
        self.group, self.room, self.name = group, room, name

    def publish(self, **event: str) -> Deferred[None]:
        line = json.dumps({"room": self.room, "name": self.name, **event}) + "\n"
        return self.group.sendMessage(line.encode())

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        if self in self.group:
            self.close(2, "one stream for each member")
            return
        await self.group.add(self, stream)
        self.publish(notice="joined")
        try:
            await self.publishLines(stream)
        finally:
            self.group.remove(self)
            self.publish(notice="left")
        stream.finish()

    async def publishLines(self, stream: WebTransportStream) -> None:
        rest = b""
        async for chunk in stream:
            *lines, rest = (rest + chunk).split(b"\n")
            if max(map(len, [*lines, rest])) > MAX_LINE:
                self.close(3, f"a line is at most {MAX_LINE} bytes")
                return
            for line in lines:
                # Waiting here slows a paste to the pace of the room.
                await self.publish(text=line.decode(errors="replace"))

    def datagramReceived(self, data: bytes) -> None:
        self.group.sendDatagram(self.name.encode())


def connectToRedis(address: str) -> RedisRelay:
    host, _, port = address.rpartition(":")
    if "://" not in address and port.isdigit():
        return RedisRelay(reactor, HostnameEndpoint(reactor, host, int(port)))
    return RedisRelay(reactor, address)


class ChatFactory(SessionFactory):
    def __init__(self, clock: object = reactor) -> None:
        self.clock = clock
        # A room lasts as long as a member refers to it.
        self.rooms: WeakValueDictionary[str, SessionGroup] = WeakValueDictionary()
        self.relay = None
        if redis := os.environ.get("CHAT_REDIS"):
            self.relay = connectToRedis(redis)
            self.relay.whenConnected().addCallback(lambda _: print("Rooms are on Redis."))

    def buildSession(self, request: SessionRequest) -> Member:
        room, name = (request.args.get(key, [""])[0] for key in ("room", "name"))
        if not (0 < len(room) <= 40 and 0 < len(name) <= 40):
            raise SessionRefused(400)
        group = self.rooms.get(room)
        if group is None:
            group = self.rooms[room] = SessionGroup(self.clock, relay=self.relay, name=room)
        return Member(group, room, name)
