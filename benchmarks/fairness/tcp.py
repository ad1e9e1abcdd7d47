"""
The load on HTTP/2 and WebSockets: crowds, floods and the members of a room.
"""

import asyncio

from .clients import PLENTY, Http2Session, WebSocketSession
from .crowd import MESSAGE, Client, many, obey

# The id of the first stream that a server opens, which is where a group writes.
GROUP_STREAM = 3


class TcpClient(Client):
    async def connect(self) -> None:
        self._session = Http2Session() if self.carrier == "HTTP/2" else WebSocketSession()
        await self._session.connect(self.port, "/echo")
        await self._session.sendDatagrams([MESSAGE])
        await self._session.until(lambda: MESSAGE in self._session.datagrams)

    def hasEnded(self) -> bool:
        return self._session.ended

    async def whenEnded(self) -> None:
        await self._session.whenEnded()

    def close(self) -> None:
        self._session.close()

    async def floodWithDatagrams(self) -> None:
        while True:
            await self._session.sendDatagrams([MESSAGE] * 1000)
            await self._session.drain()
            self.echoes += self._session.datagrams.pop(MESSAGE, 0)

    async def floodWithStreams(self) -> None:
        session = self._session
        while True:
            await session.sendStream(MESSAGE)
            while session.finished:
                assert session.streams.pop(session.finished.pop()) == MESSAGE
                self.echoes += 1


# Rooms.

members: list[Http2Session] = []


async def join(port: int, count: int, streamCredit: int = PLENTY) -> None:
    async def one() -> Http2Session:
        await (session := Http2Session(streamCredit)).connect(port, "/room")
        return session

    members.extend(await many(count, one))


async def say(text: str) -> None:
    """The last member to join sends this, and waits until the room has taken it."""
    stream = await members[-1].sendStream(text.encode())
    await members[-1].until(lambda: stream in members[-1].finished)


async def hear(text: str) -> None:
    """Wait until every member has exactly this."""
    expected = text.encode()
    for member in members:
        heard = member.streams[GROUP_STREAM]
        await member.until(lambda heard=heard: len(heard) >= len(expected))
        assert heard == expected, "the messages differ from what was sent"
        heard.clear()


async def sayDatagrams(count: int, size: int) -> float:
    """The share of the copies that arrived, counted once no more come."""
    await members[-1].sendDatagrams([MESSAGE[:size]] * count)
    arrived, before = 0, None
    while arrived != before:
        await asyncio.sleep(0.5)
        # A stalled server is silent too, so see that it answers before counting.
        await say("done?\n")
        await hear("done?\n")
        arrived, before = sum(each.datagrams[MESSAGE[:size]] for each in members), arrived
    return arrived / (count * len(members))


async def outrun(text: str) -> None:
    """The last member repeats this until the room has closed all the others."""
    stalled = members[:-1]
    while not any(each.ended for each in stalled):
        await say(text)
    await asyncio.gather(*(each.whenEnded() for each in stalled))
    assert {each.closeReason for each in stalled} == {b"too slow"}


if __name__ == "__main__":
    obey(TcpClient, join, say, hear, sayDatagrams, outrun)
