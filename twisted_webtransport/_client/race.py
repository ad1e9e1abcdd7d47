"""
Trying several ways to connect, without waiting long for any (RFC 8305).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.python.failure import Failure

from .._common.outgoing import OutgoingConnection
from .._common.timers import cancelTimers

_HEAD_START = 0.3


def race(
    clock: IReactorTime, attempts: Sequence[Callable[[], Deferred[OutgoingConnection]]]
) -> Deferred[OutgoingConnection]:
    """
    Each begins when the one before has failed or had its head start. The first
    to succeed wins; if none does, the result is the failure of the last.
    """
    running: list[Deferred[None]] = []
    failures: dict[int, Failure] = {}
    timers: list[IDelayedCall] = []
    over = False

    def stop(_: object = None) -> None:
        nonlocal over
        over = True
        cancelTimers(*timers)
        for each in list(running):
            each.cancel()

    def begin(index: int) -> None:
        if index == len(running) < len(attempts):
            timers.append(clock.callLater(_HEAD_START, begin, index + 1))
            attempt: Deferred[OutgoingConnection] = maybeDeferred(attempts[index])
            running.append(attempt)  # type: ignore[arg-type]
            attempt.addCallbacks(won, lost, errbackArgs=(index,))

    def won(connection: OutgoingConnection) -> None:
        if over:
            connection.closeIfUnused()
        else:
            stop()
            result.callback(connection)

    def lost(failure: Failure, index: int) -> None:
        failures[index] = failure
        if over:
            return
        if len(failures) < len(attempts):
            begin(len(running))
        else:
            stop()
            result.errback(failures[len(attempts) - 1])

    result: Deferred[OutgoingConnection] = Deferred(stop)
    begin(0)
    return result
