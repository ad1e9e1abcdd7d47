"""
The receiving half of a stream, where reading turns into credit for the peer.

Bytes normally earn credit as the application takes them, so a slow reader slows the sender.
That alone would deadlock C{readExactly} and C{readAll}, which may wait for more bytes than
the window holds. Those reads therefore grant credit for bytes that are still in the inbox,
and the size that the application asked for bounds the memory instead.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto

from twisted.internet.defer import Deferred

from .._carrier.interface import StreamCarrier
from .._carrier.queues import ByteQueue
from .._common.deferreds import PublicDeferred, failed, fired, settle
from ..error import DialectMismatch, IncompleteRead, ReadLimitExceeded, StreamReset
from .flow import SessionFlow

# One kind of read: Reader.some, exactly or everything. Given the read's size, it returns the
# bytes, an error, or None if the read must wait.
Attempt = Callable[["Reader", int], "bytes | Exception | None"]


class Receiving(Enum):
    """C{Reader._end} makes every transition. What has arrived can be read in any state."""

    OPEN = auto()
    FINISHED = auto()
    FAILED = auto()


OPEN, FINISHED, FAILED = Receiving


class Reader:
    """
    Keeps a stream's incoming bytes, and serves one read at a time.

    Bytes leave the inbox only when a read succeeds, so a read that fails or is cancelled
    loses none. No byte earns credit twice.

    @param onDone: Called once, when the stream has ended and the application has either
        emptied the inbox or been told of the end.
    """

    def __init__(
        self, flow: SessionFlow, carrier: StreamCarrier, onDone: Callable[[], None]
    ) -> None:
        self._flow = flow
        self._carrier = carrier
        self._onDone: Callable[[], None] | None = onDone
        # The read that is waiting, with its kind and size.
        self._waiter: PublicDeferred[bytes] | None = None
        self._attempt: Attempt = Reader.some
        self._size = 0
        # How many bytes at the front of the inbox have earned their credit already.
        self._credited = 0
        self._discarding = False
        self.inbox = ByteQueue()
        self.state = OPEN
        self.error: Exception | None = None

    @property
    def waiting(self) -> bool:
        return self._waiter is not None

    def read(self, attempt: Attempt, size: int) -> Deferred[bytes]:
        if self._waiter is not None:
            raise RuntimeError("another read of this stream is still waiting")
        nothingYet = size and self.state is OPEN and not self.inbox.size
        mustWait = nothingYet or self._flow.holdsInput(self.retry)
        outcome = None if mustWait else attempt(self, size)
        if outcome is None:
            self._attempt, self._size = attempt, size
            self._waiter = PublicDeferred(self._cancel)
            return self._waiter
        return failed(outcome) if isinstance(outcome, Exception) else fired(outcome)

    def _cancel(self, waiter: Deferred[bytes]) -> None:
        self._waiter = None

    def _takeBack(self, data: bytes) -> None:
        """Return a cancelled read's bytes to the front of the inbox. They have had their credit."""
        if data and not self._discarding:
            later = self.inbox.take(self.inbox.size) if self.inbox.size else b""
            self.inbox.append(data + later)
            self._credited += len(data)
            self.retry()

    def some(self, size: int) -> bytes | Exception | None:
        if self.inbox.size:
            return self._take(size)
        if error := self._failure():
            return error
        return b"" if self.state is FINISHED else None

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
        if error := self._failure():
            return self._reportEnd(error)
        return self._take(size) if self.state is FINISHED else None

    def _reportEnd(self, error: Exception | None) -> Exception | None:
        """
        Return C{error}, and if there is one, count this half as done. An application that
        has been told of the end need not call C{stop}, even if bytes are left.
        """
        if error is not None:
            self._done()
        return error

    def _failure(self) -> Exception | None:
        # Dialects differ on which capsule ends a stream, so after a mismatch even a clean end
        # cannot be trusted.
        reason = self._flow.lifecycle.reason
        return reason if isinstance(reason, DialectMismatch) else self.error

    def _take(self, size: int) -> bytes:
        data = self.inbox.take(size)
        uncredited = len(data) - self._credited
        self._credited = max(0, -uncredited)
        if uncredited > 0:
            self._flow.grant(self._carrier, uncredited)
        if self.state is not OPEN and not self.inbox.size:
            self._done()
        return data

    def _creditInbox(self) -> None:
        """Grant credit for all that is in the inbox, without taking it."""
        uncredited = self.inbox.size - self._credited
        self._credited = self.inbox.size
        if uncredited:
            self._flow.grant(self._carrier, uncredited)

    def _done(self) -> None:
        if self._onDone is not None:
            onDone, self._onDone = self._onDone, None
            onDone()

    def disown(self) -> None:
        """Let go of the stream, as its session has ended. What is unread can still be read."""
        self._onDone = None

    def retry(self) -> None:
        """Give the read that waits another try."""
        waiter = self._waiter
        if waiter is None or self._flow.holdsInput(self.retry):
            return
        if (outcome := self._attempt(self, self._size)) is not None:
            self._waiter = None
            if type(outcome) is bytes:
                waiter.undo = (outcome, self._takeBack)
            settle(waiter, outcome)

    def _end(self, error: Exception | None) -> None:
        self.state = FINISHED if error is None else FAILED
        self.error = error
        if not self.inbox.size:
            self._done()
        self.retry()

    def fail(self, error: Exception) -> None:
        if self.state is OPEN:
            self._end(error)

    def discard(self, error: Exception) -> None:
        """Drop what is unread, and whatever comes later."""
        self._discarding = True
        if self.inbox.size:
            self._creditInbox()
            self.inbox.clear()
            self._credited = 0
            self._end(error)
        self.fail(error)

    def dataReceived(self, data: bytes) -> None:
        flow, waiter, size = self._flow, self._waiter, len(data)
        flow.bytesReceived += size
        if self.error is not None:
            # Nobody will read these bytes, but they used up the session's credit.
            flow.grant(self._carrier, size)
        elif (
            waiter is not None
            and self._attempt is Reader.some
            and size <= self._size
            and not (self.inbox.size or flow.holdsInput(self.retry))
        ):
            # The usual case: the waiting read takes all of the data, so skip the inbox.
            self._waiter = None
            flow.grant(self._carrier, size)
            waiter.undo = (data, self._takeBack)
            waiter.callback(data)
        else:
            self.inbox.append(data)
            self.retry()

    def finReceived(self) -> None:
        if self.state is OPEN:
            self._end(None)

    def resetReceived(self, code: int) -> None:
        self.fail(StreamReset(code))
