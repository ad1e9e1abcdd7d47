"""
A chat room with a group's default options. If $ROOM_REDIS names an endpoint, it has a relay.
"""

import os

from twisted.internet import reactor

from twisted_webtransport import RedisRelay, SessionGroup, WebTransportSession, WebTransportStream

redis = os.environ.get("ROOM_REDIS")
room = SessionGroup(reactor, relay=RedisRelay(reactor, redis) if redis else None, name="room")


class Member(WebTransportSession):
    """Each line of a stream, and each datagram, goes to everyone."""

    def sessionStarted(self) -> None:
        room.add(self)

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        for line in (await stream.readAll(1 << 20)).splitlines(keepends=True):
            await room.sendMessage(line)
        stream.finish()

    def datagramReceived(self, data: bytes) -> None:
        room.sendDatagram(data)
