"""
The sending half of a stream.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from twisted.internet.defer import Deferred
from twisted.web.http_headers import Headers

from .._common.carrier import Fields, StreamCarrier
from .._common.deferreds import Once, OptionalDeferred, Waiters, fired, optionalFailure
from .._common.queues import ByteQueue
from ..error import StreamStopped
from .request import toHeaders

if TYPE_CHECKING:
    from .driver import Driver


class Writer:
    """
    @ivar replyBytes: Bytes in the outbox that a protocol wrote in reply to the peer.
    @ivar dropped: Whether it failed with bytes unsent.
    """

    __slots__ = (
        "_carrier",
        "_charged",
        "_done",
        "_driver",
        "_flushed",
        "_onDone",
        "_room",
        "done",
        "dropped",
        "error",
        "finishing",
        "outbox",
        "replyBytes",
        "response",
    )

    def __init__(self, driver: Driver, carrier: StreamCarrier, onDone: Callable[[], None]) -> None:
        self._driver = driver
        self._carrier = carrier
        self._onDone: Callable[[], None] | None = onDone
        self._charged = self.replyBytes = 0
        self._room: Waiters[None] | None = None
        self._done: Waiters[None] | None = None
        self._flushed: Waiters[None] | None = None
        self.outbox = ByteQueue()
        self.finishing = self.done = self.dropped = False
        self.error: Exception | None = None
        self.response: Once[tuple[int, Headers]] | None = None

    @property
    def busy(self) -> bool:
        return not self.done and (self.finishing or self.outbox.size > 0)

    def write(self, data: bytes) -> Deferred[None]:
        if self.finishing:
            raise RuntimeError("write() was called after finish()")
        if error := self.error or self._driver.closing:
            return optionalFailure(error)
        if data:
            self.queue(data)
        return self.whenRoom() if self.full else fired(None)

    def queue(self, data: bytes) -> None:
        self.outbox.append(data)
        self._recharge()
        self._carrier.wake()
        if self.replyBytes:
            self._driver.checkReplies()

    @property
    def full(self) -> bool:
        size, driver = self.outbox.size, self._driver
        return size > driver.limits.writeBuffer or (size > 0 and driver.throttle.holdsOutput())

    def whenRoom(self) -> Deferred[None]:
        if self._room is None:
            self._room = Waiters(OptionalDeferred)
        return self._room.add()

    def checkRoom(self) -> None:
        if self._room is not None and not self.full:
            self._room.fire(None)

    def finish(self) -> Deferred[None]:
        if not self.finishing:
            if error := self.error or self._driver.closing:
                return optionalFailure(error)
            self.finishing = True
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
        if self.replyBytes > size:
            self.replyBytes = size
        size = min(size, self._driver.mostCharged + self.replyBytes)
        self._driver.account.chargeUnsent(size - self._charged)
        self._charged = size

    def _end(self, error: Exception | None) -> None:
        self.done, self.error = True, error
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
            self._driver.writerProgressed(self)

    def sent(self, size: int, fin: bool) -> None:
        driver = self._driver
        driver.bytesSent += size
        if self.done:
            return
        self._recharge()
        if fin:
            self._end(None)
        else:
            self.checkRoom()
        if self._flushed is not None:
            self.acknowledged()
        if driver.closing:
            driver.writerProgressed(self)

    def stopReceived(self, code: int) -> None:
        error = StreamStopped(code)
        self.fail(error)
        if self.response is not None:
            self.response.fire(error)

    def responseReceived(self, status: int, fields: Fields) -> None:
        if self.response is not None:
            self.response.fire((status, toHeaders(fields)))
