"""
Starting servers on loopback, and reading what they use from /proc.
"""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.certificates import Issued
from tests.support.processes import ROOT, TWISTD

HERE = Path(__file__).parent
PEERS = {
    "node": ["node", HERE / "peers/node.mjs"],
    "webtransport-py": [
        ROOT / ".venv-webtransport-py/bin/python",
        HERE / "peers/webtransport_py.py",
    ],
    **{
        name: [sys.executable, HERE / "peers/python.py", name]
        for name in ("tls", "autobahn", "web", "aioquic")
    },
}


@dataclass
class Server:
    pid: int
    port: int
    pem: Path
    log: Path


def cpuSeconds(pid: int) -> float:
    """User and system time, of all its threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory(pid: int, which: str = "VmRSS") -> int:
    return 1024 * int(re.search(rf"{which}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


@contextmanager
def serving(name: str, *options: object) -> Iterator[Server]:
    """A peer by its name, or "ours" with these options."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with tempfile.TemporaryDirectory() as folder:
        pem, log, issued = Path(folder, "pem"), Path(folder, "log"), Issued()
        pem.write_bytes(issued.pem + issued.keyPEM())
        ours = [*TWISTD, "-n", "--pidfile=", "webtransport", "-i", "127.0.0.1", "-p", 0, "-c"]
        argv = [*PEERS.get(name, ours), pem, *options]
        with log.open("w") as output:
            process = subprocess.Popen(list(map(str, argv)), stdout=output, stderr=output, cwd=ROOT)
        try:
            while not (found := re.search(r"listening at \S*:(\d+)\D", log.read_text())):
                if process.poll() is not None:
                    raise SystemExit(f"{name} did not start:\n{log.read_text()}")
                time.sleep(0.02)
            yield Server(process.pid, int(found[1]), pem, log)
        finally:
            process.kill()
            process.wait()


def load(server: Server, work: str, **parameters: object) -> dict[str, float]:
    """Run a function of benchmarks.load in a process of its own."""
    arguments = json.dumps({"pid": server.pid, "port": server.port, **parameters})
    argv = [sys.executable, "-m", "benchmarks.load", work, arguments]
    return json.loads(subprocess.run(argv, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)
