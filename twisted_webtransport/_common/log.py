"""
The package's logger, and a rate limit for the events that a peer can cause at will.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger, LogLevel
from twisted.python.failure import Failure

from ..error import SessionAborted
from .tokenbucket import TokenBucket

log = Logger(namespace="twisted_webtransport")


def internalError(where: str) -> SessionAborted:
    """Log the current exception, and give the reason for the sessions that it ends."""
    log.failure("{where} failed", failure := Failure(), where=where)
    return SessionAborted(f"an internal error: {type(failure.value).__name__}")


class RateLimitedLog:
    """
    Logs a burst of ten events for each kind and label, and then about one a second.

    The next line that is logged says how many were skipped. Each kind and label is remembered
    for good, so neither may be a peer's own text.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._buckets: dict[object, TokenBucket] = defaultdict(lambda: TokenBucket(10, 10.0))
        self._skipped: Counter[object] = Counter()

    def emit(self, level: Any, kind: str, label: str, format: str, **fields: object) -> None:
        key = (kind, label)
        if not self._buckets[key].spend(self._clock.seconds()):
            self._skipped[key] += 1
            return
        if skipped := self._skipped.pop(key, 0):
            format += " ({skipped} more like this were not logged)"
        log.emit(level, format, kind=kind, skipped=skipped, **fields)

    def warn(self, kind: str, what: str, why: object) -> None:
        self.emit(LogLevel.warn, kind, "", "{what}: {why}", what=what, why=str(why))
