"""
What a session's streams share: its account, its byte counts and its back-pressure.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .._carrier.budget import Account
from .._carrier.interface import StreamCarrier
from .._carrier.limits import Limits
from .._common.timers import cancelTimers
from ..error import LimitExceeded, SessionAborted
from .lifecycle import Lifecycle


class SessionFlow:
    """
    A peer that asks and never reads makes the answers pile up. Once the budget
    is full, the writers of a session with over C{allowance} unsent wait until
    all is sent, and a server is given no more of that session's input.

    @param resumeWriters: Called, from the reactor, when that is over.
    @param abort: For a client, which reads on, or each end could wait for the other.
    """

    def __init__(
        self,
        clock: IReactorTime,
        limits: Limits,
        lifecycle: Lifecycle,
        account: Account,
        resumeWriters: Callable[[], None],
        abort: Callable[[SessionAborted], None] | None,
    ) -> None:
        self.clock = clock
        self.limits = limits
        self.lifecycle = lifecycle
        self.account = account
        self.allowance = 4 * limits.writeBuffer
        self.bytesSent = self.bytesReceived = 0
        self._resumeWriters = resumeWriters
        self._abort = abort
        self._retries: dict[Callable[[], None], None] = {}
        self._withheld: list[tuple[StreamCarrier, int]] | None = None
        self._call: IDelayedCall | None = None

    def sent(self, size: int) -> None:
        self.bytesSent += size

    def received(self, size: int) -> None:
        self.bytesReceived += size

    def grant(self, stream: StreamCarrier, size: int) -> None:
        if self._withheld is not None:
            self._withheld.append((stream, size))
        elif self.lifecycle.reason is None or self.lifecycle.endReason is None:
            stream.consumed(size)

    def withholdCredit(self, withhold: bool) -> None:
        """For the testing kit."""
        withheld, self._withheld = self._withheld, [] if withhold else None
        for stream, size in withheld or ():
            self.grant(stream, size)

    def checkReplies(self) -> None:
        """Only this bounds what a client's protocols answer."""
        if self._abort is not None and self.account.unsent > self.limits.connectionBuffer:
            self._abort(LimitExceeded("connectionBuffer", "the server does not read our replies"))

    def holdsOutput(self) -> bool:
        account = self.account
        if account.unsent <= self.allowance or account.budget.spare >= 0:
            return False
        account.budget.whenFreed(self._checkSoon)
        return self.lifecycle.endReason is None

    def holdsInput(self, retry: Callable[[], None]) -> bool:
        """If so, C{retry} is called when that is over."""
        if self.account.unsent <= self.allowance or self._abort or not self.holdsOutput():
            return False
        self._retries[retry] = None
        return True

    def _checkSoon(self) -> None:
        if self._call is None and self.lifecycle.endReason is None:
            self._call = self.clock.callLater(0, self._check)

    def _check(self) -> None:
        self._call = None
        if not self.holdsOutput():
            self._resumeWriters()
            self._retry()

    def _retry(self) -> None:
        retries, self._retries = self._retries, {}
        for retry in retries:
            retry()

    def end(self) -> None:
        """What arrived in time is the application's, even if it was held back."""
        cancelTimers(self._call)
        self._retry()
        self.account.close()
