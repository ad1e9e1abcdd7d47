"""
A client's request for a session, whose failure is reported once its link has settled.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.defer import Deferred

from .._carrier.headers import TOO_LARGE
from .._carrier.outgoing import Answer
from .._common.cycles import forgetFrames
from .._common.deferreds import settle
from ..error import SessionRefused
from .link import Link


class PendingRequest:
    """@param giveUp: Called if the caller cancels C{result}."""

    def __init__(self, link: Link, giveUp: Callable[[], None]) -> None:
        self._link = link
        self.result: Deferred[Answer] = Deferred(lambda _: giveUp())

    def fail(self, error: Exception) -> None:
        forgetFrames(error)
        result = self.result
        self._link.whenSettled(lambda: None if result.called else settle(result, error))


def refuseTooLarge(link: Link, why: str) -> Deferred[Answer]:
    """Fail a request that was never sent, as its server would have."""
    error = SessionRefused(TOO_LARGE)
    error.args = (f"{error}: {why}",)
    pending = PendingRequest(link, lambda: None)
    # By the next turn the pool has closed this connection, if nobody else wants it.
    link.clock.callLater(0, pending.fail, error)
    return pending.result
