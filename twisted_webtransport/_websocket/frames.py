"""
An open WebSocket on a Twisted transport: its frames, its pings and its end.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol

from twisted.internet.interfaces import IReactorTime
from wsproto.frame_protocol import CloseReason, FrameProtocol, Opcode, ParseFailed

from .._common.limits import Limits
from .._common.timers import ProgressTimer, cancelTimers
from .._common.tokenbucket import TokenBucket
from .._tls.direct import takeShortCuts, writeNow
from .._tls.keepalive import ACKNOWLEDGE_EVERY, Keepalive
from .._tls.receipts import discardedBy
from ..error import LimitExceeded, ProtocolViolation, SessionAborted

_BULK = 8192


class Receiver(Protocol):
    def messageReceived(self, data: bytes, last: bool) -> None:
        """A piece of a binary message."""

    def closeReceived(self, code: int, reason: str) -> None: ...

    def peerDiscarded(self) -> None: ...

    def lost(self, error: SessionAborted) -> None: ...


class WebSocket:
    """
    @ivar paused: Whether the transport has all that it wants.
    """

    def __init__(
        self, receiver: Receiver, transport: Any, clock: IReactorTime, limits: Limits, client: bool
    ) -> None:
        self._receiver = receiver
        self._transport = transport
        takeShortCuts(transport)
        self._clock = clock
        self._limits = limits
        self._frames = FrameProtocol(client, [])
        self._wasted = TokenBucket(limits.maxWastedFrames, 10.0)
        self.keepalive = Keepalive(transport, clock, self._ping)
        self._owedPong: bytes | None = None
        self._unacknowledged = 0
        self._acknowledgedAt = clock.seconds()
        self._timer = clock.callLater(limits.idleTimeout / 2, self._checkAlive)
        self._closing: ProgressTimer | None = None
        self._closeSent = False
        # Until the handshake has been answered, nothing may be written.
        self.paused = True

    # Receiving.

    def dataReceived(self, data: bytes) -> None:
        """@raise SessionAborted: Naming the rule that the peer broke."""
        # An answer that we await may be queued behind the peer's own data.
        now = self.keepalive.heard(len(data) >= 1024 and not self.paused)
        self._frames.receive_bytes(data)
        try:
            for opcode, payload, whole, last in self._frames.received_frames():
                if opcode is Opcode.BINARY and isinstance(payload, bytes) and payload:
                    self._receiver.messageReceived(payload, last)
                else:
                    self._otherFrame(opcode, payload, whole and last)
                if self._closing is not None:
                    return
        except ParseFailed as error:
            raise ProtocolViolation(f"WebSocket error: {str(error)!r:.200}") from None
        self._unacknowledged += len(data)
        if self._unacknowledged >= _BULK:
            self._wasted.refill(self._unacknowledged / _BULK)
            self._unacknowledged = 0
            if now - self._acknowledgedAt >= ACKNOWLEDGE_EVERY and not self.paused:
                self._acknowledgedAt = now
                self._write(self._frames.pong())

    def _otherFrame(self, opcode: Opcode, payload: object, last: bool) -> None:
        if isinstance(payload, tuple):
            self._receiver.closeReceived(int(payload[0]), payload[1])
        elif not isinstance(payload, bytes):
            raise ProtocolViolation("a WebSocket text message came, and capsules are binary")
        elif opcode is Opcode.PONG and self.keepalive.pingAcknowledged(payload):
            return
        elif not self._wasted.spend(self.keepalive.heardAt):
            raise LimitExceeded(
                "maxWastedFrames", "the peer sent a flood of frames that do no work"
            )
        elif opcode is Opcode.PING:
            if discardedBy(payload) is not None:
                self._receiver.peerDiscarded()
            # A peer that is not reading is owed only the latest answer.
            self._owedPong = payload
            self._sendPong()
        elif opcode is Opcode.PONG:
            self.keepalive.heard(True)
        else:
            self._receiver.messageReceived(b"", last)

    # Sending.

    def send(self, messages: Iterable[bytes], again: bool) -> None:
        self._write(b"".join([self._frames.send_data(each) for each in messages]), again)

    def _write(self, data: bytes | bytearray, again: bool = False) -> None:
        if data and self._closing is None:
            writeNow(self._transport, bytes(data), again)

    def _sendPong(self, urgent: bool = False) -> None:
        if self._owedPong is not None and (urgent or not self.paused):
            payload, self._owedPong = self._owedPong, None
            self._write(self._frames.pong(payload))

    def pause(self) -> None:
        self.paused = True

    def resume(self) -> None:
        self.paused = False
        # A peer that is taking our bytes is alive, even if our ping is stuck.
        self.keepalive.heard(True)
        self._sendPong()

    # Pings.

    def _ping(self, payload: bytes) -> None:
        if not self._closeSent:
            self._write(self._frames.ping(payload))

    def _checkAlive(self) -> None:
        try:
            due = self.keepalive.checkAlive(
                self._limits.idleTimeout,
                lambda: self.paused or self.keepalive.requestReceipt(lambda: None),
            )
        except LimitExceeded as error:
            self._receiver.lost(error)
        else:
            self._timer = self._clock.callLater(due, self._checkAlive)

    # The end.

    def sendClose(self, cause: SessionAborted | None = None) -> None:
        if not self._closeSent:
            self._closeSent = True
            self._sendPong(urgent=True)
            self._write(self._frames.close(_closeCode(cause), str(cause or "")))

    def hangUp(self, flush: bool) -> None:
        if self._closing is None:
            transport, abort = self._transport, self._transport.abortConnection
            cancelTimers(self._timer)
            self._closing = ProgressTimer(
                self._clock, self._limits.closeTimeout, self.keepalive.progress, abort
            )
            transport.unregisterProducer()
            transport.loseConnection() if flush else abort()

    def connectionLost(self) -> None:
        cancelTimers(self._timer, self._closing)


def _closeCode(cause: SessionAborted | None) -> CloseReason:
    if isinstance(cause, ProtocolViolation):
        return CloseReason.PROTOCOL_ERROR
    if isinstance(cause, LimitExceeded):
        return CloseReason.POLICY_VIOLATION
    return CloseReason.NORMAL_CLOSURE if cause is None else CloseReason.INTERNAL_ERROR
