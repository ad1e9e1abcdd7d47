"""
Sharing the peer's limit on concurrent HTTP/2 streams between sessions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from .._common.cycles import weakly
from .._link.tcp import Sender
from ..error import SessionAborted

if TYPE_CHECKING:
    from .connection import Connection

# Called when it is a session's turn to open a stream.
Opener = Callable[[], None]


class ConcurrencyLimit(Sender):
    """
    Hands out the slots that the peer's MAX_CONCURRENT_STREAMS allows, one for each stream.

    Sessions that wait get one slot each, in turn, so a busy one cannot starve the rest.
    This is a L{Sender} only so that they are called from the connection's flush, and not
    while another stream is being removed.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._waiting: dict[Opener, None] = {}
        # The opener that is being called, which may go ahead of those still waiting.
        self._turn: Opener | None = None

    @property
    def _hasFreeSlot(self) -> bool:
        connection = self._connection
        return connection.ownStreams < connection.engine.remote_settings.max_concurrent_streams

    def take(self, opener: Opener) -> bool:
        """Return whether C{opener} may open a stream now. If not, call it when its turn comes."""
        if self._hasFreeSlot and (not self._waiting or self._turn == opener):
            self._turn = None
            return True
        self._waiting[opener] = None
        self.changed()
        return False

    def leave(self, opener: Opener) -> None:
        self._waiting.pop(opener, None)

    def changed(self) -> None:
        """Schedule the next turn, if a session is waiting and a slot has come free."""
        if self._waiting and self._hasFreeSlot:
            self._connection.wake(self)

    def breakCycles(self) -> None:
        self._connection = weakly(self._connection)

    def lost(self, error: SessionAborted) -> None:
        self._connection.abort(error)

    def pump(self, room: int) -> None:
        if self._waiting and self._hasFreeSlot:
            self._turn = opener = next(iter(self._waiting))
            del self._waiting[opener]
            opener()
            self._turn = None
            self.changed()
