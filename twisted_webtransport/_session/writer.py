"""
The sending half of a stream.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

from twisted.internet.defer import Deferred
from twisted.web.http_headers import Headers

from .._carrier.headers import toHeaders
from .._carrier.interface import Fields, StreamCarrier
from .._carrier.queues import ByteQueue
from .._common.deferreds import Once, OptionalDeferred, Waiters, fired, optionalFailure
from ..error import StreamStopped
from .flow import SessionFlow


class Feeder(Protocol):
    """Holds output for a later turn of the reactor, as a group does for each member."""

    def handOver(self) -> None:
        """Write that output now, because the application is about to overtake it."""


class Sending(Enum):
    """The state of a sending half. The tables below give its transitions."""

    OPEN = auto()
    # finish() was called, and the stream's end (FIN) has not been sent yet.
    FINISHING = auto()
    FINISHED = auto()
    FAILED = auto()
    # Failed after finish(). Unlike in FAILED, a write is still the caller's mistake, and raises.
    FAILED_FINISHING = auto()

    # Enum's own hash is Python code, and slow for the look-ups that every stream makes.
    __hash__ = object.__hash__


OPEN, FINISHING, FINISHED, FAILED, FAILED_FINISHING = Sending
_ON_FINISH = {OPEN: FINISHING}
_ON_FIN_SENT = {FINISHING: FINISHED}
_ON_FAILURE = {OPEN: FAILED, FINISHING: FAILED_FINISHING}


class Writer:
    """
    Keeps what the application wrote until the carrier takes it from C{outbox}.

    A write is never refused for lack of room; its Deferred waits instead. The outbox is
    charged to the session's account, and when the half ends, every waiter is settled.

    @param onDone: Called once, when the stream's end has been sent or this half has failed.
    @param isRequest: Whether the peer will answer the stream's headers.
    @ivar _charged: How much of the outbox is charged to the account.
    @ivar _replyBytes: Bytes in the outbox that a protocol wrote in reply to the peer.
    @ivar dropped: Whether this half failed with bytes unsent.
    """

    def __init__(
        self, flow: SessionFlow, carrier: StreamCarrier, onDone: Callable[[], None], isRequest: bool
    ) -> None:
        self._flow = flow
        self._carrier = carrier
        self._onDone: Callable[[], None] | None = onDone
        self._charged = self._replyBytes = 0
        # These three are made on demand, to keep a stream small.
        self._roomWaiters: Waiters[None] | None = None
        self._doneWaiters: Waiters[None] | None = None
        self._flushWaiters: Waiters[None] | None = None
        self.outbox = ByteQueue()
        self._onIdle: Callable[[Writer], None] | None = None
        self._state = OPEN
        self.dropped = False
        self.error: Exception | None = None
        self.response: Once[tuple[int, Headers]] | None = Once() if isRequest else None

    @property
    def busy(self) -> bool:
        """Whether data, or the stream's end, has yet to be sent."""
        return self._state is FINISHING or self.outbox.size > 0

    @property
    def finishing(self) -> bool:
        """Whether C{finish} has been called."""
        return self._state is not OPEN and self._state is not FAILED

    @property
    def done(self) -> bool:
        return self._state is not OPEN and self._state is not FINISHING

    def whenIdle(self, call: Callable[[Writer], None]) -> None:
        """Call C{call} once, when this writer stops being C{busy}."""
        self._onIdle = call

    def _checkIdle(self) -> None:
        if self._onIdle is not None and not self.busy:
            call, self._onIdle = self._onIdle, None
            call(self)

    def write(self, data: bytes) -> Deferred[None] | None:
        """
        Queue C{data}.

        @return: C{None} if there is room for more. Otherwise a Deferred that has failed, or that
            fires when there is room.
        """
        if self._state is not OPEN and self.finishing:
            raise RuntimeError("write() was called after finish()")
        if error := self.error or self._flow.lifecycle.reason:
            return optionalFailure(error)
        if data:
            self.queue(data)
        return self.whenRoom() if self.full else None

    def queue(self, data: bytes, reply: bool = False) -> None:
        """Add to the outbox. C{reply} says that a protocol wrote this from C{dataReceived}."""
        self.outbox.append(data)
        if reply:
            self._replyBytes += len(data)
        self._recharge()
        self._carrier.wake()
        if self._replyBytes:
            self._flow.checkReplies()

    @property
    def full(self) -> bool:
        """Whether the application should wait before it writes more."""
        size, flow = self.outbox.size, self._flow
        return size > flow.limits.writeBuffer or (size > 0 and flow.holdsOutput())

    def whenRoom(self) -> Deferred[None]:
        if self._roomWaiters is None:
            self._roomWaiters = Waiters(OptionalDeferred)
        return self._roomWaiters.add()

    def checkRoom(self) -> None:
        if self._roomWaiters is not None and not self.full:
            self._roomWaiters.fire(None)

    def finish(self) -> Deferred[None]:
        if not self.finishing:
            if error := self.error or self._flow.lifecycle.reason:
                return optionalFailure(error)
            self._state = _ON_FINISH[self._state]
            self._carrier.wake()
        return self.whenDone()

    def whenDone(self) -> Deferred[None]:
        if self.done:
            return fired(None) if self.error is None else optionalFailure(self.error)
        if self._doneWaiters is None:
            self._doneWaiters = Waiters(OptionalDeferred)
        return self._doneWaiters.add()

    def whenFlushed(self) -> Deferred[None]:
        if self.error is not None:
            return optionalFailure(self.error)
        if self.done or (not self.outbox.size and self._carrier.flushed):
            return fired(None)
        if self._flushWaiters is None:
            self._flushWaiters = Waiters(OptionalDeferred)
        return self._flushWaiters.add()

    def acknowledged(self) -> None:
        if self._flushWaiters is not None and not self.outbox.size and self._carrier.flushed:
            self._flushWaiters.fire(None)

    def _recharge(self) -> None:
        """
        Bring the account's charge for the outbox up to date.

        Replies count in full, because the peer decides how many there are. Other data
        counts only up to the allowance: an application that queues more has chosen to, and
        that is no reason to slow the connection's other sessions.
        """
        size = self.outbox.size
        if self._replyBytes > size:
            self._replyBytes = size
        most = self._flow.unsentAllowance + self._replyBytes
        if size > most:
            size = most
        if size != self._charged:
            self._flow.account.chargeUnsent(size - self._charged)
            self._charged = size

    def _end(self, error: Exception | None) -> None:
        transitions = _ON_FIN_SENT if error is None else _ON_FAILURE
        self._state = transitions[self._state]
        self.error = error
        onDone, self._onDone = self._onDone, None
        if onDone is not None:
            onDone()
        for waiters in (self._roomWaiters, self._flushWaiters, self._doneWaiters):
            if waiters is not None:
                waiters.fire(error)

    def fail(self, error: Exception) -> None:
        if not self.done:
            self.dropped = self.outbox.size > 0
            self.outbox.clear()
            self._recharge()
            self._end(error)
            self._checkIdle()

    def sent(self, size: int, fin: bool) -> None:
        self._flow.bytesSent += size
        # This half may have failed since the carrier took the bytes.
        if self._onDone is None:
            return
        self._recharge()
        if fin:
            self._end(None)
        elif self._roomWaiters is not None:
            self.checkRoom()
        if self._flushWaiters is not None:
            self.acknowledged()
        if self._onIdle is not None:
            self._checkIdle()

    def stopReceived(self, code: int) -> None:
        self.abort(StreamStopped(code))

    def abort(self, error: Exception) -> None:
        """Fail this half, and also the wait for the peer's response."""
        self.fail(error)
        if self.response is not None:
            self.response.fire(error)

    def responseReceived(self, status: int, fields: Fields) -> None:
        if self.response is not None:
            self.response.fire((status, toHeaders(fields)))
