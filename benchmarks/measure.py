"""
How one row is measured.
"""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from .meter import Figures, Meter
from .processes import CERTIFICATE, HERE, ROOT, Load, Server, cpuSeconds, serving
from .rows import Row

WARM_UP, SECONDS = 0.3, 1.0


class Bench(ExitStack):
    """
    Each row gets a new server and load, except for Node and Chromium. Their
    compilers are slow to warm, so they are kept until this is closed.
    """

    def __init__(self, baseline: Path | None) -> None:
        super().__init__()
        self._baseline = baseline
        self._node: Server | None = None
        self._loads: dict[str, Load] = {}

    def measure(self, row: Row, warmUp: float = WARM_UP) -> Figures:
        arguments = {"warmUp": warmUp, "seconds": SECONDS, **row.arguments}
        with ExitStack() as stack:
            # First, so that it starts up while the server does.
            load = None if row.load == "h2load" else self._load(row.load, stack)
            server = stack.enter_context(_behind(row.simulator, self._server(row, stack)))
            if load is None:
                figures = _h2load(server)
            elif row.load == "ours":
                figures = load.ask(timeout=180, pids=server.pids, port=server.port, **arguments)
            else:
                figures = _echo(load, server, **arguments)
        return {k: v * row.scale if k.startswith("per") else v for k, v in figures.items()}

    def _load(self, name: str, stack: ExitStack) -> Load:
        if name not in ("node", "chromium"):
            return stack.enter_context(closing(Load(name)))
        if name not in self._loads:
            self._loads[name] = self.enter_context(closing(Load(name)))
            if name == "chromium":
                self._loads[name].ask("launch")
        # After a failure, the next row gets a new one.
        stack.push(lambda failure, *_: self._loads.pop(name).close() if failure else None)
        return self._loads[name]

    def _server(self, row: Row, stack: ExitStack) -> Server:
        if row.server == "node":
            self._node = self._node or self.enter_context(serving("node"))
            return self._node
        checkout = self._baseline if row.server == "baseline" else ROOT
        return stack.enter_context(serving(row.server, *row.options, checkout=checkout))


@contextmanager
def _behind(simulator: tuple[object, ...], server: Server) -> Iterator[Server]:
    if not simulator:
        yield server
        return
    script, *arguments = simulator
    command = [sys.executable, HERE / "simulators" / script, *map(str, (server.port, *arguments))]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            yield replace(server, port=int(process.stdout.readline()))
        finally:
            process.kill()


def _echo(load: Load, server: Server, warmUp: float, seconds: float, **how: object) -> Figures:
    """By another's client, which reports only each message's latency."""
    load.ask("start", port=server.port, hash=CERTIFICATE.hash.hex(), **how)
    load.ask("run", seconds=warmUp)
    meter, before = Meter(server.pids), cpuSeconds(load.pid)
    meter.latencies += load.ask("run", seconds=seconds)
    figures = meter.report(len(meter.latencies))
    if server.pids[1:]:  # Workers can gain only the cores that the load leaves.
        figures["loadCores"] = (cpuSeconds(load.pid) - before) / (time.perf_counter() - meter.began)
    load.ask("stop")
    return figures


def _h2load(server: Server) -> Figures:
    for requests in (500, 1500):  # The first is the warm-up.
        with tempfile.NamedTemporaryFile("r") as log:
            url = f"https://127.0.0.1:{server.port}/"
            command = ["h2load", "-n", str(requests), "-m", "30", url, "--log-file", log.name]
            meter = Meter(server.pids)
            output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
            meter.latencies += [int(line.split()[2]) / 1e6 for line in log]
    assert re.search(rf"protocol: h2\b.* {requests} 2xx.*\({64 * requests}\) data", output, re.S)
    return meter.report(requests)
