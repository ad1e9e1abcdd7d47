"""
A stream as the transport of an ordinary Twisted protocol.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectionAborted, ConnectionDone, ConnectionLost
from twisted.internet.interfaces import (
    IConsumer,
    IHalfCloseableProtocol,
    IProtocol,
    IPushProducer,
    ITCPTransport,
)
from twisted.python.failure import Failure
from zope.interface import classImplements

from .._common.cycles import forgetFrames
from .._common.deferreds import PublicDeferred
from .._common.log import log
from .._common.producers import ProducerSlot
from .._common.timers import ProgressTimer, cancelTimers
from ..error import SessionAborted, WebTransportError
from .flow import SessionFlow
from .reader import FINISHED, Reader
from .request import SessionRequest
from .writer import Writer


class Stream(Protocol):
    """What transports and endpoints use of a L{WebTransportStream}."""

    def read(self) -> Deferred[bytes]: ...

    def reset(self) -> None: ...

    def stop(self) -> None: ...

    def runProtocol(self, protocol: IProtocol) -> Deferred[None]: ...

    def _reading(self) -> Reader: ...

    def _writing(self) -> Writer: ...

    def _takeFromFeeders(self) -> None: ...


class SharedSocket:
    """Accepts and ignores TCP options, which protocols set but one stream cannot change."""

    def getTcpNoDelay(self) -> bool:
        return True

    def setTcpNoDelay(self, enabled: bool) -> None:
        pass

    def getTcpKeepAlive(self) -> bool:
        return False

    def setTcpKeepAlive(self, enabled: bool) -> None:
        pass


class StreamTransport(SharedSocket):
    """
    Lets a Twisted protocol use a stream as it would a TCP connection.

    C{connectionLost} is called once, and never from within a call that the protocol has
    made. Its reason is not L{ConnectionDone} if a write is known to have been dropped. A
    paused protocol stops the reads, and so the peer's credit.

    @ivar _delivering: Whether C{dataReceived} is running, which makes a write a reply.
    @ivar _closingWrite: Whether to finish the stream once the producer has no more to
        write.
    @ivar _delivered: Bytes given to the protocol, by which C{_deadline} sees progress.
    @ivar _watching: The waits to cancel when the connection is lost.
    """

    def __init__(
        self, stream: Stream, flow: SessionFlow, request: SessionRequest, protocol: Any
    ) -> None:
        self.stream = stream
        self.protocol = protocol
        self.connected = True
        self.disconnecting = self.disconnected = False
        self._flow = flow
        self._request = request
        self._writer = stream._writing()
        self._reader = stream._reading()
        self._halfCloseable = IHalfCloseableProtocol.providedBy(protocol)
        self._producers = ProducerSlot(self._flow.clock, self.abortConnection)
        self._paused = self._delivering = self._closingWrite = self._lostWrites = False
        self._readDone = self._writeDone = False
        self._resumed: Deferred[None] | None = None
        self._deadline: ProgressTimer | None = None
        self._delivered = 0
        self._watching: list[Deferred[Any]] = []
        self._lostNotified: Deferred[None] = PublicDeferred(lambda _: self.abortConnection())

    def begin(self) -> Deferred[None]:
        self._callProtocol(self.protocol.makeConnection, self)
        # Any of these may fire at once and lose the connection, so check before each.
        for watch in (
            lambda: self._writer.whenDone().addBoth(self._writeEnded),
            lambda: self._flow.lifecycle.closed.add().addBoth(self._sessionEnded),
            lambda: Deferred.fromCoroutine(self._deliver()),
        ):
            if self.connected:
                self._watching.append(watch())  # type: ignore[no-untyped-call]
        return self._lostNotified

    def _callProtocol(self, method: Callable[..., object], *args: object) -> None:
        """Call one of the protocol's methods. If that raises, log it and lose the connection."""
        with log.failuresHandled("a stream's protocol failed") as operation:
            method(*args)
        if operation.failure is not None:
            self._lose(operation.failure)

    def getPeer(self) -> Any:
        return self._request.peer

    def getHost(self) -> Any:
        return self._request.host

    # Reading.

    async def _deliver(self) -> None:
        try:
            while self.connected:
                data = await self.stream.read()
                while self._paused and not self.disconnecting:
                    self._resumed = Deferred()
                    await self._resumed
                if not data:
                    self._readEnded()
                    return
                if self.connected and not self.disconnecting:
                    self._delivered += len(data)
                    self._delivering = True
                    self._callProtocol(self.protocol.dataReceived, data)
                    self._delivering = False
        except WebTransportError as error:
            if not (self.disconnecting and self._writeDone):
                self._lose(Failure(ConnectionLost(str(error))))
        except CancelledError as error:
            forgetFrames(error)

    def _readEnded(self) -> None:
        self._readDone = True
        if not self._halfCloseable:
            self.loseConnection()
        elif self.connected and not self.disconnecting:
            self._callProtocol(self.protocol.readConnectionLost)
        self._loseIfDone()

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self._wakeReader()

    def _wakeReader(self) -> None:
        resumed, self._resumed = self._resumed, None
        if resumed is not None and not resumed.called:
            resumed.callback(None)

    def stopProducing(self) -> None:
        self.loseConnection()

    # Writing.

    def write(self, data: bytes) -> None:
        if not isinstance(data, bytes):
            raise TypeError("Data must be bytes")
        writer = self._writer
        self.stream._takeFromFeeders()
        if not (data and self.connected):
            return
        if writer.error is not None or self._flow.lifecycle.reason:
            self._dropWrite()
        elif not writer.done:
            writer.queue(data, reply=self._delivering)
            if writer.full and not self._producers.full:
                writer.whenRoom().addCallback(self._roomAgain)
                self._producers.setFull(True)

    def _dropWrite(self) -> None:
        """Drop a write that cannot be sent, but stay connected so that earlier data arrives."""
        self._lostWrites = True
        self._producers.stop()
        if not (self._flow.lifecycle.reason or self._reader.state is FINISHED):
            self._loseOnceStalled(str(self._writer.error))

    def writeSequence(self, data: Iterable[bytes]) -> None:
        self.write(b"".join(data))

    def _roomAgain(self, result: None) -> None:
        self._producers.setFull(False)
        self._finishIfDue()

    def registerProducer(self, producer: Any, streaming: bool) -> None:
        self._producers.register(producer, streaming)
        if not self.connected:
            self._producers.stop()

    def unregisterProducer(self) -> None:
        self._producers.unregister()
        self._finishIfDue()

    def _finishIfDue(self) -> None:
        if self._closingWrite and self.connected and not self._producers.hasWaitingProducer:
            self.stream._takeFromFeeders()
            self._writer.finish()

    def _writeEnded(self, result: Failure | None) -> None:
        if not self.connected:
            return
        self._writeDone = True
        if result is not None:
            self._lostWrites |= self._writer.dropped or self._producers.hasWaitingProducer
            self._producers.stop()
        elif self._halfCloseable and not self.disconnecting:
            self._callProtocol(self.protocol.writeConnectionLost)
        self._loseIfDone()

    # The end.

    def loseWriteConnection(self) -> None:
        self._closingWrite = True
        self._finishIfDue()

    def loseConnection(self) -> None:
        self.disconnecting = True
        self.loseWriteConnection()
        self._wakeReader()
        self._loseIfDone()

    def abortConnection(self) -> None:
        self.disconnecting = True
        self._lose(Failure(ConnectionAborted()))

    def _loseIfDone(self) -> None:
        if self._writeDone and (self._readDone or self.disconnecting):
            lost = ConnectionLost(f"written data was not sent: {self._writer.error}")
            self._lose(Failure(lost if self._lostWrites else ConnectionDone()))

    def _sessionEnded(self, result: object) -> None:
        if not self.connected:
            return
        if isinstance(result, Failure) and result.check(SessionAborted):
            self._lose(Failure(ConnectionLost(result.getErrorMessage())))
        else:
            self._loseOnceStalled("the session ended, and the protocol read no more")

    def _loseOnceStalled(self, why: str) -> None:
        """Lose the connection once the protocol has been given nothing for C{closeTimeout}."""

        def stalled() -> None:
            self._deadline = None
            # If the peer's data is complete, a paused protocol has until the session ends.
            if self._flow.lifecycle.endReason is not None or self._reader.state is not FINISHED:
                self._lose(Failure(ConnectionLost(why)))

        if self._deadline is None:
            clock, seconds = self._flow.clock, self._flow.limits.closeTimeout
            self._deadline = ProgressTimer(clock, seconds, lambda: self._delivered, stalled)

    def _lose(self, reason: Failure) -> None:
        if self.connected:
            self.connected = False
            self.stream.reset()
            self.stream.stop()
            self._flow.clock.callLater(0, self._tellLost, reason)

    def _tellLost(self, reason: Failure) -> None:
        self.disconnected = True
        cancelTimers(self._deadline)
        for each in self._watching:
            each.cancel()
        self._producers.stop()
        self._producers.breakCycles()
        self._callProtocol(self.protocol.connectionLost, reason)
        # The protocol keeps its transport. Twisted's sockets let go in the same way.
        del self.protocol
        if not self._lostNotified.called:
            self._lostNotified.callback(None)


classImplements(StreamTransport, ITCPTransport, IConsumer, IPushProducer)
