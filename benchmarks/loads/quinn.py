"""
The HTTP/3 client of web-transport-quinn as the load. It runs in that package's environment.
"""

import asyncio
import itertools
import json
import os
import random
import sys
import time

import web_transport as wt

NOISE = random.Random(0).randbytes(1 << 21)


class Echoes:
    """Keeps a number of messages in flight on one connection, and checks each as it returns."""

    def __init__(self, size: int, inFlight: int) -> None:
        self._size, self._room = size, asyncio.Semaphore(inFlight)
        self._starts = (count * 61 % (1 << 20) for count in itertools.count())

    async def connect(self, port: int, hash: str, idleStreams: int) -> None:
        self._client = wt.Client(server_certificate_hashes=[bytes.fromhex(hash)])
        self._session = await self._client.connect(f"https://127.0.0.1:{port}/echo")
        self._idle = [await self._session.open_bi() for _ in range(idleStreams)]
        for sender, receiver in self._idle:
            await sender.write(b"x")
            assert await receiver.readexactly(1) == b"x"
        self._sender, self._receiver = await self._session.open_bi()

    async def run(self, seconds: float) -> list[float]:
        """Each message's latency."""
        waiting: asyncio.Queue[tuple[bytes, float] | None] = asyncio.Queue()
        latencies, until = [], time.perf_counter() + seconds

        async def send() -> None:
            while time.perf_counter() < until:
                await self._room.acquire()
                start = next(self._starts)
                waiting.put_nowait((data := NOISE[start : start + self._size], time.perf_counter()))
                await self._sender.write(data)
            waiting.put_nowait(None)

        async def receive() -> None:
            while sent := await waiting.get():
                echo = await self._receiver.readexactly(self._size)
                assert echo == sent[0], "the echo differs from what was sent"
                latencies.append(time.perf_counter() - sent[1])
                self._room.release()

        await asyncio.gather(send(), receive())
        return latencies


everyone: list[Echoes] = []


async def start(size: int, inFlight: int, connections: int = 1, idleStreams: int = 0, **where):
    everyone.extend(Echoes(size, inFlight) for _ in range(connections))
    for each in everyone:
        await each.connect(idleStreams=idleStreams, **where)


async def run(seconds: float) -> list[float]:
    return list(itertools.chain(*await asyncio.gather(*(x.run(seconds) for x in everyone))))


async def stop() -> None:
    everyone.clear()


async def main() -> None:
    commands = {each.__name__: each for each in (start, run, stop)}
    while line := await asyncio.to_thread(sys.stdin.readline):
        name, arguments = json.loads(line)
        print(json.dumps(await commands[name](**arguments)), flush=True)
    os._exit(0)


asyncio.run(main())
