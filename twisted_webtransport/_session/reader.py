"""
The receiving half of a stream.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from twisted.internet.defer import Deferred, fail

from .._common.carrier import StreamCarrier
from .._common.deferreds import fired, settle
from .._common.queues import ByteQueue
from ..error import DialectMismatch, IncompleteRead, ReadLimitExceeded, StreamReset

if TYPE_CHECKING:
    from .driver import Driver

# Given a size, a read's outcome; None if that is not known yet.
Attempt = Callable[["Reader", int], "bytes | Exception | None"]


class Reader:
    """
    Bytes leave the inbox only when a read succeeds, so a read that fails or is
    cancelled loses none. A read that waits for more than a window has to grant
    credit for bytes that are still there: those are C{_credited}.
    """

    __slots__ = (
        "_attempt",
        "_carrier",
        "_credited",
        "_driver",
        "_onDone",
        "_size",
        "_waiter",
        "error",
        "finished",
        "inbox",
    )

    def __init__(self, driver: Driver, carrier: StreamCarrier, onDone: Callable[[], None]) -> None:
        self._driver = driver
        self._carrier = carrier
        self._onDone: Callable[[], None] | None = onDone
        self._waiter: Deferred[bytes] | None = None
        self._attempt: Attempt = Reader.some
        self._size = self._credited = 0
        self.inbox = ByteQueue()
        self.finished = False
        self.error: Exception | None = None

    @property
    def waiting(self) -> bool:
        return self._waiter is not None

    def read(self, attempt: Attempt, size: int) -> Deferred[bytes]:
        if self._waiter is not None:
            raise RuntimeError("another read of this stream is still waiting")
        outcome = None if self._driver.throttle.holdsInput(self.retry) else attempt(self, size)
        if outcome is None:
            self._attempt, self._size = attempt, size
            self._waiter = Deferred(self._cancel)
            return self._waiter
        return fail(outcome) if isinstance(outcome, Exception) else fired(outcome)

    def _cancel(self, waiter: Deferred[bytes]) -> None:
        self._waiter = None

    def some(self, size: int) -> bytes | Exception | None:
        if self.inbox.size:
            return self._take(size)
        return self._failure() or (b"" if self.finished else None)

    def exactly(self, size: int) -> bytes | Exception | None:
        if self.inbox.size >= size:
            return self._take(size)
        self._creditInbox()
        short = IncompleteRead(size, self.inbox.size) if self.finished else None
        return self._reportEnd(self._failure() or short)

    def everything(self, size: int) -> bytes | Exception | None:
        if self.inbox.size > size:
            return ReadLimitExceeded(f"the stream is longer than {size} bytes")
        self._creditInbox()
        return self._reportEnd(self._failure()) or (self._take(size) if self.finished else None)

    def _reportEnd(self, error: Exception | None) -> Exception | None:
        """Whoever hears that the stream is over need not stop it, though bytes are left."""
        if error is not None:
            self._done()
        return error

    def _failure(self) -> Exception | None:
        # What passed for this stream's end may not have been.
        reason = self._driver.endReason
        return reason if isinstance(reason, DialectMismatch) else self.error

    def _take(self, size: int) -> bytes:
        data = self.inbox.take(size)
        fresh = len(data) - self._credited
        self._credited = max(0, -fresh)
        if fresh > 0:
            self._driver.grant(self._carrier, fresh)
        self._checkDone()
        return data

    def _creditInbox(self) -> None:
        fresh, self._credited = self.inbox.size - self._credited, self.inbox.size
        if fresh:
            self._driver.grant(self._carrier, fresh)

    def _checkDone(self) -> None:
        if (self.finished or self.error) and not self.inbox.size:
            self._done()

    def _done(self) -> None:
        if self._onDone is not None:
            onDone, self._onDone = self._onDone, None
            onDone()

    def retry(self) -> None:
        """Give the read that waits another try."""
        waiter = self._waiter
        if waiter is None or self._driver.throttle.holdsInput(self.retry):
            return
        if (outcome := self._attempt(self, self._size)) is not None:
            self._waiter = None
            settle(waiter, outcome)

    def fail(self, error: Exception) -> None:
        """Nothing more will come; what has come can still be read."""
        if not self.finished and self.error is None:
            self.error = error
            self._checkDone()
            self.retry()

    def discard(self, error: Exception) -> None:
        """Drop what is unread, and whatever comes later."""
        if self.inbox.size:
            self._creditInbox()
            self.inbox.clear()
            self._credited, self.finished, self.error = 0, False, None
        self.fail(error)

    def dataReceived(self, data: bytes) -> None:
        driver, waiter = self._driver, self._waiter
        driver.bytesReceived += len(data)
        if self.error is not None:
            driver.grant(self._carrier, len(data))
        elif (
            waiter is not None
            and self._attempt is Reader.some
            and len(data) <= self._size
            and not (self.inbox.size or driver.throttle.holdsInput(self.retry))
        ):
            self._waiter = None
            driver.grant(self._carrier, len(data))
            waiter.callback(data)
        else:
            self.inbox.append(data)
            self.retry()

    def finReceived(self) -> None:
        if self.error is None:
            self.finished = True
            self._checkDone()
            self.retry()

    def resetReceived(self, code: int) -> None:
        self.fail(StreamReset(code))
