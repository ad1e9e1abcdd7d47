"""
The life of a CONNECT stream, whichever protocol runs over it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from h2.errors import ErrorCodes

from .._capsules.negotiation import Choice
from .._common.budget import Account
from .._common.carrier import Features, Fields, SessionListener, StreamCarrier
from .._common.fields import exporterContext
from .._common.progress import ProgressTimer
from .._common.receipts import Receipts, discardNotice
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

# The pings and late frames that go with closing a session.
_FRAMES_IN_A_CLOSE = 4


class Unanswered(SessionAborted):
    """The request was not looked at, so it is safe to make again."""


class ConnectStream:
    """
    A channel, and the part of a session's carrier that both carriers share.

    @ivar onResponse: For a client, called with the answer.
    @ivar onAbandoned: Called if the stream ends before there is a session.
    """

    inUse = isTunnel = flushed = True
    choice: Choice

    def __init__(self, connection: Connection, streamID: int, reserve: int) -> None:
        self.connection = connection
        self.streamID = streamID
        self.account = Account(connection.budget, reserve)
        self.receipts = Receipts(connection.keepalive, self._releaseIfDone)
        self.listener: SessionListener | None = None
        self.onResponse: Callable[[Fields], None] | None = None
        self.onAbandoned: Callable[[SessionAborted], None] | None = None
        self.queued = self.started = self.over = self.gone = False
        self.endSent = self.peerEnded = False
        self._peerClosed = self._discarded = False
        self._undelivered: SessionAborted | None = None
        self._progress: object = None
        self._deadline: ProgressTimer | None = None
        connection.add(streamID, self)
        connection.sessions += 1

    # For the carriers to fill in.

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

    def askForReceipt(self) -> None:
        self.receipts.ask()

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

    def progress(self) -> object:
        """The link's, for as long as data of ours waits on it."""
        if not self.receipts.asking:
            self.askForReceipt()
        if self.queued or not self.receipts.confirmed:
            self._progress = self.connection.progress()
        return self._progress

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
        self._peerClosed = True
        if not self.over and self.listener is not None:
            self.over = True
            self.listener.ended(reason)
            self._beginClose(None)

    def _beginClose(self, closed: SessionClosed | None) -> None:
        self.over = True
        if not self.gone:
            connection = self.connection
            # Ahead of the close, because a peer may hang up as soon as it reads that.
            self.askForReceipt()
            self._deadline = ProgressTimer(
                connection.clock, connection.limits.closeTimeout, self.progress, self._giveUp
            )
            self.sendClose(closed)

    def sendEnd(self) -> None:
        self.endSent = True
        self.askForReceipt()
        self.connection.engine.sendEnd(self.streamID)
        self.connection.flushSoon()
        self._releaseIfDone()

    def discarded(self) -> None:
        if not (self._discarded or self.gone):
            self._discarded = True
            self.connection.ping(discardNotice(self.streamID))

    def peerDiscarded(self) -> None:
        self._undelivered = SessionAborted("the peer closed the session before it had all our data")

    def _releaseIfDone(self) -> None:
        if self.endSent and self.peerEnded and self.receipts.confirmed:
            self.connection.useful(_FRAMES_IN_A_CLOSE)
            self.release(ErrorCodes.NO_ERROR, None)

    def _giveUp(self) -> None:
        self.lost(LimitExceeded("closeTimeout", "the peer did not take the end of the session"))

    def release(self, code: int, error: SessionAborted | None) -> None:
        """Give the stream up, resetting it with C{code} if it is open."""
        if self.gone:
            return
        self.gone = self.over = True
        connection, listener, self.listener = self.connection, self.listener, None
        error = error or self._undelivered
        if self._deadline is not None:
            self._deadline.cancel()
        self.receipts.cancel()
        self.account.close()
        connection.sessions -= 1
        try:
            connection.engine.forget(self.streamID, code)
            self.tearDown()
        finally:
            connection.remove(self.streamID)
            if listener is not None:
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
        if self.started and not self.over:
            try:
                self.checkCleanEnd()
            except SessionAborted as error:
                self.lost(error)
            else:
                self.peerClosed(SessionClosed(byPeer=True))
        else:
            self._releaseIfDone()

    def resetReceived(self, code: int) -> None:
        # webtransport-py ends a session with NO_ERROR, and Node with the application's code.
        clean = code == ErrorCodes.NO_ERROR or (self._peerClosed and code != ErrorCodes.CANCEL)
        answersClose = self.over and self.receipts.confirmed
        if not (self.over or self.connection.client):
            self.connection.wasted()
        if answersClose:
            self.release(ErrorCodes.CANCEL, None)
        elif clean and self.started:
            self.endSent = True
            self.endReceived()
        elif code == ErrorCodes.REFUSED_STREAM and not self.started:
            self.lost(
                Unanswered("the server is at its session limit or going away (REFUSED_STREAM)")
            )
        else:
            self.lost(SessionAborted(f"the peer reset the session with {errorName(code)}"))

    def lost(self, error: SessionAborted) -> None:
        if self.gone:
            return
        closing, unconfirmed = self._deadline is not None, not self.receipts.confirmed
        # A peer may hang up once it has our close, or never answer it.
        unsent = closing and (self.connection.paused or not self.endSent)
        try:
            if self.listener is not None and not self.over:
                self.over = True
                self.listener.ended(error)
        finally:
            code = ErrorCodes.CANCEL if closing else self.resetCode(error)
            self.release(code, error if unconfirmed or unsent else None)
        if unconfirmed and self.connection.closed and isinstance(error, LimitExceeded):
            # A link that has stood still for one timeout is not worth another.
            self.connection.transport.abortConnection()
        if not closing and isinstance(error, (ProtocolViolation, LimitExceeded)):
            self.connection.wasted()
        if (abandoned := self.onAbandoned) is not None:
            self.onAbandoned = None
            abandoned(error)
