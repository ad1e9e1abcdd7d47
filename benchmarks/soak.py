"""
Does memory stay level under load? scripts/benchmark soak [churn pipe forward proxy]
"""

import hashlib
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from twisted.internet.defer import Deferred, DeferredQueue
from twisted.internet.task import deferLater, react

from tests.support.processes import COMMAND
from twisted_webtransport import WebTransportSession, error

from . import links
from .load import NOISE, many
from .processes import Server, memory, serving

MIB = 1 << 20
SESSIONS, STREAMS, DISCONNECTS, PHASES = 10_000, 1_000_000, 10_000, 10


def verdict(name: str, growth: int, most: int) -> bool:
    print(f"{name}: {growth / MIB:+.1f} MiB, against at most {most / MIB:.0f}", flush=True)
    return growth <= most


def assertClean(server: Server) -> None:
    assert "Traceback" not in server.log.read_text(), server.log.read_text()[-3000:]


async def echo(session: WebTransportSession) -> None:
    data = os.urandom(200)
    stream = await session.openBidirectionalStream()
    stream.write(data)
    stream.finish()
    assert await stream.readAll(200) == data


async def churn(reactor: Any) -> bool:
    """Sessions held on a connection each, while streams and connections come and go."""

    async def vanish() -> None:
        session = await links.session(server.port)
        stream = await session.openBidirectionalStream()
        stream.write(NOISE[:100_000])
        assert await stream.readExactly(10) == NOISE[:10]
        session._sessionDriver.carrier.connection.transport.abortConnection()

    with serving("ours") as server:
        sessions = await many(SESSIONS, lambda: links.session(server.port))
        levels, turn = [], iter(range(STREAMS))
        for phase in range(PHASES):
            await many(STREAMS // PHASES, lambda: echo(sessions[next(turn) // 25 % SESSIONS]), 200)
            await many(DISCONNECTS // PHASES, vanish, 10)
            levels.append(memory(server.pid))
            print(f"phase {phase + 1} of {PHASES}: {levels[-1] / MIB:.0f} MiB", flush=True)
        everyone = iter(sessions)
        await many(SESSIONS, lambda: echo(next(everyone)))
        assertClean(server)
    warm = max(levels[: PHASES // 2])
    return verdict("churn, second half over first", max(levels[PHASES // 2 :]) - warm, warm // 20)


async def pipe(reactor: Any) -> bool:
    """1 GB through the command and back."""
    sent, received, levels = hashlib.sha256(), hashlib.sha256(), []

    def feed() -> None:
        for number in range(1000):
            sent.update(chunk := NOISE[number : number + 1_000_000])
            client.stdin.write(chunk)
            levels.append([memory(pid, "VmHWM") for pid in (client.pid, server.pid)])
        client.stdin.close()

    with serving("ours") as server:
        command = [*COMMAND, f"https://127.0.0.1:{server.port}/echo", "--cacert", server.pem]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
            threading.Thread(target=feed).start()
            while data := client.stdout.read(MIB):
                received.update(data)
    assert (client.returncode, received.digest()) == (0, sent.digest())
    growth = max(last - first for first, last in zip(levels[0], levels[-1], strict=True))
    return verdict("pipe, the larger growth of client and server", growth, 48 * MIB)


async def stalled(reactor: Any, name: str, server: Server, most: int) -> bool:
    """Offer 1 GB to a server whose way onward is blocked."""
    session = await links.session(server.port)
    stream, before = await session.openBidirectionalStream(), memory(server.pid)
    taken: DeferredQueue[None] = DeferredQueue()

    async def offer() -> None:
        for _ in range(1000):
            await stream.write(NOISE[:1_000_000])
            taken.put(None)

    Deferred.fromCoroutine(offer()).addErrback(lambda failure: failure.trap(error.SessionEnded))
    await deferLater(reactor, 10)
    assertClean(server)
    growth = memory(server.pid, "VmHWM") - before
    return verdict(f"{name}, having taken {len(taken.pending)} MB of 1,000", growth, most)


async def forward(reactor: Any) -> bool:
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        route = f"/echo=tcp:127.0.0.1:{deaf.getsockname()[1]}"
        with serving("ours", "--forward", route) as server:
            return await stalled(reactor, "forward", server, 20 * MIB)


async def proxy(reactor: Any) -> bool:
    """The client never reads its echo, so both directions' windows fill."""
    with ExitStack() as stack:
        origin = stack.enter_context(serving("ours"))
        route = f"/echo=https://127.0.0.1:{origin.port}/echo"
        server = stack.enter_context(serving("ours", "--proxy", route, "--proxy-ca", origin.pem))
        return await stalled(reactor, "proxy", server, 36 * MIB)


async def main(reactor: Any, *names: str) -> None:
    checks: dict[str, Callable[..., Any]] = {x.__name__: x for x in (pipe, forward, proxy, churn)}
    outcomes = [await checks[name](reactor) for name in names or checks]
    os._exit(not all(outcomes))


if __name__ == "__main__":
    react(main, sys.argv[1:])
