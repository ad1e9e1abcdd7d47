"""
An open WebSocket on a Twisted transport: its frames, as a link.
"""

from __future__ import annotations

from typing import Any, Protocol, cast

from twisted.internet.interfaces import IReactorTime
from wsproto.frame_protocol import CloseReason, Opcode, ParseFailed

from .._carrier.budget import Budget
from .._carrier.limits import Limits
from .._common.cycles import doNothing
from .._link.backlog import Backlog
from .._link.receipts import discardedBy
from .._link.tcp import TCPLink
from ..error import LimitExceeded, ProtocolViolation, SessionAborted
from .codec import FrameCodec


class Receiver(Protocol):
    """The one session that a WebSocket carries."""

    def messageReceived(self, data: bytes, last: bool) -> None:
        """A piece of a binary message."""

    def closeReceived(self, code: int, reason: str) -> None: ...

    def peerDiscarded(self) -> None: ...

    def lost(self, error: SessionAborted) -> None: ...


class _NoReceiver:
    """Takes the session's place once the WebSocket has closed, so that the two form no cycle."""

    messageReceived = closeReceived = peerDiscarded = lost = staticmethod(doNothing)


_NO_RECEIVER = cast(Receiver, _NoReceiver())


class WebSocket(TCPLink):
    """
    Turns a transport's bytes into messages for one session, and its messages into frames.

    It reads from the moment of the request, but writes nothing until C{open}, since the
    handshake's answer must go first.

    @param backlog: Where its bytes queue, if it runs inside an HTTP/2 connection.
    @ivar receiver: To be set before any bytes arrive.
    """

    name = "a WebSocket session"
    receiver: Receiver

    def __init__(
        self,
        transport: Any,
        clock: IReactorTime,
        limits: Limits,
        budget: Budget,
        *,
        client: bool,
        backlog: Backlog | None = None,
    ) -> None:
        super().__init__(clock, limits, budget, client=client)
        self.transport = transport
        self._tunnelBacklog = backlog
        self._codec = FrameCodec(client)
        self._owedPong: bytes | None = None
        # True from the handshake's answer until our Close frame.
        self._mayWrite = False
        self.paused = True

    def open(self) -> None:
        """Start writing and watching the peer, now that the handshake has been answered."""
        self._mayWrite = True
        self.paused = False
        self.takeTransport(self._tunnelBacklog)
        self.liveness.start()
        self._sendPong()
        # Ping now to measure the round trip, which decides how fast windows grow.
        self.probe()

    # Receiving.

    def receive(self, data: bytes) -> None:
        self._codec.receive_bytes(data)
        try:
            for opcode, payload, whole, last in self._codec.received_frames():
                if opcode is Opcode.BINARY and isinstance(payload, bytes) and payload:
                    self.payloadBytes += len(payload)
                    self.receiver.messageReceived(payload, last)
                else:
                    self._otherFrame(opcode, payload, whole and last)
                if self.closed:
                    return
        except ParseFailed as error:
            self.giveUp(ProtocolViolation(f"WebSocket error: {str(error)!r:.200}"))
        except SessionAborted as error:
            self.giveUp(error)

    def _otherFrame(self, opcode: Opcode, payload: object, last: bool) -> None:
        """Handle any frame but a binary one with data: Close, text, ping, pong or empty binary."""
        # wsproto gives a Close frame's payload as (code, reason), and a text frame's as str.
        if isinstance(payload, tuple):
            self.receiver.closeReceived(int(payload[0]), payload[1])
            return
        if not isinstance(payload, bytes):
            raise ProtocolViolation("a WebSocket text message came, and capsules are binary")
        if opcode is Opcode.PONG and self.pongReceived(payload):
            return
        # What remains carries no data, so it counts towards a flood, which may close the link.
        self.wasted()
        if self.closed:
            return
        if opcode is Opcode.PING:
            if discardedBy(payload) is not None:
                self.receiver.peerDiscarded()
            # Keep only the latest ping, so that pongs cannot pile up for a peer that is not
            # reading.
            self._owedPong = payload
            if not self.paused:
                self._sendPong()
        elif opcode is Opcode.PONG:
            # A pong that answers no ping is how this library says that our data is arriving; see
            # acknowledgeData.
            self.progress += 1
        else:
            self.receiver.messageReceived(b"", last)

    # Sending.

    def queueMessage(self, data: bytes) -> None:
        self.outgoing += self._codec.binaryMessage(data)

    def queuePing(self, payload: bytes) -> None:
        if self._mayWrite:
            self.outgoing += self._codec.ping(payload)

    def acknowledgeData(self) -> None:
        self.outgoing += self._codec.pong()

    def _sendPong(self) -> None:
        if self._owedPong is not None:
            payload, self._owedPong = self._owedPong, None
            self.outgoing += self._codec.pong(payload)

    def resumeProducing(self) -> None:
        self._sendPong()
        super().resumeProducing()

    # The end.

    def sendClose(self, cause: SessionAborted | None = None) -> None:
        """Send the WebSocket's own Close frame, unless that has been done."""
        if self._mayWrite:
            self._mayWrite = False
            self._sendPong()
            self.outgoing += self._codec.close(_closeCode(cause), str(cause or ""))
            self.flushSoon()

    def close(self) -> None:
        self.hangUp(SessionAborted("this end closed the connection"))

    def giveUp(self, error: SessionAborted) -> None:
        # The session's end closes the WebSocket, with the reason.
        self.receiver.lost(error)

    def endSessions(self, error: SessionAborted) -> None:
        receiver, self.receiver = self.receiver, _NO_RECEIVER
        receiver.lost(error)
        self._codec.breakCycles()


def _closeCode(cause: SessionAborted | None) -> CloseReason:
    if isinstance(cause, ProtocolViolation):
        return CloseReason.PROTOCOL_ERROR
    if isinstance(cause, LimitExceeded):
        return CloseReason.POLICY_VIOLATION
    return CloseReason.NORMAL_CLOSURE if cause is None else CloseReason.INTERNAL_ERROR
