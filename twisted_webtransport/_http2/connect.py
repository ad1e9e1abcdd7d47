"""
A CONNECT stream on HTTP/2, whichever protocol runs over it.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping

from h2.errors import ErrorCodes

from .._capsules.negotiation import Choice
from .._carrier.fields import exporterContext
from .._carrier.interface import Features, Fields, StreamCarrier
from .._link.connect import END_UNSENT
from .._link.tcpsession import TCPConnectStream
from .._tls.transport import describeTLS, exportKeyingMaterial
from ..error import (
    FlowControlViolation,
    LimitExceeded,
    ProtocolViolation,
    SessionAborted,
    SessionClosed,
)
from .channel import Channel
from .connection import Connection
from .frames import errorName

# A clean close excuses this many wasted frames: the pings and late frames that go with it.
_FRAMES_IN_A_CLOSE = 4


class Unanswered(SessionAborted):
    """The server did not process the request, so it is safe to send again."""


class ConnectChannel(TCPConnectStream, Channel):
    """
    The part of a session's carrier that capsules and WTHEADERS share.

    It turns the events of the HTTP/2 stream into steps of the lifecycle in
    _link/connect.py, which decides every close. The session stays on its connection until
    C{tearDown}.

    @ivar onResponse: On a client, called once with the response's headers.
    """

    isTunnel = True
    choice: Choice

    def __init__(self, connection: Connection, streamID: int, reserve: int) -> None:
        super().__init__(connection, streamID, reserve)
        self.connection = connection
        self.onResponse: Callable[[Fields], None] | None = None
        self._closeCapsuleCame = False
        connection.add(streamID, self)

    def establish(self, choice: Choice, init: Mapping[str, int]) -> None:
        """
        Set up the session, now that its request has been accepted.

        @param init: The peer's parsed C{WebTransport-Init} header.
        """
        self.choice = choice

    # As a carrier.

    @abstractmethod
    def describeLimits(self) -> str:
        """Say in words what the peer lets us send."""

    @abstractmethod
    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None: ...

    def sendDatagram(self, data: bytes) -> bool:
        return False

    def drain(self) -> None:
        """Ask the peer to end the session soon. Does nothing without C{Features.drain}."""

    @property
    def features(self) -> Features:
        return self.choice.dialect.features

    @property
    def dialect(self) -> tuple[str, str]:
        return self.choice.dialect.name, self.choice.reason

    @property
    def maxDatagramSize(self) -> int:
        return self.limits.maxDatagramSize if self.features.datagrams else 0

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

    def start(self) -> None:
        super().start()
        if self.connection.peerGoingAway:
            self.goingAway()

    # Closing.

    def peerClosed(self, reason: SessionClosed) -> None:
        self._closeCapsuleCame = True
        super().peerClosed(reason)

    def sendEnd(self) -> None:
        self.connection.engine.sendEnd(self.streamID)
        self.connection.flushSoon()
        self.endSent()

    def resetCode(self, error: SessionAborted) -> int:
        """Pick the nearest HTTP/2 error code, as the drafts have not numbered their own."""
        if isinstance(error, FlowControlViolation):
            return ErrorCodes.FLOW_CONTROL_ERROR
        if isinstance(error, ProtocolViolation):
            return ErrorCodes.PROTOCOL_ERROR
        if isinstance(error, LimitExceeded):
            return ErrorCodes.ENHANCE_YOUR_CALM
        return ErrorCodes.INTERNAL_ERROR

    @abstractmethod
    def dropStreams(self) -> None:
        """Forget the session's streams, as no more data will move."""

    def tearDown(self, cause: SessionAborted | None) -> None:
        connection, closing = self.connection, self.ending
        self.onResponse = None
        try:
            code = ErrorCodes.CANCEL if closing or cause is None else self.resetCode(cause)
            connection.engine.forget(self.streamID, code)
            self.dropStreams()
        finally:
            connection.remove(self.streamID)
        super().tearDown(cause)
        if closing and cause is None:
            connection.useful(_FRAMES_IN_A_CLOSE)
        elif not closing and isinstance(cause, (ProtocolViolation, LimitExceeded)):
            connection.wasted()

    # As a channel.

    def responseReceived(self, fields: Fields) -> None:
        onResponse, self.onResponse = self.onResponse, None
        if onResponse is not None:
            onResponse(fields)

    def windowOpened(self) -> None:
        self.connection.wake(self)

    def goingAway(self) -> None:
        if self.listener is not None:
            self.listener.draining()

    def resetReceived(self, code: int) -> None:
        # webtransport-py ends a session with NO_ERROR, and Node with the application's code.
        clean = code == ErrorCodes.NO_ERROR or (
            self._closeCapsuleCame and code != ErrorCodes.CANCEL
        )
        # Count a client's reset of a live session, to limit floods of requests and resets.
        if not (self.over or self.connection.client):
            self.connection.wasted()
        if self.over and self.delivered:
            self.release()
        elif clean and self.started:
            self.endReceived()
            if self.state in END_UNSENT:
                # The stream is gone, so whatever our close still had to send cannot go.
                self.sendEnd()
        elif code == ErrorCodes.REFUSED_STREAM and not self.started:
            why = "the server is at its session limit or going away (REFUSED_STREAM)"
            self.lost(Unanswered(why))
        else:
            self.lost(SessionAborted(f"the peer reset the session with {errorName(code)}"))
