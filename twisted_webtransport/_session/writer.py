"""
The sending half of a stream.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto

from twisted.internet.defer import Deferred
from twisted.web.http_headers import Headers

from .._carrier.headers import toHeaders
from .._carrier.interface import Fields, StreamCarrier
from .._carrier.queues import ByteQueue
from .._common.deferreds import Once, OptionalDeferred, Waiters, fired, optionalFailure
from ..error import StreamStopped
from .flow import SessionFlow


class Sending(Enum):
    OPEN = auto()
    FINISHING = auto()
    FINISHED = auto()
    FAILED = auto()
    FAILED_FINISHING = auto()

    # Enum's own is written in Python, and each stream looks up its transitions.
    __hash__ = object.__hash__


OPEN, FINISHING, FINISHED, FAILED, FAILED_FINISHING = Sending
_ON_FINISH = {OPEN: FINISHING}
_ON_FIN_SENT = {FINISHING: FINISHED}
_ON_FAILURE = {OPEN: FAILED, FINISHING: FAILED_FINISHING}


class Writer:
    """
    @param isRequest: Whether the peer will answer the stream's headers.
    @ivar _replyBytes: Bytes in the outbox that a protocol wrote in reply to the peer.
    @ivar dropped: Whether it failed with bytes unsent.
    """

    def __init__(
        self, flow: SessionFlow, carrier: StreamCarrier, onDone: Callable[[], None], isRequest: bool
    ) -> None:
        self._flow = flow
        self._carrier = carrier
        self._onDone: Callable[[], None] | None = onDone
        self._charged = self._replyBytes = 0
        self._room: Waiters[None] | None = None
        self._done: Waiters[None] | None = None
        self._flushed: Waiters[None] | None = None
        self.outbox = ByteQueue()
        self._onIdle: Callable[[Writer], None] | None = None
        self._state = OPEN
        self.dropped = False
        self.error: Exception | None = None
        self.response: Once[tuple[int, Headers]] | None = Once() if isRequest else None

    @property
    def busy(self) -> bool:
        return self._state is FINISHING or self.outbox.size > 0

    @property
    def finishing(self) -> bool:
        """Whether C{finish} has been called."""
        return self._state is not OPEN and self._state is not FAILED

    @property
    def done(self) -> bool:
        return self._state is not OPEN and self._state is not FINISHING

    def whenIdle(self, call: Callable[[Writer], None]) -> None:
        self._onIdle = call

    def _checkIdle(self) -> None:
        if self._onIdle is not None and not self.busy:
            call, self._onIdle = self._onIdle, None
            call(self)

    def write(self, data: bytes) -> Deferred[None]:
        if self._state is not OPEN and self.finishing:
            raise RuntimeError("write() was called after finish()")
        if error := self.error or self._flow.lifecycle.reason:
            return optionalFailure(error)
        if data:
            self.queue(data)
        return self.whenRoom() if self.full else fired(None)

    def queue(self, data: bytes, reply: bool = False) -> None:
        self.outbox.append(data)
        if reply:
            self._replyBytes += len(data)
        self._recharge()
        self._carrier.wake()
        if self._replyBytes:
            self._flow.checkReplies()

    @property
    def full(self) -> bool:
        size, flow = self.outbox.size, self._flow
        return size > flow.limits.writeBuffer or (size > 0 and flow.holdsOutput())

    def whenRoom(self) -> Deferred[None]:
        if self._room is None:
            self._room = Waiters(OptionalDeferred)
        return self._room.add()

    def checkRoom(self) -> None:
        if self._room is not None and not self.full:
            self._room.fire(None)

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
        if self._done is None:
            self._done = Waiters(OptionalDeferred)
        return self._done.add()

    def whenFlushed(self) -> Deferred[None]:
        if self.error is not None:
            return optionalFailure(self.error)
        if self.done or (not self.outbox.size and self._carrier.flushed):
            return fired(None)
        if self._flushed is None:
            self._flushed = Waiters(OptionalDeferred)
        return self._flushed.add()

    def acknowledged(self) -> None:
        if self._flushed is not None and not self.outbox.size and self._carrier.flushed:
            self._flushed.fire(None)

    def _recharge(self) -> None:
        # A peer can hold up a writer that waits. More than that in the outbox
        # is the application's own choice, and no reason to slow anyone.
        size = self.outbox.size
        if self._replyBytes > size:
            self._replyBytes = size
        if size > (most := self._flow.allowance + self._replyBytes):
            size = most
        self._flow.account.chargeUnsent(size - self._charged)
        self._charged = size

    def _end(self, error: Exception | None) -> None:
        self._state = (_ON_FIN_SENT if error is None else _ON_FAILURE)[self._state]
        self.error = error
        onDone, self._onDone = self._onDone, None
        if onDone is not None:
            onDone()
        for waiters in (self._room, self._flushed, self._done):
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
        self._flow.sent(size)
        if self._onDone is None:
            return
        self._recharge()
        if fin:
            self._end(None)
        elif self._room is not None:
            self.checkRoom()
        if self._flushed is not None:
            self.acknowledged()
        if self._onIdle is not None:
            self._checkIdle()

    def stopReceived(self, code: int) -> None:
        self.abort(StreamStopped(code))

    def abort(self, error: Exception) -> None:
        """Fail, and expect no response either."""
        self.fail(error)
        if self.response is not None:
            self.response.fire(error)

    def responseReceived(self, status: int, fields: Fields) -> None:
        if self.response is not None:
            self.response.fire((status, toHeaders(fields)))
