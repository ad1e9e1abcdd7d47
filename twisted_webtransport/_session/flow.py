"""
What a session's streams share: its account, its byte counts and its back-pressure.

Credit bounds what a peer sends, but not what we answer. A peer that keeps asking and never
reads makes the replies pile up. Pausing input at both ends would not do, because each could
then wait for the other to read. So only a server pauses its input. A client reads on, and
aborts if its replies outgrow C{Limits.connectionBuffer}.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .._carrier.budget import Account
from .._carrier.interface import StreamCarrier
from .._carrier.limits import Limits
from .._common.cycles import doNothing
from .._common.timers import cancelTimers
from ..error import LimitExceeded, SessionAborted
from .lifecycle import Lifecycle


class SessionFlow:
    """
    Passes the readers' credit to the carrier, and holds back a session whose output piles
    up.

    The hold applies while the connection is over its budget and this session has more than
    C{unsentAllowance} bytes unsent. A writer then waits until its outbox is empty, and a
    server's application gets no more stream data or new streams from this session.

    @param resumeWriters: Called from the reactor when the hold is over.
    @param abort: Aborts the session. Given on a client, and C{None} on a server.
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
        self.unsentAllowance = 4 * limits.writeBuffer
        self.bytesSent = self.bytesReceived = 0
        self._resumeWriters = resumeWriters
        self._abort = abort
        # Deliveries of input to try again when the hold is over.
        self._retries: dict[Callable[[], None], None] = {}
        # Credit that the testing kit keeps back, or None when credit flows as usual.
        self._withheld: list[tuple[StreamCarrier, int]] | None = None
        self._call: IDelayedCall | None = None

    def grant(self, stream: StreamCarrier, size: int) -> None:
        """Tell the carrier that C{size} bytes were read, so that it can renew the peer's credit."""
        if self._withheld is not None:
            self._withheld.append((stream, size))
        # An ended session grants nothing. Test reason first, because endReason is a slow property.
        elif self.lifecycle.reason is None or self.lifecycle.endReason is None:
            stream.consumed(size)

    def withholdCredit(self, withhold: bool) -> None:
        """Start keeping credit back, or stop and grant it. The testing kit stalls peers so."""
        withheld = self._withheld
        self._withheld = [] if withhold else None
        for stream, size in withheld or ():
            self.grant(stream, size)

    def checkReplies(self) -> None:
        """Abort a client whose unsent replies have outgrown C{Limits.connectionBuffer}."""
        if self._abort is not None and self.account.unsent > self.limits.connectionBuffer:
            self._abort(LimitExceeded("connectionBuffer", "the server does not read our replies"))

    def holdsOutput(self) -> bool:
        """Whether the hold applies. If so, it is checked again when memory is freed."""
        account = self.account
        if account.unsent <= self.unsentAllowance or account.budget.spare >= 0:
            return False
        account.budget.whenFreed(self._checkSoon)
        return self.lifecycle.endReason is None

    def holdsInput(self, retry: Callable[[], None]) -> bool:
        """Whether input must wait. If so, C{retry} is called when the hold is over."""
        if self.account.unsent <= self.unsentAllowance:
            return False
        isClient = self._abort is not None
        if isClient or not self.holdsOutput():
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
        """Deliver the input that was held back, and return the session's memory to the budget."""
        cancelTimers(self._call)
        self._retry()
        self.account.close()
        self._resumeWriters = doNothing
        if self._abort is not None:
            self._abort = doNothing
