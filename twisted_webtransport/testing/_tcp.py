"""
A TCP connection in memory, moved by a fake clock.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from typing import Any

from twisted.internet.address import IPv4Address
from twisted.internet.error import ConnectionAborted, ConnectionDone, ConnectionLost
from twisted.internet.interfaces import IConsumer, IProtocol, IPushProducer, ITransport
from twisted.internet.task import Clock
from twisted.python.failure import Failure
from zope.interface import implementer

from .._session.transport import SharedSocket

# What Twisted's own transports buffer before they pause a producer.
_BUFFER = 65536


@implementer(ITransport, IConsumer, IPushProducer)
class MemoryTransport(SharedSocket):
    """
    One end of a connection. Written bytes stay here while this end is held or the
    other has paused reading. Then they leave, and arrive C{latency} later. Nothing
    is delivered during a call to C{write}, just as with a real socket.

    @ivar held: Whether what this end writes stays here.
    @ivar other: The other end.
    """

    other: MemoryTransport

    def __init__(
        self, clock: Clock, protocol: IProtocol, host: IPv4Address, latency: float
    ) -> None:
        self._clock = clock
        self._protocol = protocol
        self._host = host
        self._latency = latency
        self._unsent = bytearray()
        # What has left this end and not yet arrived. None stands for the FIN.
        self._inFlight: deque[bytes | None] = deque()
        self._producer: Any = None
        self._producerPaused = self._sendScheduled = self._readingPaused = False
        self.held = self.disconnecting = self.disconnected = False

    def getHost(self) -> IPv4Address:
        return self._host

    def getPeer(self) -> IPv4Address:
        return self.other._host

    def write(self, data: bytes) -> None:
        if self.disconnected:
            return
        self._unsent += data
        self.sendSoon()
        if len(self._unsent) > _BUFFER and self._producer is not None:
            self._producerPaused = True
            self._producer.pauseProducing()

    def writeSequence(self, data: Iterable[bytes]) -> None:
        self.write(b"".join(data))

    def sendSoon(self) -> None:
        if not self._sendScheduled:
            self._sendScheduled = True
            self._clock.callLater(0, self._send)

    def _send(self) -> None:
        self._sendScheduled = False
        if self.held or self.other._readingPaused or self.disconnected:
            return
        if self._unsent:
            self._putInFlight(bytes(self._unsent))
            self._unsent.clear()
        if self._producerPaused and self._producer is not None:
            self._producerPaused = False
            self._producer.resumeProducing()
        if self.disconnecting and not self._unsent:
            self._putInFlight(None)
            self.lose(ConnectionDone())

    def _putInFlight(self, data: bytes | None) -> None:
        self._inFlight.append(data)
        self._clock.callLater(self._latency, self._arrive)

    def _arrive(self) -> None:
        data, other = self._inFlight.popleft(), self.other
        if data is None:
            other.lose(ConnectionDone())
        elif not other.disconnected:
            other._protocol.dataReceived(data)

    def lose(self, reason: Exception) -> None:
        """Disconnect this end at once, and tell its protocol why."""
        if not self.disconnected:
            self.disconnected = True
            self._unsent.clear()
            if self._producer is not None:
                self._producer.stopProducing()
            self._protocol.connectionLost(Failure(reason))

    def loseConnection(self) -> None:
        self.disconnecting = True
        self.sendSoon()

    def abortConnection(self) -> None:
        # As with a TCP reset, what has not left is never sent.
        self.held = self.disconnecting = True
        self._clock.callLater(0, self.lose, ConnectionAborted())
        self._clock.callLater(self._latency, self.other.lose, ConnectionLost())

    def registerProducer(self, producer: Any, streaming: bool) -> None:
        if self._producer is not None or not streaming:
            raise RuntimeError("this transport takes one push producer")
        self._producer = producer

    def unregisterProducer(self) -> None:
        self._producer = None

    def pauseProducing(self) -> None:
        self._readingPaused = True

    def resumeProducing(self) -> None:
        self._readingPaused = False
        self.other.sendSoon()

    def stopProducing(self) -> None:
        self.loseConnection()
