"""
Standard input and output, which may be files that a reactor cannot watch.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Any

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure


class Descriptor:
    """Its thread is a daemon, so that a read which never returns cannot delay exit."""

    def __init__(self, reactor: Any, fileno: int) -> None:
        self._reactor = reactor
        self._fileno = fileno
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Deferred[Any]]] = SimpleQueue()
        Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        while True:
            job, result = self._jobs.get()
            try:
                outcome = job()
            except OSError as error:
                outcome = Failure(error)
            self._reactor.callFromThread(result.callback, outcome)

    def _submit(self, job: Callable[[], Any]) -> Deferred[Any]:
        result: Deferred[Any] = Deferred()
        self._jobs.put((job, result))
        return result

    def read(self) -> Deferred[bytes]:
        return self._submit(lambda: os.read(self._fileno, 1 << 18))

    def write(self, data: bytes) -> Deferred[None]:
        def writeAll() -> None:
            rest = memoryview(data)
            while rest:
                rest = rest[os.write(self._fileno, rest) :]

        return self._submit(writeAll)
