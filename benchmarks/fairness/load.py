"""
The crowds, rooms and floods. This runs in the environment of web-transport-quinn,
which is its HTTP/3 client.
"""

import asyncio
import gc
import json
import os
import sys
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

import web_transport as quinn

from .clients import PLENTY, Http2Session, WebSocketSession

MESSAGE = os.urandom(64)
# A client tries once, and gives up after this many seconds.
PATIENCE = 30
# The id of the first stream that a server opens, which is where a group writes.
GROUP_STREAM = 3


async def many(count: int, make: Callable[[], Awaitable[Any]], atOnce: int = 20) -> list[Any]:
    made, turns = [], iter(range(count))

    async def worker() -> None:
        for _ in turns:
            made.append(await make())

    await asyncio.gather(*(worker() for _ in range(atOnce)))
    return made


class Client:
    """One user, with a socket of its own."""

    def __init__(self, port: int, carrier: str) -> None:
        self._port, self._carrier = port, carrier
        self.session: Any = None
        if carrier == "HTTP/3":
            self._endpoint = quinn.Client(no_cert_verification=True, max_idle_timeout=60)

    async def connect(self) -> "Client":
        """Open a session, and see that it echoes."""
        if self._carrier == "HTTP/3":
            self.session = await self._endpoint.connect(f"https://127.0.0.1:{self._port}/echo")
            await echoOverHttp3(self.session)
        else:
            self.session = Http2Session() if self._carrier == "HTTP/2" else WebSocketSession()
            await self.session.connect(self._port, "/echo")
            await self.session.sendDatagrams([MESSAGE])
            await self.session.until(lambda: MESSAGE in self.session.datagrams)
        return self

    async def tryOnce(self) -> float | None:
        """The seconds that it took to get in, or None if it did not."""
        began = time.monotonic()
        try:
            await asyncio.wait_for(self.connect(), PATIENCE)
        except (OSError, quinn.WebTransportError):
            return None
        return time.monotonic() - began


async def echoOverHttp3(session: quinn.Session) -> None:
    sender, receiver = await session.open_bi()
    await sender.write(MESSAGE)
    await sender.finish()
    assert await receiver.read() == MESSAGE, "the echo differs from what was sent"


# Crowds.

crowd: deque[Client] = deque()


async def hold(port: int, carrier: str, count: int) -> None:
    crowd.extend(await many(count, lambda: Client(port, carrier).connect()))


async def storm(port: int, carrier: str, count: int) -> list[float | None]:
    crowd.extend(Client(port, carrier) for _ in range(count))
    return await asyncio.gather(*(each.tryOnce() for each in crowd))


async def comeBack() -> list[float | None]:
    """Each client that is held connects again, the moment that its session ends."""

    async def one(client: Client) -> float | None:
        await client.session.wait_closed()
        client.session.close()
        return await client.tryOnce()

    assert not any(hasEnded(each.session) for each in crowd), "a session ended too early"
    return await asyncio.gather(*map(one, crowd))


def hasEnded(session: Any) -> bool:
    if isinstance(session, quinn.Session):
        return session.close_reason is not None
    return session.ended


async def churn(count: int) -> None:
    """Drop the oldest connection and open another, this many times."""

    async def one() -> None:
        client = crowd.popleft()
        client.session.close()
        crowd.append(await client.connect())

    await many(count, one)
    assert not any(hasEnded(each.session) for each in crowd), "a session was lost"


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
    """The share of the copies that arrived, counted once none has for a second."""
    await members[-1].sendDatagrams([MESSAGE[:size]] * count)
    arrived, before = 0, None
    while not arrived or arrived != before:
        await asyncio.sleep(1)
        arrived, before = sum(each.datagrams[MESSAGE[:size]] for each in members), arrived
    return arrived / (count * len(members))


async def outrun(text: str) -> None:
    """The last member repeats this until the room has closed all the others."""
    stalled = members[:-1]
    while not any(each.ended for each in stalled):
        await say(text)
    await asyncio.gather(*(each.wait_closed() for each in stalled))
    assert {each.closeReason for each in stalled} == {b"too slow"}


# Floods. Each goes on for ever, and counts its echoes.

echoes = 0


async def http2Datagrams(session: Http2Session) -> None:
    global echoes
    while True:
        await session.sendDatagrams([MESSAGE] * 1000)
        await session.drain()
        echoes += session.datagrams.pop(MESSAGE, 0)


async def http3Datagrams(session: quinn.Session) -> None:
    async def send() -> None:
        while True:
            # quinn sends what congestion control allows, and drops the rest.
            for _ in range(1000):
                session.send_datagram(MESSAGE)
            await asyncio.sleep(0.005)

    async def receive() -> None:
        global echoes
        while True:
            assert await session.receive_datagram() == MESSAGE
            echoes += 1

    await asyncio.gather(send(), receive())


async def http2Streams(session: Http2Session) -> None:
    global echoes
    while True:
        await session.sendStream(MESSAGE)
        while session.finished:
            assert session.streams.pop(session.finished.pop()) == MESSAGE
            echoes += 1


async def http3Streams(session: quinn.Session) -> None:
    async def repeat() -> None:
        global echoes
        while True:
            await echoOverHttp3(session)
            echoes += 1

    # As many as the server allows at once.
    await asyncio.gather(*(repeat() for _ in range(1000)))


FLOODS = {
    ("datagrams", "HTTP/2"): http2Datagrams,
    ("datagrams", "HTTP/3"): http3Datagrams,
    ("short streams", "HTTP/2"): http2Streams,
    ("short streams", "HTTP/3"): http3Streams,
}


async def flood(kind: str, carrier: str, seconds: float) -> float:
    """Flood from the one client that is held. Returns its echoes a second."""
    flooding = asyncio.create_task(FLOODS[kind, carrier](crowd[0].session))
    await asyncio.wait([flooding], timeout=seconds)
    if not flooding.cancel():
        flooding.result()
    return echoes / seconds


async def main() -> None:
    commands = (hold, storm, comeBack, churn, join, say, hear, sayDatagrams, outrun, flood)
    named = {each.__name__: each for each in commands}
    while line := await asyncio.to_thread(sys.stdin.readline):
        name, arguments = json.loads(line)
        print(json.dumps(await named[name](**arguments)), flush=True)
    os._exit(0)


if __name__ == "__main__":
    # The load's own pauses would pass for the server's.
    gc.disable()
    asyncio.run(main())
