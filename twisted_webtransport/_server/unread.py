"""
What a server's ended sessions have left unread.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

from .._session.driver import Driver
from ..error import LimitExceeded


class UnreadLimit:
    """
    An application may read on after its session ends, and often does not. Then
    only a full collection would free the bytes, long after a peer had sent more.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._drivers: WeakKeyDictionary[Driver, None] = WeakKeyDictionary()
        self._atMost = 0

    def add(self, driver: Driver) -> None:
        if size := driver.unread():
            self._drivers[driver] = None
            self._atMost += size
        if self._atMost > self._limit:
            self._trim()

    def _trim(self) -> None:
        sizes = {driver: driver.unread() for driver in self._drivers}
        self._atMost = sum(sizes.values())
        error = LimitExceeded("connectionBuffer", "it was left unread after its session ended")
        for driver, size in sizes.items():
            # Going down to half keeps this scan rare.
            if not size or 2 * self._atMost > self._limit:
                self._atMost -= size
                del self._drivers[driver]
                driver.discardUnread(error)
