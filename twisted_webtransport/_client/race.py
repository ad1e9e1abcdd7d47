"""
Trying several ways to connect, without waiting long for any (RFC 8305).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from twisted.internet import defer
from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure

from .._carrier.outgoing import OutgoingConnection
from .._common.timers import cancelTimers

# Seconds that an attempt has to itself before the next begins.
_HEAD_START = 0.3


def race(
    clock: IReactorTime, attempts: Sequence[Callable[[], Deferred[OutgoingConnection]]]
) -> Deferred[OutgoingConnection]:
    """
    Return the connection of the first attempt to succeed, or else the last one's failure.

    Each attempt begins when the one before has failed or had its head start.
    """
    ahead: Deferred[OutgoingConnection] = maybeDeferred(attempts[0])
    if len(attempts) == 1:
        return ahead
    turn: Deferred[None] = Deferred()
    headStart = clock.callLater(_HEAD_START, turn.callback, None)

    def failed(failure: Failure) -> Failure:
        if headStart.active():
            headStart.reset(0)
        return failure

    def finished(outcome: Any) -> Any:
        cancelTimers(headStart)
        # defer.race gives (index, result), or fails with a group of all the failures.
        if isinstance(outcome, tuple):
            _, connection = outcome
            return connection
        return outcome.value.failures[-1]

    behind = turn.addCallback(lambda _: race(clock, attempts[1:]))
    return defer.race([ahead.addErrback(failed), behind]).addBoth(finished)
