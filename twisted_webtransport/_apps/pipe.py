"""
One direction of a stream that the proxy relays.
"""

from __future__ import annotations

from enum import Enum, auto

from .._common.deferreds import Waiters
from .._session.stream import WebTransportStream
from ..error import SessionAborted, SessionClosed, StreamReset, StreamStopped

# A sink that keeps up gets large writes, and one that does not is given little more.
_LARGEST_READ = 65536
_SMALLEST_READ = 16384


class _State(Enum):
    COPYING = auto()
    # All that has arrived has been written to the sink.
    IDLE = auto()
    # The source has ended, and the sink has yet to send all of it.
    ENDING = auto()
    ENDED = auto()


class Pipe:
    """Passes on what C{source} receives to C{sink}, and its FIN or reset after that."""

    def __init__(self, source: WebTransportStream, sink: WebTransportStream) -> None:
        self.source = source
        self.sink = sink
        self._state = _State.COPYING
        self._copied = 0
        self._changed: Waiters[None] = Waiters()

    async def run(self, mostDiscarded: int) -> None:
        try:
            await self._copy()
        except (StreamReset, StreamStopped) as error:
            self.sink.reset(fitCode(error.code, self.sink))
        except SessionClosed:
            pass
        except SessionAborted:
            # What was lost must not be followed by a clean close.
            self.sink.session.abort()
        finally:
            self._enter(_State.ENDED)
        # Read on, though the sink takes no more: a sender that we held up might
        # never get round to reading the other direction.
        while mostDiscarded > 0 and (data := await self.source.read()):
            mostDiscarded -= len(data)

    async def _copy(self) -> None:
        sink = self.sink
        while data := await self._read():
            self._copied += len(data)
            room = sink.write(data)
            self._changed.fire(None)
            await room
        self._enter(_State.ENDING)
        await sink.finish()

    async def _read(self) -> bytes:
        size = max(_SMALLEST_READ, _LARGEST_READ - self.sink.unsentBytes)
        try:
            reading = self.source.read(size)
            if not reading.called:
                self._enter(_State.IDLE)
            data = await reading
            self._state = _State.COPYING
            return data
        except (StreamReset, SessionClosed):
            self._enter(_State.ENDING)
            await self.sink.whenFlushed()
            raise

    def _enter(self, state: _State) -> None:
        self._state = state
        self._changed.fire(None)

    async def catchUp(self) -> None:
        """Wait until all that has arrived so far has been sent on, or cannot be."""
        due = self._copied + self.source.unreadBytes
        # One read further, in case the stream's end has arrived too.
        while self._state is _State.ENDING or (
            self._state is _State.COPYING and self._copied <= due
        ):
            await self._changed.add()
        if self._state is _State.ENDED:
            return
        # An upload that goes on may never leave the sink empty.
        flushed = self.sink.whenFlushed().addBoth(lambda _: self._changed.fire(None))
        while not flushed.called and self.progress() < due:
            await self._changed.add()

    def progress(self) -> int:
        """How many bytes the sink has sent."""
        return self._copied - self.sink.unsentBytes


def fitCode(code: int, stream: WebTransportStream) -> int:
    return min(code, stream.session.features.maxErrorCode)
