"""
The life of a CONNECT stream, whichever protocol runs over it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from h2.errors import ErrorCodes
from twisted.internet.interfaces import IDelayedCall

from .._core.credit import Account
from .._core.fields import exporterContext
from .._core.interfaces import Features, Fields, SessionListener, StreamCarrier
from .._core.negotiation import Choice
from .._timers import cancelTimers
from .._tls.transport import describeTLS, exportKeyingMaterial
from ..error import (
    FlowControlViolation,
    LimitExceeded,
    ProtocolViolation,
    SessionAborted,
    SessionClosed,
)
from .connection import Connection
from .events import errorName


class Unanswered(SessionAborted):
    """The request was not looked at, so it is safe to make again."""


class ConnectStream:
    """
    A channel, and the part of a session's carrier that both bindings share.

    @ivar onResponse: For a client, called with the answer.
    @ivar onAbandoned: Called if the stream ends before there is a session.
    """

    inUse = isTunnel = True
    choice: Choice

    def __init__(self, connection: Connection, streamID: int) -> None:
        self.connection = connection
        self.streamID = streamID
        self.account = Account(connection.budget, self.lost)
        self.listener: SessionListener | None = None
        self.onResponse: Callable[[Fields], None] | None = None
        self.onAbandoned: Callable[[SessionAborted], None] | None = None
        self.queued = self.started = self.over = self.gone = False
        self.endSent = self.peerEnded = False
        self._deadline: IDelayedCall | None = None
        connection.add(streamID, self)
        connection.sessions += 1

    # For the bindings to fill in.

    def establish(self, choice: Choice, init: Mapping[str, int]) -> None:
        """The request has been accepted."""
        self.choice = choice

    def describeLimits(self) -> str:
        """What the peer lets us send."""
        raise NotImplementedError

    def deliverEarly(self) -> None:
        raise NotImplementedError

    def dataReceived(self, data: bytes, flowLength: int) -> None:
        raise NotImplementedError

    def sendClose(self, closed: SessionClosed | None) -> None:
        """Send any last words, and then call C{sendEnd}."""
        raise NotImplementedError

    def checkCleanEnd(self) -> None:
        """Raise if the peer may not end the stream here."""

    def tearDown(self) -> None:
        """No more data will move."""

    def pump(self) -> None:
        raise NotImplementedError

    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None:
        raise NotImplementedError

    def sendDatagram(self, data: bytes) -> bool:
        return False

    def drain(self) -> None:
        """Only with C{Features.drain}."""

    def resetCode(self, error: SessionAborted) -> int:
        """The drafts have yet to number WebTransport's own error codes."""
        if isinstance(error, FlowControlViolation):
            return ErrorCodes.FLOW_CONTROL_ERROR
        if isinstance(error, ProtocolViolation):
            return ErrorCodes.PROTOCOL_ERROR
        if isinstance(error, LimitExceeded):
            return ErrorCodes.ENHANCE_YOUR_CALM
        return ErrorCodes.INTERNAL_ERROR

    # As a carrier.

    @property
    def features(self) -> Features:
        return self.choice.dialect.features

    @property
    def dialect(self) -> tuple[str, str]:
        return self.choice.dialect.name, self.choice.reason

    @property
    def maxDatagramSize(self) -> int:
        return self.connection.limits.maxDatagramSize if self.features.datagrams else 0

    @property
    def roundTrip(self) -> float:
        return self.connection.budget.roundTrip

    def describe(self) -> dict[str, str]:
        engine = self.connection.engine
        settings = {**engine.remote_settings, **engine.peerSettings}
        return {
            "TLS": describeTLS(self.connection.transport),
            "ALPN": "h2",
            "SETTINGS": " ".join(f"{int(k):#x}={v}" for k, v in sorted(settings.items())),
            "limits": self.describeLimits(),
        }

    def exportKeyingMaterial(self, label: bytes, context: bytes, length: int) -> bytes:
        context = exporterContext(self.streamID, label, context)
        return exportKeyingMaterial(self.connection.transport, context, length)

    def attach(self, listener: SessionListener) -> None:
        self.listener = listener
        self.onAbandoned = self.onResponse = None

    def start(self) -> None:
        self.started = True
        if not self.over:
            self.deliverEarly()
        if self.peerEnded and not self.gone:
            self.endReceived()
        if self.connection.peerGoingAway:
            self.goingAway()

    def close(self, code: int, reason: str) -> None:
        self._beginClose(SessionClosed(code, reason))

    def abort(self, error: SessionAborted) -> None:
        self.over = True
        self.lost(error)

    # Closing.

    def peerClosed(self, reason: SessionClosed) -> None:
        if not self.over and self.listener is not None:
            self.over = True
            self.listener.ended(reason)
            self._beginClose(None)

    def _beginClose(self, closed: SessionClosed | None) -> None:
        self.over = True
        if not self.gone:
            connection = self.connection
            self._deadline = connection.clock.callLater(
                connection.limits.closeTimeout, self._giveUp
            )
            self.sendClose(closed)

    def sendEnd(self) -> None:
        self.endSent = True
        self.connection.engine.sendEnd(self.streamID)
        self.connection.flushSoon()
        if self.peerEnded:
            self.release(ErrorCodes.NO_ERROR, None)

    def _giveUp(self) -> None:
        self.lost(LimitExceeded("closeTimeout", "the peer did not take the end of the session"))

    def release(self, code: int, error: SessionAborted | None) -> None:
        """Give the stream up, resetting it with C{code} if it is open."""
        if self.gone:
            return
        self.gone = self.over = True
        cancelTimers(self._deadline)
        self.account.close()
        connection = self.connection
        connection.sessions -= 1
        connection.engine.forget(self.streamID, code)
        self.tearDown()
        connection.remove(self.streamID)
        if (listener := self.listener) is not None:
            self.listener = None
            connection.whenSettled(lambda: listener.released(error))

    # As a channel.

    def responseReceived(self, fields: Fields) -> None:
        if self.onResponse is not None:
            self.onResponse(fields)

    def windowOpened(self) -> None:
        self.connection.wake(self)

    def goingAway(self) -> None:
        if self.listener is not None and not self.over:
            self.listener.draining()

    def endReceived(self) -> None:
        self.peerEnded = True
        if self.endSent:
            self.release(ErrorCodes.NO_ERROR, None)
        elif self.started and not self.over:
            try:
                self.checkCleanEnd()
            except SessionAborted as error:
                self.lost(error)
            else:
                self.peerClosed(SessionClosed(byPeer=True))

    def resetReceived(self, code: int) -> None:
        connection = self.connection
        if self.over:
            # Some peers answer a close this way, with the application's code.
            self.release(ErrorCodes.CANCEL, None)
            return
        if code == ErrorCodes.NO_ERROR and self.started:
            self.endSent = True
            self._resetCleanly()
        elif code == ErrorCodes.REFUSED_STREAM and not self.started:
            self.lost(
                Unanswered("the server is at its session limit or going away (REFUSED_STREAM)")
            )
        else:
            self.lost(SessionAborted(f"the peer reset the session with {errorName(code)}"))
        if not connection.client:
            connection.wasted()

    def _resetCleanly(self) -> None:
        """webtransport-py ends a session with RST_STREAM NO_ERROR."""
        try:
            self.checkCleanEnd()
        except SessionAborted as error:
            self.lost(error)
            return
        if self.listener is not None and not self.over:
            self.over = True
            self.listener.ended(SessionClosed(byPeer=True))
        self.release(ErrorCodes.CANCEL, None)

    def lost(self, error: SessionAborted) -> None:
        if self.gone:
            return
        closing = self._deadline is not None
        if self.listener is not None and not self.over:
            self.over = True
            self.listener.ended(error)
        if closing:
            # A peer may hang up once it has our close, or never answer it.
            sent = self.endSent and not self.connection.paused
            self.release(ErrorCodes.CANCEL, None if sent else error)
        else:
            self.release(self.resetCode(error), None)
            if isinstance(error, (ProtocolViolation, LimitExceeded)):
                self.connection.wasted()
        if (abandoned := self.onAbandoned) is not None:
            self.onAbandoned = None
            abandoned(error)
