"""
This package's client as the load. Each command checks every byte that comes back.
"""

import os
import random
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from twisted.internet.defer import Deferred, DeferredQueue, gatherResults

from twisted_webtransport import WebTransportSession

from ..download import BLOCK
from ..meter import Figures, Meter
from ..processes import memory
from . import links
from .commands import obey

NOISE = random.Random(0).randbytes(1 << 21)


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


async def together(worker: Callable[[], Awaitable[None]], count: int) -> None:
    await gatherResults([Deferred.fromCoroutine(worker()) for _ in range(count)])


async def many(count: int, make: Callable[[], Awaitable[Any]], atOnce: int = 50) -> list[Any]:
    made: list[Any] = []
    turns = iter(range(count))

    async def worker() -> None:
        for _ in turns:
            made.append(await make())

    await together(worker, atOnce)
    return made


async def echo(
    pids: list[int],
    port: int,
    link: str,
    size: int,
    inFlight: int,
    warmUp: float,
    seconds: float,
    messages: float = 1e18,
    sessions: int = 1,
    streams: int = 0,
) -> Figures:
    """Messages, on each of several connections or of one session's streams."""
    shared = await links.session(port) if streams else None

    async def one() -> Echoes:
        echoes = Echoes(size, inFlight)
        opening = links.onStream(shared, echoes.receive) if shared else None
        echoes.send = await (opening or getattr(links, link)(port, echoes.receive))
        return echoes

    everyone = await many(streams or sessions, one)
    for duration in (warmUp, seconds):
        meter = Meter(pids)
        await gatherResults([each.run(meter, duration, messages) for each in everyone])
    return meter.report(len(meter.latencies))


async def echoOnce(session: WebTransportSession, data: bytes) -> None:
    stream = await session.openBidirectionalStream()
    stream.write(data)
    stream.finish()
    assert await stream.readAll(len(data)) == data, "the echo differs from what was sent"


async def repeatedly(
    pids: list[int],
    work: Callable[[], Awaitable[None]],
    atOnce: int,
    warmUp: float,
    seconds: float,
    units: int = 1,
) -> Figures:
    async def worker() -> None:
        while (began := time.perf_counter()) < until:
            await work()
            meter.latencies.append(time.perf_counter() - began)

    for duration in (warmUp, seconds):
        meter = Meter(pids)
        until = meter.began + duration
        await together(worker, atOnce)
    return meter.report(units * len(meter.latencies))


async def shortStreams(pids: list[int], port: int, **times: float) -> Figures:
    session = await links.session(port)
    return await repeatedly(pids, lambda: echoOnce(session, os.urandom(64)), 30, **times)


async def newSessions(pids: list[int], port: int, carrier: str, **times: float) -> Figures:
    """Each connects, echoes once and closes."""

    async def one() -> None:
        session = await links.session(port, carrier)
        await echoOnce(session, os.urandom(64))
        await session.close()

    return await repeatedly(pids, one, 10, **times)


async def greeted(port: int, link: str) -> tuple[links.Sender, DeferredQueue[bytes]]:
    """A new connection that has echoed one byte."""
    replies: DeferredQueue[bytes] = DeferredQueue()
    send = await getattr(links, link)(port, replies.put)
    send(b"x")
    assert await replies.get() == b"x"
    return send, replies


async def idle(pids: list[int], port: int, link: str, count: int, **times: float) -> Figures:
    """The server's memory for each connection that has echoed once."""
    await many(50, lambda: greeted(port, link))
    before = memory(*pids)
    await many(count, lambda: greeted(port, link))
    return {"bytes": (memory(*pids) - before) / count}


async def broadcast(
    pids: list[int], port: int, link: str, members: int, burst: int, **times: float
) -> Figures:
    """A burst of messages to all, and the time until the last member has them."""
    everyone = await many(members, lambda: greeted(port, link))

    async def one() -> None:
        send, data = everyone[0][0], os.urandom(64 * burst)
        for at in range(0, len(data), 64):
            send(data[at : at + 64])
        for _, replies in everyone:
            heard = b""
            while len(heard) < len(data):
                heard += await replies.get()
            assert heard == data, "the message differs from what was sent"

    return await repeatedly(pids, one, 1, units=members * burst, **times)


async def besideBulk(pids: list[int], port: int, warmUp: float, seconds: float) -> Figures:
    """Round trips of 64 bytes, while another stream of the session is busy."""
    session, small, bulk = await links.session(port), Echoes(64, 1), Echoes(65536, 16)
    for each in (small, bulk):
        each.send = await links.onStream(session, each.receive)
    for duration in (warmUp, seconds):
        meter = Meter(pids)
        await gatherResults([small.run(meter, duration), bulk.run(Meter(pids), duration)])
    return meter.report(len(meter.latencies))


async def download(pids: list[int], port: int, warmUp: float, seconds: float) -> Figures:
    """Blocks of 64 KiB on one HTTP/3 stream, with no warm-up, so that slow start counts."""
    session = await links.session(port, "HTTP/3")
    meter, got, twice = Meter(pids), 0, BLOCK * 2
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


if __name__ == "__main__":
    obey(echo, shortStreams, newSessions, idle, broadcast, besideBulk, download)
