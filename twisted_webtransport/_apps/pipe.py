"""
Copying one direction of one stream, for the proxy.

The end of a stream must not overtake its data. Resetting the sink discards what
the sink has not sent, so a pipe flushes the sink before it passes on a reset.
"""

from __future__ import annotations

from enum import Enum, auto

from .._common.deferreds import Waiters
from .._session.stream import WebTransportStream
from ..error import SessionAborted, SessionClosed, StreamReset, StreamStopped

# Reads shrink as the sink's unsent bytes grow. A sink that keeps up gets large
# writes, and little is piled on a sink that is stalled.
_LARGEST_READ = 65536
_SMALLEST_READ = 16384


class _State(Enum):
    COPYING = auto()
    # All that has arrived has been written to the sink.
    IDLE = auto()
    # The source has ended, and the sink has yet to send the last of the data.
    ENDING = auto()
    ENDED = auto()


class Pipe:
    """Passes on what C{source} receives to C{sink}, and its FIN or reset after that."""

    def __init__(self, source: WebTransportStream, sink: WebTransportStream) -> None:
        self.source = source
        self.sink = sink
        self._state = _State.COPYING
        self._copied = 0
        # Wakes waitUntilCaughtUp after each write, and when the pipe goes idle or ends.
        self._changed: Waiters[None] = Waiters()

    async def run(self, discardLimit: int) -> None:
        """
        Copy until the source ends or the sink is stopped.

        @param discardLimit: How many bytes to read and throw away after that.
        """
        try:
            await self._copy()
        except (StreamReset, StreamStopped) as error:
            self.sink.reset(fitCode(error.code, self.sink))
        except SessionClosed:
            pass
        except SessionAborted:
            # The source's session lost data, so the sink's must not appear to close cleanly.
            self.sink.session.abort()
        finally:
            self._enter(_State.ENDED)
        # The sink takes no more, but keep reading: a sender that is blocked on
        # writing might never get round to reading the other direction.
        while discardLimit > 0 and (data := await self.source.read()):
            discardLimit -= len(data)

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
        """Read from the source. After a reset or a clean close, flush the sink, then raise."""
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

    async def waitUntilCaughtUp(self) -> None:
        """Wait until all that has arrived so far has been sent on, or cannot be."""
        arrived = self._copied + self.source.unreadBytes
        # "<=" waits for one read more, in case the stream's end has arrived too.
        while self._state is _State.ENDING or (
            self._state is _State.COPYING and self._copied <= arrived
        ):
            await self._changed.add()
        if self._state is _State.ENDED:
            return
        # If data keeps coming the sink may never be flushed, so count its bytes as well.
        flushed = self.sink.whenFlushed().addBoth(lambda _: self._changed.fire(None))
        while not flushed.called and self.bytesSent() < arrived:
            await self._changed.add()

    def bytesSent(self) -> int:
        """How many bytes the sink has sent."""
        return self._copied - self.sink.unsentBytes


def fitCode(code: int, stream: WebTransportStream) -> int:
    """Lower an error code to the largest that the stream's session can send."""
    return min(code, stream.session.features.maxErrorCode)
