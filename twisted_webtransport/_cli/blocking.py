"""
Standard input and output, which may be files that a reactor cannot watch.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from threading import Thread
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThreadPool
from twisted.python.threadpool import ThreadPool


class _DaemonPool(ThreadPool):
    """A pool of daemon threads, so that a read which never returns cannot delay exit."""

    threadFactory = staticmethod(partial(Thread, daemon=True))  # type: ignore[assignment]


class Descriptor:
    """Reads or writes a file descriptor in one thread of its own, so calls keep their order."""

    def __init__(self, reactor: Any, fileno: int) -> None:
        self._fileno = fileno
        pool = _DaemonPool(1, 1)
        pool.start()
        self._inThread: Callable[..., Deferred[Any]] = partial(deferToThreadPool, reactor, pool)

    def read(self) -> Deferred[bytes]:
        return self._inThread(os.read, self._fileno, 1 << 18)

    def write(self, data: bytes) -> Deferred[None]:
        return self._inThread(self._writeAll, memoryview(data))

    def _writeAll(self, rest: memoryview) -> None:
        while rest:
            rest = rest[os.write(self._fileno, rest) :]
