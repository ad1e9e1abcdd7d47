"""
Back-pressure for a session whose unsent data has filled the connection's budget.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .._common.budget import Account
from .._common.timers import cancelTimers


class Throttle:
    """
    A peer that asks and never reads makes the answers pile up. Once the budget
    is full, the writers of a session with over C{allowance} unsent wait until
    all is sent, and a server is given no more of that session's input.

    A client reads on, or the two ends could each wait for the other.

    @param resume: Called, from the reactor, when writers need wait no more.
    """

    __slots__ = ("_account", "_allowance", "_call", "_clock", "_resume", "_retries", "_server")

    def __init__(
        self,
        clock: IReactorTime,
        account: Account,
        allowance: int,
        server: bool,
        resume: Callable[[], None],
    ) -> None:
        self._clock = clock
        self._account = account
        self._allowance = allowance
        self._server = server
        self._resume: Callable[[], None] | None = resume
        self._retries: dict[Callable[[], None], None] = {}
        self._call: IDelayedCall | None = None

    def holdsOutput(self) -> bool:
        account = self._account
        if account.unsent <= self._allowance or account.budget.spare >= 0 or self._resume is None:
            return False
        account.budget.whenFreed(self._checkSoon)
        return True

    def holdsInput(self, retry: Callable[[], None]) -> bool:
        """If so, C{retry} is called when that is over."""
        if not (self._server and self._account.unsent > self._allowance and self.holdsOutput()):
            return False
        self._retries[retry] = None
        return True

    def _checkSoon(self) -> None:
        if self._call is None and self._resume is not None:
            self._call = self._clock.callLater(0, self._check)

    def _check(self) -> None:
        self._call = None
        if self._resume is not None and not self.holdsOutput():
            self._resume()
            self._retry()

    def _retry(self) -> None:
        retries, self._retries = self._retries, {}
        for retry in retries:
            retry()

    def stop(self) -> None:
        """The session has ended, and what arrived in time is the application's."""
        self._resume = None
        cancelTimers(self._call)
        self._retry()
