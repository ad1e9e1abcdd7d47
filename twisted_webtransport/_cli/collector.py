"""
Deciding when Python's garbage collector makes a full collection, in a process that is ours.

A full collection visits every open connection, and nothing else runs meanwhile. Python makes one
whenever enough objects have lived for a while, even if they have been freed since. So ordinary
coming and going causes one after another, though they find nothing: ended connections leave no
cycles.

An application may make cycles of its own, so full collections cannot just be turned off. Here
they wait until memory has grown by more than new sessions explain.

Python collects young objects when more have been made than freed. While connections come and go at
the same rate that does not happen, so thousands of them pile up for one long pause. Here young
objects are also collected every second.

Only C{twistd webtransport} uses this: the library leaves its host's collector alone.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Sized

from twisted.application.service import Service
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .._common.timers import cancelTimers

# Python's own threshold for the oldest generation, and one that is never reached.
_USUAL = 10
_NEVER = 2**31 - 1
# The older of the two young generations. Collecting it collects both.
_YOUNG = 1
_CHECK_SECONDS = 1.0
# A full collection is made when the allocated blocks are this many times those expected.
_MOST_GROWTH = 1.5


def _allocatedBlocks() -> int:
    """How many blocks of memory Python's objects take, or 0 if this interpreter cannot tell."""
    return int(getattr(sys, "getallocatedblocks", int)())


class FullCollections(Service):
    """
    While it runs, this makes the full collections in Python's place.

    It does nothing if the application has set its own threshold for them, or has turned the
    collector off.

    @param sessions: The server's open sessions.
    """

    def __init__(self, clock: IReactorTime, sessions: Sized) -> None:
        self._clock = clock
        self._sessions = sessions
        self._timer: IDelayedCall | None = None
        # The most sessions since the last full collection, and the blocks that those account for.
        self._mostSessions = self._expectedBlocks = 0

    def startService(self) -> None:
        super().startService()  # type: ignore[no-untyped-call]
        if _allocatedBlocks() and _replaceThreshold(_USUAL, _NEVER):
            self._expectWhatIsHere()
            self._timer = self._clock.callLater(_CHECK_SECONDS, self._check)

    def stopService(self) -> None:
        super().stopService()  # type: ignore[no-untyped-call]
        cancelTimers(self._timer)
        _replaceThreshold(_NEVER, _USUAL)

    def _expectWhatIsHere(self) -> None:
        self._mostSessions = max(1, len(self._sessions))
        self._expectedBlocks = _allocatedBlocks()

    def _check(self) -> None:
        self._timer = self._clock.callLater(_CHECK_SECONDS, self._check)
        blocks, sessions = _allocatedBlocks(), len(self._sessions)
        if sessions > self._mostSessions:
            # More sessions explain more memory, but no more than in proportion.
            explained = self._expectedBlocks * sessions // self._mostSessions
            self._expectedBlocks = max(self._expectedBlocks, min(blocks, explained))
            self._mostSessions = sessions
        if not gc.isenabled():
            return
        if blocks > _MOST_GROWTH * self._expectedBlocks:
            gc.collect()
            self._expectWhatIsHere()
        else:
            gc.collect(_YOUNG)


def _replaceThreshold(old: int, new: int) -> bool:
    """Set the oldest generation's threshold to C{new}, if it is C{old}. Say whether it was."""
    young, middle, oldest = gc.get_threshold()
    if oldest == old:
        gc.set_threshold(young, middle, new)
    return oldest == old
