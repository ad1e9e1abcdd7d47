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
    @ivar reason: Why it is closing or has ended; C{None} while it is open.
    @ivar released: Fires after the end, with whether our data was delivered.
    """

    def __init__(self) -> None:
        self.state = SessionState.OPEN
        self.reason: SessionEnded | None = None
        self.draining: Once[None] = Once()
        self.closed: Once[CloseInfo] = Once()
        self.released: Once[None] = Once(OptionalDeferred)

    @property
    def endReason(self) -> SessionEnded | None:
        return self.reason if self.state is SessionState.ENDED else None

    def advance(self, state: SessionState, reason: SessionEnded) -> bool:
        """Move to C{state}, unless it is there or beyond already."""
        if moved := state > self.state:
            self.state, self.reason = state, reason
        return moved
