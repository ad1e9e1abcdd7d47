"""
The loads that run on this package: open sessions that time their echoes, and a sender on Redis.
"""

import gc
import time
from collections import deque

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.task import LoopingCall, deferLater

from twisted_webtransport import RedisRelay, SessionGroup, WebTransportStream

from ..loads import links
from ..loads.commands import obey

MESSAGE = bytes(range(64))


class Bystander:
    """
    Sends at a steady rate, whether or not its echoes have come back. If it waited for
    each, a long stall would count as only one slow echo.
    """

    def __init__(self, stream: WebTransportStream, interval: float) -> None:
        self._stream = stream
        self._sentAt: deque[float] = deque()
        self._latencies: list[float] = []
        self._sending = LoopingCall(self._send)
        self._sending.start(interval)
        self._receiving = Deferred.fromCoroutine(self._receive())

    def _send(self) -> None:
        self._sentAt.append(time.perf_counter())
        self._stream.write(MESSAGE)

    async def _receive(self) -> None:
        while self._sending.running or self._sentAt:
            assert await self._stream.readExactly(len(MESSAGE)) == MESSAGE
            self._latencies.append(time.perf_counter() - self._sentAt.popleft())

    async def stop(self) -> list[float]:
        self._sending.stop()
        # A last message, so that the receiver has one to wake for.
        self._send()
        await self._receiving
        return self._latencies


bystanders: list[Bystander] = []


async def watch(port: int, carrier: str, sessions: int, interval: float) -> None:
    for _ in range(sessions):
        stream = await (await links.session(port, carrier)).openBidirectionalStream()
        bystanders.append(Bystander(stream, interval))


async def latencies() -> list[float]:
    """Stop, and give the seconds that each echo took. Fails if a session was lost."""
    return [seconds for each in bystanders for seconds in await each.stop()]


async def publish(redis: str, text: str) -> None:
    """Send each line to the room through Redis, with no pause between them."""
    relay = RedisRelay(reactor, redis)
    room = SessionGroup(reactor, relay=relay, name="room")
    await relay.whenConnected()
    # The server's group takes a moment to begin listening.
    await deferLater(reactor, 0.2)
    for line in text.encode().splitlines(keepends=True):
        await room.sendMessage(line)
    await relay.close()


if __name__ == "__main__":
    gc.disable()
    obey(watch, latencies, publish)
