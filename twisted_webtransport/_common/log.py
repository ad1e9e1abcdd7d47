"""
Warnings about a server behind us, which every client could set off.
"""

from __future__ import annotations

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from .tokenbucket import TokenBucket

_log = Logger(namespace="twisted_webtransport")


class Complaints:
    """Logs about one a second, after a burst."""

    def __init__(self, clock: IReactorTime, kind: str) -> None:
        self._clock = clock
        self._kind = kind
        self._allowance = TokenBucket(10, 10.0)

    def log(self, what: str, why: object) -> None:
        if self._allowance.spend(self._clock.seconds()):
            _log.warn("{what}: {why}", kind=self._kind, what=what, why=str(why))
