"""
A session's state, and those who wait for it to change.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum, auto

from .._common.deferreds import Once, OptionalDeferred
from ..error import SessionEnded


@dataclass(frozen=True)
class CloseInfo:
    """How a session was closed, when it was closed on purpose."""

    code: int
    reason: str
    byPeer: bool


class SessionState(IntEnum):
    """A session only moves down this list."""

    OPEN = auto()
    # What was written before the close is on its way, and input still arrives.
    CLOSING = auto()
    ENDED = auto()


class Lifecycle:
    """
    The state of one session, shared by its driver, streams and tasks.

    @ivar reason: Why the session is closing or has ended; C{None} while it is open.
    @ivar draining: Fires when the session is asked to finish soon, or fails at the end.
    @ivar closed: Fires at the end, or fails if the session was aborted.
    @ivar released: Fires when the carrier is done with the session, or fails if our data or
        our close may not have been delivered.
    """

    def __init__(self) -> None:
        self.state = SessionState.OPEN
        self.reason: SessionEnded | None = None
        self.draining: Once[None] = Once()
        self.closed: Once[CloseInfo] = Once()
        self.released: Once[None] = Once(OptionalDeferred)

    @property
    def endReason(self) -> SessionEnded | None:
        """As C{reason}, but still C{None} while the session is only closing."""
        return self.reason if self.state is SessionState.ENDED else None

    def advance(self, state: SessionState, reason: SessionEnded) -> bool:
        """Move to C{state}, or return C{False} if the session is there or beyond already."""
        if state <= self.state:
            return False
        self.state = state
        self.reason = reason
        return True
