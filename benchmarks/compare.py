"""
Compare this server's cost with another checkout's: scripts/benchmark compare DIR

A shared machine's speed can change by a third from one second to the next, which hides a small
difference between two runs. So here both servers run one row at the same time, each with its own
load, and take short turns at being stopped. Whatever slows the machine then slows them alike.
"""

import os
import re
import signal
import time
from argparse import ArgumentParser
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from threading import Event

from . import report
from .measure import Bench
from .processes import ROOT, Server
from .rows import ROWS, Row

TURN_SECONDS = 0.12
# By the wall clock, so each server runs for half as long.
WARM_UP, SECONDS = 1.0, 4.0
# "Small beside bulk" cannot be compared in turns: the same code on both sides gives about 0.75.
WORKS = (
    "Bulk echo",
    "Round trips",
    "Datagrams",
    "Short streams",
    "Broadcast to 1,000",
    "100 streams",
    "New sessions, HTTP/2",
    "New sessions, HTTP/3",
    "New sessions, WebSocket",
    "HTTP/3 round trips",
    "Page's round trips, HTTP/3",
    "Page's round trips, WebSocket",
    "Page's bulk echo, WebSocket",
)


class Contender(Bench):
    """Measures one checkout's server, which can be stopped and continued meanwhile."""

    def __init__(self, checkout: Path) -> None:
        super().__init__(checkout)
        self.started = Event()
        self._pid = 0

    def _server(self, row: Row, stack: ExitStack) -> Server:
        server = super()._server(row, stack)
        self._pid = server.pids[0]
        self.started.set()
        return server

    def run(self, row: Row) -> float:
        arguments = {**row.arguments, "warmUp": WARM_UP, "seconds": SECONDS}
        try:
            with self:
                return self.measure(replace(row, server="baseline", arguments=arguments))["perCPU"]
        finally:
            self._pid = 0
            self.started.set()

    def send(self, number: signal.Signals) -> None:
        with suppress(ProcessLookupError):
            if pid := self._pid:
                os.kill(pid, number)


def ratio(row: Row, other: Path) -> float:
    """Our work for each CPU second, over the other checkout's."""
    contenders = Contender(ROOT), Contender(other)
    with ThreadPoolExecutor() as threads:
        ours, theirs = (threads.submit(each.run, row) for each in contenders)
        for each in contenders:
            each.started.wait()
        for stopped in cycle(contenders):
            if ours.done() and theirs.done():
                break
            stopped.send(signal.SIGSTOP)
            try:
                time.sleep(TURN_SECONDS)
            finally:
                stopped.send(signal.SIGCONT)
    return ours.result() / theirs.result()


def main() -> None:
    parser = ArgumentParser(prog="scripts/benchmark compare", description=__doc__)
    parser.add_argument("checkout", type=Path, help="another checkout of this project")
    parser.add_argument("--rounds", type=int, default=3)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", default="", help="a pattern for the names of works")
    choice.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    other = options.checkout.resolve()
    if not (other / "twisted_webtransport").is_dir():
        parser.error(f"{other} is not a checkout of this project")

    table = [("Work", "Median", "Range", "Rounds")]
    for row in ROWS:
        if row.server == "ours" and row.work in WORKS and re.search(options.only, row.work):
            ratios = [ratio(row, other) for _ in range(options.rounds)]
            table.append((row.work, *report.spread(ratios)))
            print(*table[-1], sep="\t", flush=True)
    if options.write:
        report.replaceOnPage("compare", report.table(*table))


if __name__ == "__main__":
    main()
