"""
What a server's ended sessions have left unread.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

from .._session.driver import Driver
from ..error import LimitExceeded


class UnreadLimit:
    """
    Bounds the bytes that ended sessions hold unread, by discarding those of the oldest.

    An application may go on reading after its session ends, so the bytes are kept. If it
    keeps the session, or has it in a reference cycle, they stay a long time. A peer that opens
    session after session could fill memory meanwhile.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._drivers: WeakKeyDictionary[Driver, None] = WeakKeyDictionary()
        # The true total may be less: we are not told when bytes are read or collected.
        self._upperBound = 0

    def add(self, driver: Driver) -> None:
        if size := driver.unread():
            self._drivers[driver] = None
            self._upperBound += size
        if self._upperBound > self._limit:
            self._trim()

    def _trim(self) -> None:
        sizes = {driver: driver.unread() for driver in self._drivers}
        self._upperBound = sum(sizes.values())
        error = LimitExceeded("connectionBuffer", "it was left unread after its session ended")
        for driver, size in sizes.items():
            # Going down to half keeps this scan rare.
            if not size or 2 * self._upperBound > self._limit:
                self._upperBound -= size
                del self._drivers[driver]
                driver.discardUnread(error)
