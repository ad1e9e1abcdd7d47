"""
The load, in a process of its own: python -m benchmarks.load WORK JSON

Each work checks every byte that comes back, and prints its figures as JSON.
"""

import json
import os
import random
import sys
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from twisted.internet import reactor
from twisted.internet.defer import Deferred, DeferredQueue, gatherResults

from . import links
from .applications import BLOCK
from .processes import cpuSeconds, memory

NOISE = random.Random(0).randbytes(1 << 21)


class Meter:
    def __init__(self, pid: int) -> None:
        self.pid, self.cpu, self.began = pid, cpuSeconds(pid), time.perf_counter()
        self.latencies: list[float] = []

    def report(self, units: float) -> dict[str, float]:
        wall, ordered = time.perf_counter() - self.began, sorted(self.latencies)
        return {
            "perCPU": units / (cpuSeconds(self.pid) - self.cpu),
            "perWall": units / wall,
            "p50": 1000 * ordered[len(ordered) // 2],
            "p99": 1000 * ordered[len(ordered) * 99 // 100],
        }


class Echoes:
    """Keeps a number of messages in flight, and checks each as it returns."""

    send: links.Sender

    def __init__(self, size: int, inFlight: int) -> None:
        self._size, self._inFlight = size, inFlight
        self._waiting: deque[tuple[bytes, float]] = deque()
        self._offset = self._count = 0

    def run(self, meter: Meter, seconds: float, most: float = 1e18) -> Deferred[None]:
        self._meter, self._until, self._left = meter, time.perf_counter() + seconds, most
        self._done: Deferred[None] = Deferred()
        self._refill()
        return self._done

    def _refill(self) -> None:
        now = time.perf_counter()
        while len(self._waiting) < self._inFlight and now < self._until and self._left > 0:
            self._count += 1
            self._left -= 1
            start = self._count * 61 % (1 << 20)
            self._waiting.append((NOISE[start : start + self._size], now))
            self.send(self._waiting[-1][0])
        if not self._waiting:
            self._done.callback(None)

    def receive(self, data: bytes) -> None:
        at = 0
        while at < len(data):
            expected, sentAt = self._waiting[0]
            piece = data[at : at + self._size - self._offset]
            if not expected.startswith(piece, self._offset):
                self._done.errback(AssertionError("the echo differs from what was sent"))
            at, self._offset = at + len(piece), (self._offset + len(piece)) % self._size
            if not self._offset:
                self._waiting.popleft()
                self._meter.latencies.append(time.perf_counter() - sentAt)
        self._refill()


async def many(count: int, make: Callable[[], Awaitable[Any]], atOnce: int = 50) -> list[Any]:
    made: list[Any] = []
    turns = iter(range(count))

    async def worker() -> None:
        for _ in turns:
            made.append(await make())

    await gatherResults([Deferred.fromCoroutine(worker()) for _ in range(atOnce)])
    return made


async def echo(
    pid: int,
    port: int,
    link: str,
    size: int,
    inFlight: int,
    warmUp: float,
    seconds: float = 2,
    messages: float = 1e18,
    sessions: int = 1,
    streams: int = 0,
) -> dict[str, float]:
    """Messages, on each of several connections or of one session's streams."""
    shared = await links.session(port) if streams else None

    async def one() -> Echoes:
        echoes = Echoes(size, inFlight)
        opening = links.onStream(shared, echoes.receive) if shared else None
        echoes.send = await (opening or getattr(links, link)(port, echoes.receive))
        return echoes

    everyone = await many(streams or sessions, one)
    for duration in (warmUp, seconds):
        meter = Meter(pid)
        await gatherResults([each.run(meter, duration, messages) for each in everyone])
    return meter.report(len(meter.latencies))


async def shortStreams(pid: int, port: int, warmUp: float, seconds: float = 2) -> dict[str, float]:
    session = await links.session(port)

    async def worker(meter: Meter, until: float) -> None:
        while (began := time.perf_counter()) < until:
            data = os.urandom(64)
            stream = await session.openBidirectionalStream()
            stream.write(data)
            stream.finish()
            assert await stream.readAll(64) == data
            meter.latencies.append(time.perf_counter() - began)

    for duration in (warmUp, seconds):
        meter = Meter(pid)
        workers = (worker(meter, meter.began + duration) for _ in range(30))
        await gatherResults([Deferred.fromCoroutine(each) for each in workers])
    return meter.report(len(meter.latencies))


async def idle(pid: int, port: int, link: str, count: int) -> dict[str, float]:
    """The server's memory for each connection that has echoed once."""

    async def one() -> None:
        replies: DeferredQueue[bytes] = DeferredQueue()
        (await getattr(links, link)(port, replies.put))(b"x")
        assert await replies.get() == b"x"

    await many(50, one)
    before = memory(pid)
    await many(count, one)
    return {"bytes": (memory(pid) - before) / count}


async def broadcast(pid: int, port: int, sessions: int, seconds: float = 2) -> dict[str, float]:
    """One datagram to all, and the time until the last has it."""
    heard: DeferredQueue[bytes] = DeferredQueue()
    send, *_ = await many(sessions, lambda: links.datagrams(port, heard.put))
    meter = Meter(pid)
    while (began := time.perf_counter()) < meter.began + seconds:
        send(data := os.urandom(64))
        for _ in range(sessions):
            assert await heard.get() == data
        meter.latencies.append(time.perf_counter() - began)
    return meter.report(sessions * len(meter.latencies))


async def besideBulk(pid: int, port: int, warmUp: float, seconds: float = 2) -> dict[str, float]:
    """Round trips of 64 bytes, while another stream of the session is busy."""
    session, small, bulk = await links.session(port), Echoes(64, 1), Echoes(65536, 16)
    for each in (small, bulk):
        each.send = await links.onStream(session, each.receive)
    for duration in (warmUp, seconds):
        meter = Meter(pid)
        await gatherResults([small.run(meter, duration), bulk.run(Meter(pid), duration)])
    return meter.report(len(meter.latencies))


async def download(pid: int, port: int, seconds: float) -> dict[str, float]:
    """Blocks of 64 KiB on one HTTP/3 stream, timed from its opening, with slow start."""
    session = await links.session(port, http3="only")
    meter, got, twice = Meter(pid), 0, BLOCK * 2
    stream, last = await session.openBidirectionalStream(), meter.began
    stream.finish()
    while time.perf_counter() < meter.began + seconds:
        data = await stream.read()
        for at in range(0, len(data), len(BLOCK)):
            assert twice.startswith(data[at : at + len(BLOCK)], got % len(BLOCK))
        got += len(data)
        while len(meter.latencies) < got // len(BLOCK):
            meter.latencies.append(time.perf_counter() - last)
            last += meter.latencies[-1]
    return meter.report(got / len(BLOCK))


def _finish(result: Any) -> None:
    """At once: closing 10,000 connections politely would only take time."""
    failed = not isinstance(result, dict)
    print(result if failed else json.dumps(result), file=sys.stderr if failed else sys.stdout)
    sys.stdout.flush()
    os._exit(failed)


if __name__ == "__main__":
    work = Deferred.fromCoroutine(globals()[sys.argv[1]](**json.loads(sys.argv[2])))
    work.addTimeout(300 if sys.argv[1] == "idle" else 40, reactor).addBoth(_finish)
    reactor.run()
