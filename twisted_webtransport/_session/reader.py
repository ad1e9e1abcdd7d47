"""
The receiving half of a stream.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto

from twisted.internet.defer import Deferred, fail

from .._carrier.interface import StreamCarrier
from .._carrier.queues import ByteQueue
from .._common.deferreds import PublicDeferred, fired, settle
from ..error import DialectMismatch, IncompleteRead, ReadLimitExceeded, StreamReset
from .flow import SessionFlow

# Given a size, a read's outcome; None if that is not known yet.
Attempt = Callable[["Reader", int], "bytes | Exception | None"]


class Receiving(Enum):
    """Only the reader's C{_end} leaves C{OPEN}. What has arrived can be read in any state."""

    OPEN = auto()
    FINISHED = auto()
    FAILED = auto()


OPEN, FINISHED, FAILED = Receiving


class Reader:
    """
    Bytes leave the inbox only when a read succeeds, so a read that fails or is
    cancelled loses none. A read that waits for more than a window has to grant
    credit for bytes that are still there: those are C{_credited}.
    """

    def __init__(
        self, flow: SessionFlow, carrier: StreamCarrier, onDone: Callable[[], None]
    ) -> None:
        self._flow = flow
        self._carrier = carrier
        self._onDone: Callable[[], None] | None = onDone
        self._waiter: Deferred[bytes] | None = None
        self._attempt: Attempt = Reader.some
        self._size = self._credited = 0
        self.inbox = ByteQueue()
        self.state = OPEN
        self.error: Exception | None = None

    @property
    def waiting(self) -> bool:
        return self._waiter is not None

    def read(self, attempt: Attempt, size: int) -> Deferred[bytes]:
        if self._waiter is not None:
            raise RuntimeError("another read of this stream is still waiting")
        idle = size and self.state is OPEN and not self.inbox.size
        outcome = None if idle or self._flow.holdsInput(self.retry) else attempt(self, size)
        if outcome is None:
            self._attempt, self._size = attempt, size
            self._waiter = PublicDeferred(self._cancel)
            return self._waiter
        return fail(outcome) if isinstance(outcome, Exception) else fired(outcome)

    def _cancel(self, waiter: Deferred[bytes]) -> None:
        self._waiter = None

    def some(self, size: int) -> bytes | Exception | None:
        if self.inbox.size:
            return self._take(size)
        return self._failure() or (b"" if self.state is FINISHED else None)

    def exactly(self, size: int) -> bytes | Exception | None:
        if self.inbox.size >= size:
            return self._take(size)
        self._creditInbox()
        short = IncompleteRead(size, self.inbox.size) if self.state is FINISHED else None
        return self._reportEnd(self._failure() or short)

    def everything(self, size: int) -> bytes | Exception | None:
        if self.inbox.size > size:
            return ReadLimitExceeded(f"the stream is longer than {size} bytes")
        self._creditInbox()
        return self._reportEnd(self._failure()) or (
            self._take(size) if self.state is FINISHED else None
        )

    def _reportEnd(self, error: Exception | None) -> Exception | None:
        """Whoever hears that the stream is over need not stop it, though bytes are left."""
        if error is not None:
            self._done()
        return error

    def _failure(self) -> Exception | None:
        # What passed for this stream's end may not have been.
        reason = self._flow.lifecycle.reason
        return reason if isinstance(reason, DialectMismatch) else self.error

    def _take(self, size: int) -> bytes:
        data = self.inbox.take(size)
        fresh = len(data) - self._credited
        self._credited = max(0, -fresh)
        if fresh > 0:
            self._flow.grant(self._carrier, fresh)
        if self.state is not OPEN and not self.inbox.size:
            self._done()
        return data

    def _creditInbox(self) -> None:
        fresh, self._credited = self.inbox.size - self._credited, self.inbox.size
        if fresh:
            self._flow.grant(self._carrier, fresh)

    def _done(self) -> None:
        if self._onDone is not None:
            onDone, self._onDone = self._onDone, None
            onDone()

    def retry(self) -> None:
        """Give the read that waits another try."""
        waiter = self._waiter
        if waiter is None or self._flow.holdsInput(self.retry):
            return
        if (outcome := self._attempt(self, self._size)) is not None:
            self._waiter = None
            settle(waiter, outcome)

    def _end(self, error: Exception | None) -> None:
        self.state, self.error = FINISHED if error is None else FAILED, error
        if not self.inbox.size:
            self._done()
        self.retry()

    def fail(self, error: Exception) -> None:
        if self.state is OPEN:
            self._end(error)

    def discard(self, error: Exception) -> None:
        """Drop what is unread, and whatever comes later."""
        if self.inbox.size:
            self._creditInbox()
            self.inbox.clear()
            self._credited = 0
            self._end(error)
        self.fail(error)

    def dataReceived(self, data: bytes) -> None:
        flow, waiter, size = self._flow, self._waiter, len(data)
        flow.received(size)
        if self.error is not None:
            flow.grant(self._carrier, size)
        elif (
            waiter is not None
            and self._attempt is Reader.some
            and size <= self._size
            and not (self.inbox.size or flow.holdsInput(self.retry))
        ):
            self._waiter = None
            flow.grant(self._carrier, size)
            waiter.callback(data)
        else:
            self.inbox.append(data)
            self.retry()

    def finReceived(self) -> None:
        if self.state is OPEN:
            self._end(None)

    def resetReceived(self, code: int) -> None:
        self.fail(StreamReset(code))
