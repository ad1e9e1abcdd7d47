"""
What the loads on TCP and on HTTP/3 have in common: crowds, floods and the commands for them.
"""

import asyncio
import gc
import json
import os
import sys
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

MESSAGE = os.urandom(64)
# A client tries once, and gives up after this many seconds.
PATIENCE = 30


async def many(count: int, make: Callable[[], Awaitable[Any]], atOnce: int = 20) -> list[Any]:
    made, turns = [], iter(range(count))

    async def worker() -> None:
        for _ in turns:
            made.append(await make())

    await asyncio.gather(*(worker() for _ in range(atOnce)))
    return made


class Client(ABC):
    """
    One user, with a socket of its own.

    @ivar echoes: How many its flood has had.
    """

    failures: tuple[type[Exception], ...] = (OSError, asyncio.TimeoutError)

    def __init__(self, port: int, carrier: str) -> None:
        self.port, self.carrier, self.echoes = port, carrier, 0

    @abstractmethod
    async def connect(self) -> None:
        """Open a new session, and see that it echoes."""

    @abstractmethod
    def hasEnded(self) -> bool: ...

    @abstractmethod
    async def whenEnded(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    async def floodWithDatagrams(self) -> None: ...

    @abstractmethod
    async def floodWithStreams(self) -> None: ...

    async def tryOnce(self) -> float | None:
        """The seconds that it took to get in, or None if it did not."""
        began = time.monotonic()
        try:
            await asyncio.wait_for(self.connect(), PATIENCE)
        except self.failures:
            return None
        return time.monotonic() - began


class Crowd:
    """Each public method is a command."""

    def __init__(self, kind: type[Client]) -> None:
        self._kind = kind
        self._clients: deque[Client] = deque()

    async def _add(self, client: Client) -> None:
        await client.connect()
        self._clients.append(client)

    def _assertAllOpen(self) -> None:
        assert not any(each.hasEnded() for each in self._clients), "a session ended too early"

    async def hold(self, port: int, carrier: str, count: int) -> None:
        await many(count, lambda: self._add(self._kind(port, carrier)))

    async def storm(self, port: int, carrier: str, count: int) -> list[float | None]:
        self._clients.extend(self._kind(port, carrier) for _ in range(count))
        return await asyncio.gather(*(each.tryOnce() for each in self._clients))

    async def comeBack(self) -> list[float | None]:
        """Each client that is held connects again, the moment that its session ends."""

        async def one(client: Client) -> float | None:
            await client.whenEnded()
            client.close()
            return await client.tryOnce()

        self._assertAllOpen()
        return await asyncio.gather(*map(one, self._clients))

    async def churn(self, count: int) -> None:
        """Drop the oldest connection and open another, this many times."""

        async def one() -> None:
            (client := self._clients.popleft()).close()
            await self._add(client)

        await many(count, one)
        self._assertAllOpen()

    async def flood(self, kind: str, seconds: float) -> float:
        """Flood from the one client that is held. Returns its echoes a second."""
        [client] = self._clients
        floods = {"datagrams": client.floodWithDatagrams, "short streams": client.floodWithStreams}
        flooding = asyncio.create_task(floods[kind]())
        await asyncio.wait([flooding], timeout=seconds)
        if not flooding.cancel():
            # A flood ends by itself only if it fails.
            flooding.result()
        return client.echoes / seconds


def obey(kind: type[Client], *more: Callable[..., Awaitable[Any]]) -> None:
    """Be the other end of L{benchmarks.processes.Load}, for a crowd's commands and these."""
    crowd, named = Crowd(kind), {each.__name__: each for each in more}

    async def main() -> None:
        while line := await asyncio.to_thread(sys.stdin.readline):
            name, arguments = json.loads(line)
            command = named.get(name) or getattr(crowd, name)
            print(json.dumps(await command(**arguments)), flush=True)
        os._exit(0)

    # The load's own pauses would pass for the server's.
    gc.disable()
    asyncio.run(main())
