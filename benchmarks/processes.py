"""
Starting servers and loads on loopback, and reading what they use.
"""

import json
import os
import re
import resource
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tests.support.certificates import Issued
from tests.support.processes import ROOT, TWISTD

HERE = Path(__file__).parent
CERTIFICATE = Issued()
PEERS = {
    "node": ["node", HERE / "peers/node.mjs"],
    "webtransport-py": [
        ROOT / ".venv-webtransport-py/bin/python",
        HERE / "peers/webtransport_py.py",
    ],
    "quinn": [ROOT / ".venv-http3-peers/bin/python", HERE / "peers/quinn.py"],
    **{
        name: [sys.executable, HERE / "peers/python.py", name]
        for name in ("tls", "autobahn", "autobahn-broadcast", "web", "aioquic")
    },
}
LOADS = {
    "node": ["node", HERE / "loads/node.mjs"],
    "quinn": [ROOT / ".venv-http3-peers/bin/python", HERE / "loads/quinn.py"],
    **{x: [sys.executable, "-m", f"benchmarks.loads.{x}"] for x in ("ours", "chromium", "crowd")},
    "http3": [ROOT / ".venv-http3-peers/bin/python", "-m", "benchmarks.fairness.http3"],
    **{x: [sys.executable, "-m", f"benchmarks.fairness.{x}"] for x in ("tcp", "bystander")},
}


class Failed(Exception):
    """A server or a load did not do its part."""


def _status(pid: int | str) -> list[str]:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def children(pid: int) -> list[int]:
    found = []
    for each in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(FileNotFoundError, ProcessLookupError):
            if int(_status(each)[1]) == pid:
                found.append(int(each))
    return found


def cpuSeconds(*pids: int) -> float:
    """User and system time, of all their threads."""
    # This is the ID that clock_getcpuclockid(3) gives on Linux. /proc counts in steps of
    # 10 ms, which is too coarse for a server that is mostly idle.
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def lowerPriority(pid: int) -> None:
    """Have a process give way to all others. Linux keeps a priority for each thread."""
    for thread in os.listdir(f"/proc/{pid}/task"):
        with suppress(ProcessLookupError):
            os.setpriority(os.PRIO_PROCESS, int(thread), 19)


def memory(*pids: int, which: str = "VmRSS") -> int:
    texts = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return 1024 * sum(int(re.search(rf"{which}:\s+(\d+)", text)[1]) for text in texts)


@dataclass
class Server:
    """@ivar pids: Its own, and then those of any workers."""

    pids: list[int]
    port: int
    pem: Path
    log: Path


@contextmanager
def serving(
    name: str, *options: object, checkout: Path = ROOT, environment: dict[str, str] | None = None
) -> Iterator[Server]:
    """A peer by its name, or else the server in that checkout with these options."""
    workers = int(options[options.index("--workers") + 1]) if "--workers" in options else 0
    with tempfile.TemporaryDirectory() as folder:
        pem, log = Path(folder, "pem"), Path(folder, "log")
        pem.write_bytes(CERTIFICATE.pem + CERTIFICATE.keyPEM())
        ours = [*TWISTD, "-n", "--pidfile=", "webtransport", "-i", "127.0.0.1", "-p", 0, "-c"]
        with log.open("w") as output:
            argv = [*PEERS.get(name, ours), pem, *options]
            process = _spawn(argv, checkout, environment, stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + 30
            while True:
                found = re.search(r"listening at \S*:(\d+)\D", text := log.read_text())
                if found and text.count(" is serving") >= workers:
                    break
                if process.poll() is not None or time.monotonic() > deadline:
                    raise Failed(f"{name} did not start:\n{log.read_text()[-500:]}")
                time.sleep(0.02)
            yield Server([process.pid, *children(process.pid)], int(found[1]), pem, log)
        finally:
            _kill(process)


def _spawn(
    argv: list[Any], checkout: Path, extra: dict[str, str] | None = None, **pipes: Any
) -> subprocess.Popen[bytes]:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    environment = {**os.environ, **(extra or {})}
    paths = [str(checkout), environment.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    return subprocess.Popen(list(map(str, argv)), cwd=checkout, env=environment, **pipes)


def _kill(process: subprocess.Popen[bytes]) -> None:
    workers = children(process.pid) if process.poll() is None else []
    process.kill()
    process.wait()
    for pid in workers:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


class Load:
    """
    A client in a process of its own. It answers each command with one line of
    JSON, and exits if a check fails or its input ends.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._process = _spawn(LOADS[name], ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.pid = self._process.pid

    def send(self, command: str, **arguments: object) -> None:
        os.write(self._process.stdin.fileno(), json.dumps([command, arguments]).encode() + b"\n")

    def answer(self, timeout: float = 60) -> Any:
        if not select.select([self._process.stdout], [], [], timeout)[0]:
            raise Failed(f"the load {self._name!r} gave no answer in {timeout} s")
        if not (line := self._process.stdout.readline()):
            raise Failed(f"the load {self._name!r} failed")
        return json.loads(line)

    def ask(self, command: str, timeout: float = 60, **arguments: object) -> Any:
        self.send(command, **arguments)
        return self.answer(timeout)

    def close(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.communicate(timeout=10)
        _kill(self._process)
