"""
Records the longest turn of the reactor and the longest pause of the collector, in CPU time.

The server imports this for its route, from outside any checkout's packages, so that it
also measures the baseline. Each process keeps its figures in a mapped file of its own.
The benchmark reads and clears them there, which costs the server nothing, and the figures
of a worker outlive it.
"""

import gc
import mmap
import os
import time
from pathlib import Path

from twisted.internet import reactor

from twisted_webtransport import EchoSession

__all__ = ["EchoSession"]

# The file holds three doubles, in this order.
LONGEST_TURN, LONGEST_PAUSE, FULL_COLLECTIONS = range(3)


def mapFigures() -> memoryview:
    path = Path(os.environ["PROBE_FOLDER"], str(os.getpid()))
    path.write_bytes(bytes(3 * 8))
    with path.open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("d")


def timeTurns() -> None:
    """A turn runs from one poll of the sockets to the next, so it includes the timers."""
    poll, began = reactor.doIteration, None

    def timedPoll(timeout: float | None) -> None:
        nonlocal began
        now = time.thread_time()
        if began is not None:
            figures[LONGEST_TURN] = max(figures[LONGEST_TURN], now - began)
        began = now
        poll(timeout)

    reactor.doIteration = timedPoll


def timeCollections() -> None:
    began = 0.0

    def note(phase: str, details: dict[str, int]) -> None:
        nonlocal began
        if phase == "start":
            began = time.thread_time()
        else:
            figures[LONGEST_PAUSE] = max(figures[LONGEST_PAUSE], time.thread_time() - began)
            figures[FULL_COLLECTIONS] += details["generation"] == 2

    gc.callbacks.append(note)


figures = mapFigures()
timeTurns()
timeCollections()
