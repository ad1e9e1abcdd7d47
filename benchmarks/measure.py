"""
What is measured, on which servers.
"""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .processes import HERE, Server, cpuSeconds, load, serving

Figures = dict[str, float]


@dataclass(frozen=True)
class Row:
    """@ivar scale: Units for each message."""

    work: str
    server: str
    unit: str
    run: Callable[[Server], Figures]
    options: tuple[str, ...] = ()
    scale: float = 1

    def measure(self) -> Figures:
        with serving(self.server, *self.options) as server:
            figures = self.run(server)
        return {k: v * self.scale if k.startswith("per") else v for k, v in figures.items()}


def by(work: str, **parameters: Any) -> Callable[[Server], Figures]:
    return lambda server: load(server, work, **parameters)


def warm(work: str, name: str, **parameters: Any) -> Callable[[Server], Figures]:
    # Node's compiler needs this long; after one second it is at half its speed.
    return by(work, **{"warmUp": 20 if name == "node" else 1, **parameters})


def h2load(server: Server, requests: int = 6000) -> Figures:
    with tempfile.NamedTemporaryFile() as log:
        url = f"https://127.0.0.1:{server.port}/"
        command = ["h2load", "-n", str(requests), "-m", "30", url, "--log-file", log.name]
        for _ in ("warm-up", "measured"):
            Path(log.name).write_bytes(b"")
            cpu, began = cpuSeconds(server.pid), time.perf_counter()
            output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        wall, cpu = time.perf_counter() - began, cpuSeconds(server.pid) - cpu
        assert re.search(
            rf"protocol: h2\b.* {requests} 2xx.*\({64 * requests}\) data", output, re.S
        )
        times = sorted(
            int(line.split()[2]) / 1000 for line in Path(log.name).read_text().splitlines()
        )
    middle, tail = times[requests // 2], times[requests * 99 // 100]
    return {"perCPU": requests / cpu, "perWall": requests / wall, "p50": middle, "p99": tail}


def overLongLink(server: Server) -> Figures:
    command = [sys.executable, HERE / "relay.py", str(server.port), "0.05"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as relay:
        try:
            far = replace(server, port=int(relay.stdout.readline()))
            return load(far, "echo", link="stream", size=65536, inFlight=256, warmUp=2, seconds=5)
        finally:
            relay.kill()


def overUDP(jitter: float = 0, loss: float = 0) -> Callable[[Server], Figures]:
    """A download on a path with a round trip of 50 ms."""

    def run(server: Server) -> Figures:
        path = map(str, (server.port, 0.025, jitter, loss))
        command = [sys.executable, HERE / "udp_relay.py", *path]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as relay:
            try:
                far = replace(server, port=int(relay.stdout.readline()))
                return load(far, "download", seconds=8)
            finally:
                relay.kill()

    return run


def echoes(work: str, unit: str, links: dict[str, str], scale: float = 1, **how: Any) -> list[Row]:
    return [
        Row(
            work,
            name,
            unit,
            warm("echo", name, link=link, **how),
            ("--http3",) * (name + link == "ourshttp3"),
            scale,
        )
        for name, link in links.items()
    ]


def ours(work: str, unit: str, scale: float = 1, **how: Any) -> list[Row]:
    return echoes(work, unit, {"ours": "stream"}, scale, **how)


WEBTRANSPORT = ("ours", "node", "webtransport-py")
STREAMS = {"ours": "stream", "node": "stream", "autobahn": "websocket", "tls": "tls"}
DATAGRAMS = {**dict.fromkeys(WEBTRANSPORT, "datagrams"), "autobahn": "websocket"}
QUIC = {"ours": "http3", "aioquic": "http3"}
BULK = {"size": 65536, "inFlight": 16, "scale": 1 / 16}
SMALL = {"size": 64, "inFlight": 1}
FIXED = {"seconds": 200, "warmUp": 0.5}
BROADCAST = ("--route", "/echo=benchmarks.applications.Broadcast")
DOWNLOAD = ("--http3", "--route", "/echo=benchmarks.applications.Download")
PATHS = {"50 ms": {}, "50 ms, 2 ms jitter": {"jitter": 0.002}, "50 ms, 1% loss": {"loss": 0.01}}

ROWS = [
    *echoes("Bulk echo", "MiB", STREAMS, **BULK),
    *echoes("Round trips", "trips", STREAMS, **SMALL),
    # It never grants a stream credit, so a stream must stay under the 1 MiB that we assume.
    *echoes("Round trips", "trips", {"webtransport-py": "stream"}, messages=7000, **SMALL),
    *echoes("Datagrams", "messages", DATAGRAMS, size=64, inFlight=1000),
    *(Row("Short streams", name, "streams", warm("shortStreams", name)) for name in WEBTRANSPORT),
    Row("Short streams", "web", "requests", h2load),
    Row("Idle memory", "ours", "bytes", by("idle", link="datagrams", count=10_000)),
    Row("Idle memory", "tls", "bytes", by("idle", link="tls", count=10_000)),
    Row("Bulk, 100 ms link", "ours", "MiB", overLongLink, scale=1 / 16),
    *(row for n in (10, 100) for row in ours(f"{n} streams", "trips", streams=n, **SMALL)),
    *(row for n in (100, 1000) for row in ours(f"{n} sessions", "trips", sessions=n, **SMALL)),
    *(row for n in (64, 640) for row in ours(f"{n} MiB", "MiB", messages=16 * n, **BULK, **FIXED)),
    Row("Broadcast to 1,000", "ours", "deliveries", by("broadcast", sessions=1000), BROADCAST),
    *(
        Row("Small beside bulk", name, "trips", warm("besideBulk", name))
        for name in ("ours", "node")
    ),
    *echoes("HTTP/3 bulk", "MiB", QUIC, **BULK),
    *echoes("HTTP/3 round trips", "trips", QUIC, **SMALL),
    *(
        Row(f"HTTP/3 download, {name}", "ours", "MiB", overUDP(**path), DOWNLOAD, 1 / 16)
        for name, path in PATHS.items()
    ),
]
