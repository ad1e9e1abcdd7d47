"""
An HTTP/2 stream that acts as a Twisted transport, for code that expects one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from h2.errors import ErrorCodes
from twisted.internet.error import ConnectionDone, ConnectionLost
from twisted.python.failure import Failure

from .._carrier.interface import Fields
from .._carrier.queues import ByteQueue
from .._common.log import log
from .._common.producers import ProducerSlot
from .._http2.channel import Channel
from .._http2.frames import errorName
from .._http2.server import ServerConnection
from ..error import SessionAborted


class BodyStream(Channel):
    """
    The base of every HTTP/2 stream on a server that is not a native session.

    Writes wait in C{outbox} until the connection gives this stream its turn, so a large
    response cannot starve the sessions beside it. Subclasses receive through C{bodyReceived}
    and C{bodyEnded}, and hear C{streamGone} exactly once.

    @ivar answered: Whether the response's headers have been sent.
    @ivar disconnecting: Whether the stream is to end once C{outbox} is empty.
    @ivar gone: Whether the stream has been removed from its connection.
    """

    def __init__(self, connection: ServerConnection, streamID: int) -> None:
        self.connection = connection
        self.streamID = streamID
        self.outbox = ByteQueue()
        self.producers = ProducerSlot(connection.clock, self.abortConnection)
        self.disconnecting = self.gone = self.answered = False
        self._reading = True
        # What arrives while reading is paused. The stream's window bounds it, since we grant no
        # more credit meanwhile.
        self._held = ByteQueue()
        self._heldEnd = False
        connection.add(streamID, self)

    def bodyReceived(self, data: bytes) -> None:
        raise NotImplementedError

    def bodyEnded(self) -> None:
        raise NotImplementedError

    def streamGone(self, reason: Failure) -> None:
        raise NotImplementedError

    def guarded(self, what: str, call: Callable[..., object], *args: object) -> None:
        """Call the Site's code. If it raises, log that and abort this stream alone."""
        with log.failuresHandled("{what} failed", what=what) as operation:
            call(*args)
        if operation.failed:
            self.abortConnection()

    # As a transport.

    def respond(self, status: int, fields: Fields) -> None:
        self.answered = True
        self.connection.engine.sendHeaders(self.streamID, [(b":status", b"%d" % status), *fields])
        self.connection.flushSoon()

    def write(self, data: bytes) -> None:
        if data and not self.gone:
            self.outbox.append(data)
            self.connection.wake(self)
            self.producers.setFull(self.outbox.size > self.connection.limits.writeBuffer)

    def writeSequence(self, data: Iterable[bytes]) -> None:
        self.write(b"".join(data))

    def loseConnection(self) -> None:
        self.disconnecting = True
        if not self.answered:
            self.abortConnection()
        elif not self.outbox.size and not self.gone:
            self.endStream()

    def endStream(self) -> None:
        """End the stream, now that everything written has been sent."""
        self.connection.engine.sendEnd(self.streamID)
        self._remove(ErrorCodes.NO_ERROR, ConnectionDone())

    def abortConnection(self) -> None:
        self._remove(ErrorCodes.INTERNAL_ERROR, ConnectionLost("The stream was aborted"))

    def registerProducer(self, producer: Any, streaming: bool) -> None:
        self.producers.register(producer, streaming)
        if self.gone:
            self.producers.stop()

    def unregisterProducer(self) -> None:
        self.producers.unregister()

    def pauseProducing(self) -> None:
        self._reading = False

    def resumeProducing(self) -> None:
        self._reading = True
        if self._held.size and not self.gone:
            self.dataReceived(self._held.take(self._held.size), 0)
            self.connection.flushSoon()
        if self._heldEnd and not self.gone:
            self.endReceived()

    def stopProducing(self) -> None:
        self.abortConnection()

    def _remove(self, code: int, reason: Exception) -> None:
        if not self.gone:
            self.gone = True
            self.outbox.clear()
            self.connection.remove(self.streamID, code)
            self.producers.stop()
            self.producers.breakCycles()
            self.streamGone(Failure(reason))

    # As a channel.

    def pump(self, room: int) -> None:
        """Take this stream's turn: send up to C{room} bytes, as its window allows."""
        if self.gone or not self.outbox.size:
            return
        connection = self.connection
        room = min(room, connection.engine.sendWindow(self.streamID))
        if room <= 0:
            return
        connection.engine.sendData(self.streamID, self.outbox.take(room))
        connection.liveness.used()
        if self.outbox.size:
            connection.wake(self)
        elif self.disconnecting:
            self.loseConnection()
        self._topUp()
        self.producers.setFull(self.outbox.size > connection.limits.writeBuffer)

    def _topUp(self) -> None:
        """Grant the peer more window, unless we are paused or it is not reading our replies."""
        connection = self.connection
        if self._reading and self.outbox.size <= connection.limits.writeBuffer:
            connection.engine.restoreWindow(self.streamID, connection.streamWindow)

    def dataReceived(self, data: bytes, flowLength: int) -> None:
        self.connection.liveness.used()
        if self._reading:
            self._topUp()
            self.bodyReceived(data)
        else:
            self._held.append(data)

    def endReceived(self) -> None:
        self._heldEnd = not self._reading
        if self._reading:
            self.bodyEnded()

    def resetReceived(self, code: int) -> None:
        self._remove(ErrorCodes.CANCEL, ConnectionLost(f"Stream reset with {errorName(code)}"))
        # Count resets, so that a flood of cancelled requests ends the connection.
        self.connection.wasted()

    def lost(self, error: SessionAborted) -> None:
        self._remove(ErrorCodes.CANCEL, ConnectionLost(str(error)))

    def windowOpened(self) -> None:
        if self.outbox.size:
            self.connection.wake(self)
