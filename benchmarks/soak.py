"""
Does memory stay level under load? scripts/benchmark soak [churn pipe forward proxy workers]
"""

import hashlib
import os
import socket
import subprocess
import threading
import time
from argparse import ArgumentParser
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, DeferredQueue
from twisted.internet.task import deferLater, react

from tests.support.processes import COMMAND
from twisted_webtransport import error

from .loads import links
from .loads.ours import NOISE, echoOnce, many
from .processes import Load, Server, children, memory, serving

MIB = 1 << 20
SESSIONS, STREAMS, DISCONNECTS, PHASES = 10_000, 1_000_000, 10_000, 10
# QUIC's share is the smallest, since its handshakes and pings cost the most.
CROWD = {"HTTP/2": 13_000, "WebSocket": 13_000, "HTTP/3": 4_000}
# Each connection costs a load one descriptor, so several processes share them.
CROWD_LOADS = 4
# By the last phase, every connection has been replaced once.
CROWD_PHASES = 10
# The allocator's pools fill in these first phases, so the last of them sets the level.
SETTLING_PHASES = 2


def verdict(name: str, growth: int, most: int) -> bool:
    print(f"{name}: {growth / MIB:+.1f} MiB, against at most {most / MIB:.0f}", flush=True)
    return growth <= most


def assertClean(server: Server) -> None:
    assert "Traceback" not in server.log.read_text(), server.log.read_text()[-3000:]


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
            await many(
                STREAMS // PHASES,
                lambda: echoOnce(sessions[next(turn) // 25 % SESSIONS], os.urandom(200)),
                200,
            )
            await many(DISCONNECTS // PHASES, vanish, 10)
            levels.append(memory(*server.pids))
            print(f"phase {phase + 1} of {PHASES}: {levels[-1] / MIB:.0f} MiB", flush=True)
        everyone = iter(sessions)
        await many(SESSIONS, lambda: echoOnce(next(everyone), os.urandom(200)))
        assertClean(server)
    warm = max(levels[: PHASES // 2])
    return verdict("churn, second half over first", max(levels[PHASES // 2 :]) - warm, warm // 20)


async def workers(reactor: Any, scale: float) -> bool:
    """Connections of every carrier held on two workers. All echo in each phase, and some go."""
    shares = {carrier: round(count * scale / CROWD_LOADS) for carrier, count in CROWD.items()}
    total, began, levels = CROWD_LOADS * sum(shares.values()), time.monotonic(), []

    def everyLoad(command: str, **arguments: object) -> list[Any]:
        for load in loads:
            load.send(command, **arguments)
        return [load.answer(600) for load in loads]

    def note(what: str) -> None:
        sizes = " + ".join(f"{memory(pid) / MIB:.0f}" for pid in server.pids)
        took, size = time.monotonic() - began, memory(*server.pids) / MIB
        print(f"{took:3.0f} s, {what}: {size:.0f} MiB ({sizes})", flush=True)

    with ExitStack() as stack:
        # Our QUIC client cannot choose its address, so all of those come from one.
        limit = ("--max-connections-per-address", total)
        options = ("--workers", 2, "--http3", "--websocket", *limit)
        server = stack.enter_context(serving("ours", *options))
        loads = [stack.enter_context(closing(Load("crowd"))) for _ in range(CROWD_LOADS)]
        for carrier, share in shares.items():
            everyLoad("hold", port=server.port, carrier=carrier, count=share)
            note(f"opened {CROWD_LOADS * share:,} over {carrier}")
        for phase in range(CROWD_PHASES):
            for carrier, share in shares.items():
                count = share // CROWD_PHASES
                everyLoad("replace", port=server.port, carrier=carrier, count=count)
            assert sum(everyLoad("echo")) == total
            assert children(server.pids[0]) == server.pids[1:], "a worker was replaced"
            levels.append(memory(*server.pids))
            note(f"phase {phase + 1} of {CROWD_PHASES}, {total:,} echoed")
        assertClean(server)
    warm, later = levels[SETTLING_PHASES - 1], max(levels[SETTLING_PHASES:])
    return verdict(f"workers, the peak after phase {SETTLING_PHASES}", later - warm, warm // 20)


async def pipe(reactor: Any) -> bool:
    """1 GB through the command and back."""
    sent, received, levels = hashlib.sha256(), hashlib.sha256(), []

    def feed() -> None:
        for number in range(1000):
            sent.update(chunk := NOISE[number : number + 1_000_000])
            client.stdin.write(chunk)
            levels.append([memory(pid, which="VmHWM") for pid in (client.pid, *server.pids)])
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
    stream, before = await session.openBidirectionalStream(), memory(*server.pids)
    taken: DeferredQueue[None] = DeferredQueue()

    async def offer() -> None:
        for _ in range(1000):
            await stream.write(NOISE[:1_000_000])
            taken.put(None)

    Deferred.fromCoroutine(offer()).addErrback(lambda failure: failure.trap(error.SessionEnded))
    await deferLater(reactor, 10)
    assertClean(server)
    growth = memory(*server.pids, which="VmHWM") - before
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


async def main(reactor: Any) -> None:
    parser = ArgumentParser(prog="scripts/benchmark soak", description=__doc__)
    parser.add_argument("checks", nargs="*", help="all unless set")
    parser.add_argument("--scale", type=float, default=1, help="of the connections in workers")
    options = parser.parse_args()
    checks = {x.__name__: x for x in (pipe, forward, proxy, churn)}
    checks["workers"] = partial(workers, scale=options.scale)
    if unknown := set(options.checks) - set(checks):
        parser.error(f"no such check: {', '.join(sorted(unknown))}")
    outcomes = [await checks[name](reactor) for name in options.checks or checks]
    os._exit(not all(outcomes))


if __name__ == "__main__":
    react(main)
