"""
How each load is put on a server, and which figures come of it. Times are in milliseconds.
"""

import os
import signal
import struct
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from ..meter import Figures
from ..processes import ROOT, Failed, Load, cpuSeconds, lowerPriority, serving

CARRIERS = ("HTTP/2", "HTTP/3", "WebSocket")
FLOODS = ("datagrams", "short streams")
MEMBERS, STALLED, CLIENTS, HELD, REPLACED = 1000, 600, 2000, 10_000, 5000
FLOOD_SECONDS = 4
ROOM = ("--route", "/room=room:Member")
# The layout of the files that served/probe.py keeps.
PROBE = struct.Struct("3d")


def lines(count: int) -> str:
    """Lines of 26 bytes."""
    return "".join(f"line {number:04} of a pasted log\n" for number in range(count))


def waitFor(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        if time.monotonic() > deadline:
            raise Failed(f"waited 30 s for {what}")
        time.sleep(0.02)


class Trial(ExitStack):
    """One work's server, loads and files, which end when this is closed."""

    def __init__(self, scale: float, checkout: Path = ROOT) -> None:
        super().__init__()
        self._scale, self._checkout = scale, checkout
        self._probes = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.bystander = self.enter_context(closing(Load("bystander")))

    def scaled(self, count: int) -> int:
        return max(1, round(count * self._scale))

    def serve(self, *options: object, carrier: str = "HTTP/2", **environment: str) -> None:
        """Start the server, and a load for this carrier."""
        self.load = self.enter_context(closing(Load("http3" if carrier == "HTTP/3" else "tcp")))
        environment["PROBE_FOLDER"] = str(self._probes)
        environment["PYTHONPATH"] = str(Path(__file__).with_name("served"))
        options = ("--http3", "--websocket", "--route", "/echo=probe:EchoSession", *options)
        self.server = self.enter_context(
            serving("ours", *options, checkout=self._checkout, environment=environment)
        )
        self.port = self.server.port

    def clearProbes(self) -> None:
        for path in self._probes.iterdir():
            with path.open("r+b") as file:
                file.write(bytes(PROBE.size))

    def readProbes(self) -> Figures:
        """The worst figures of any of the server's processes, since they were cleared."""
        if "Traceback" in (log := self.server.log.read_text()):
            raise Failed(f"the server logged an error:\n{log[-2000:]}")
        processes = [PROBE.unpack(path.read_bytes()) for path in self._probes.iterdir()]
        turn, pause, collections = map(max, zip(*processes, strict=True))
        if not turn:
            raise Failed("the probe saw no turn of the reactor")
        return {"turn": 1000 * turn, "pause": 1000 * pause, "fullCollections": collections}

    def watch(self, carrier: str = "HTTP/2", sessions: int = 1, interval: float = 0.02) -> None:
        """Begin to measure, with open sessions that echo."""
        self.bystander.ask(
            "watch", port=self.port, carrier=carrier, sessions=sessions, interval=interval
        )
        self.clearProbes()

    def figures(self, **more: float) -> Figures:
        """End what L{watch} began. Its last echo also ends the turn that was running."""
        waits = sorted(1000 * each for each in self.bystander.ask("latencies"))
        return {
            **self.readProbes(),
            "p99": waits[len(waits) * 99 // 100],
            "wait": waits[-1],
            **more,
        }


def fillRoom(trial: Trial, **environment: str) -> None:
    trial.serve(*ROOM, **environment)
    trial.load.ask("join", port=trial.port, count=trial.scaled(MEMBERS))
    # The first message opens each member's stream.
    trial.load.ask("say", text="hello\n")
    trial.load.ask("hear", text="hello\n")
    trial.watch()


def paste(trial: Trial) -> Figures:
    fillRoom(trial)
    trial.load.ask("say", text=lines(1500))
    trial.load.ask("hear", text=lines(1500))
    return trial.figures()


def roomDatagrams(trial: Trial) -> Figures:
    fillRoom(trial)
    return trial.figures(delivered=trial.load.ask("sayDatagrams", count=1000, size=40))


def stalledMembers(trial: Trial) -> Figures:
    trial.serve(*ROOM)
    trial.load.ask("join", port=trial.port, count=trial.scaled(STALLED), streamCredit=16384)
    trial.load.ask("join", port=trial.port, count=1)
    trial.watch()
    trial.load.ask("outrun", timeout=120, text=lines(1500))
    return trial.figures()


def redisBurst(trial: Trial) -> Figures:
    path = Path(trial.enter_context(tempfile.TemporaryDirectory()), "redis")
    command = ["redis-server", "--port", "0", "--unixsocket", path, "--save", ""]
    redis = subprocess.Popen(command, cwd=path.parent, stdout=subprocess.DEVNULL)
    trial.enter_context(redis)
    trial.callback(redis.kill)
    waitFor(path.exists, "Redis")
    sender = trial.enter_context(closing(Load("bystander")))
    fillRoom(trial, ROOM_REDIS=f"unix:{path}")
    sender.ask("publish", redis=f"unix:{path}", text=lines(3000))
    trial.load.ask("hear", text=lines(3000))
    return trial.figures()


def flood(trial: Trial, kind: str, carrier: str) -> Figures:
    trial.serve(carrier=carrier)
    trial.load.ask("hold", port=trial.port, carrier=carrier, count=1)
    # A real flood comes from another machine, and cannot take a core from the server or the
    # bystander. This one has hundreds of threads that would.
    lowerPriority(trial.load.pid)
    trial.watch(carrier, interval=0.005)
    before = cpuSeconds(*trial.server.pids)
    echoes = trial.load.ask("flood", kind=kind, seconds=FLOOD_SECONDS)
    cores = (cpuSeconds(*trial.server.pids) - before) / FLOOD_SECONDS
    return trial.figures(echoes=echoes, serverCores=cores)


def addressLimit(carrier: str) -> tuple[object, ...]:
    """Clients on TCP come from 250 loopback addresses, but quinn cannot choose its own."""
    return ("--max-connections-per-address", 20_000) if carrier == "HTTP/3" else ()


def admissions(trial: Trial, command: str, **arguments: object) -> Figures:
    before = cpuSeconds(trial.load.pid)
    tries = trial.load.ask(command, timeout=90, **arguments)
    admitted = [seconds for seconds in tries if seconds is not None]
    return trial.figures(
        clients=len(tries),
        admitted=len(admitted),
        within10=sum(seconds <= 10 for seconds in admitted),
        slowest=1000 * max(admitted, default=0),
        loadCPU=1000 * (cpuSeconds(trial.load.pid) - before),
    )


def storm(trial: Trial, carrier: str) -> Figures:
    trial.serve(*addressLimit(carrier), carrier=carrier)
    trial.watch(carrier)
    return admissions(trial, "storm", port=trial.port, carrier=carrier, count=trial.scaled(CLIENTS))


def stormAfterSighup(trial: Trial, carrier: str) -> Figures:
    # The drain is long enough for both new workers to start before a session is closed.
    trial.serve("--workers", 2, "--drain-timeout", 5, *addressLimit(carrier), carrier=carrier)
    trial.load.ask("hold", port=trial.port, carrier=carrier, count=trial.scaled(CLIENTS))
    os.kill(trial.server.pids[0], signal.SIGHUP)
    waitFor(lambda: trial.server.log.read_text().count(" is serving") == 4, "the new workers")
    # The last old worker needs a moment to stop accepting.
    time.sleep(0.5)
    # So many that the kernel is all but sure to give each worker one.
    trial.watch(carrier, sessions=8, interval=0.05)
    return admissions(trial, "comeBack")


def collector(trial: Trial) -> Figures:
    trial.serve()
    trial.clearProbes()
    trial.load.ask("hold", timeout=180, port=trial.port, carrier="HTTP/2", count=trial.scaled(HELD))
    opening = trial.readProbes()["pause"]
    trial.watch()
    trial.load.ask("churn", timeout=180, count=trial.scaled(REPLACED))
    return trial.figures(openingPause=opening)


ROOMS = {
    "Room of 1,000, a 39 kB paste": paste,
    "Room of 1,000, 40 kB of datagrams": roomDatagrams,
    "Room, closing 600 stalled members": stalledMembers,
    "Room of 1,000, a burst from Redis": redisBurst,
}
FLOODING = {
    f"Flood of {kind}, {carrier}": partial(flood, kind=kind, carrier=carrier)
    for kind in FLOODS
    for carrier in ("HTTP/2", "HTTP/3")
}
STORMS = {
    f"{name}, {carrier}": partial(work, carrier=carrier)
    for name, work in (("Storm", storm), ("Storm after SIGHUP", stormAfterSighup))
    for carrier in CARRIERS
}
COLLECTOR = "Collector"
WORKS = {**ROOMS, **FLOODING, **STORMS, COLLECTOR: collector}
