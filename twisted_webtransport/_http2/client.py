"""
The client's side of an HTTP/2 connection.
"""

from __future__ import annotations

from collections.abc import Callable

from h2.errors import ErrorCodes
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.internet.protocol import connectionDone
from twisted.python.failure import Failure

from .._capsules import dialects
from .._capsules.dialects import Dialect
from .._capsules.negotiation import Choice, chooseForServer, whatServerLacks
from .._common import fields as wt
from .._common.carrier import Fields, SessionCarrier
from .._common.headersize import whatIsTooLarge
from .._common.limits import Limits
from .._common.outgoing import Answer, Retry, Settling, checkAnswer
from .._common.tokenbucket import TokenBucket
from .._session.request import SessionRequest, requestFrom
from .._tls.transport import peerCertificate
from ..error import ConnectFailed, LimitExceeded, ProtocolViolation, SessionAborted, SessionRefused
from .carriers import connectStream
from .connect import ConnectStream, Unanswered
from .connection import Connection

# Servers end a connection that resets many streams: ours and nghttp2 at 1,000 in a burst.
_MOST_RESETS = 100


class ClientConnection(Settling, Connection):
    """
    It closes when its last session ends. After a burst of resets it is retired:
    its sessions go on, and it takes no new ones.

    @ivar onReady: Called when the server's SETTINGS allow sessions.
    @ivar problem: Why they do not, or why the connection failed.
    """

    choice: Choice

    def __init__(
        self,
        clock: IReactorTime,
        limits: Limits,
        dialect: Dialect,
        fallback: Dialect,
        trace: Callable[[str], object] | None,
        onReady: Callable[[], None],
    ) -> None:
        super().__init__(clock, limits, dialect, trace, client=True)
        self._fallback = fallback
        self._onReady: Callable[[], None] | None = onReady
        self._ceiling = limits.maxSessions
        self._resets = TokenBucket(min(_MOST_RESETS, limits.maxWastedFrames // 10), 10.0)
        self._retired = False
        self.problem: ConnectFailed | None = None

    def settingsReceived(self) -> None:
        settings = self.engine.peerSettings
        if settings.get(dialects.WT_ENABLED, 0) > 1:
            self.fail(ErrorCodes.PROTOCOL_ERROR, ProtocolViolation("setting 0x2b67 is over 1"))
        if (onReady := self._onReady) is None or self.closed:
            return
        self._onReady = None
        self.choice = chooseForServer(self.dialect, self._fallback, settings)
        if lack := whatServerLacks(self.choice.dialect, settings):
            self.problem = ConnectFailed("settings", f"the server has no WebTransport: {lack}")
            self.close()
            return
        # Say which dialect we will speak, now that we know.
        if late := set(self.choice.dialect.clientSignals) - set(self.dialect.clientSignals):
            self.engine.sendSettings(dict.fromkeys(late, 1))
        onReady()

    def failed(self, error: SessionAborted) -> None:
        timedOut = isinstance(error, LimitExceeded)
        self.problem = ConnectFailed("settings", str(error), timedOut=timedOut)

    @property
    def hasRoom(self) -> bool:
        settings, dialect = self.engine.peerSettings, self.choice.dialect
        most = self._ceiling
        if dialect.countsSessions:
            most = min(most, settings.get(dialects.MAX_SESSIONS, most))
        slots = self.engine.remote_settings.max_concurrent_streams
        if dialect.wtheaders:
            # The sessions that are here need slots for their streams.
            slots //= 2
        return (
            not (self.closed or self.peerGoingAway or whatServerLacks(dialect, settings))
            and not self._retired
            and self.budget.hasRoom
            and self.sessions < most
            and self.ownStreams < slots
            and self.engine.highest_outbound_stream_id < 2**30
        )

    def remove(self, streamID: int, code: int = ErrorCodes.CANCEL) -> None:
        known = streamID in self.channels
        super().remove(streamID, code)
        if known and self.engine.mayHaveReset(streamID):
            self.countReset()

    def countReset(self) -> None:
        if not self._resets.spend(self.clock.seconds()):
            self._retired = True

    def emptied(self) -> None:
        self.close()

    def closeIfUnused(self) -> None:
        if not self.channels:
            self.close()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        calls = self.stopHolding()
        super().connectionLost(reason)
        for call in calls:
            call()

    def request(self, fields: Fields) -> Deferred[Answer]:
        dialect, transport = self.choice.dialect, self.transport
        request = requestFrom(
            fields, transport.getPeer(), transport.getHost(), peerCertificate(transport)
        )
        fields = list(fields)
        if dialect.plainAuthority:
            fields.append((b"authority", request.authority.encode()))
        if dialect.initHeader:
            fields.append((wt.INIT, wt.formatInit(self.limits.streamWindow)))
        if why := whatIsTooLarge(fields, self.engine.remote_settings.max_header_list_size):
            return self.refuseTooLarge(why)
        streamID = self.engine.openStream()
        self.engine.sendHeaders(streamID, fields)
        self.flushSoon()
        stream = connectStream(self, streamID, dialect, request.authority)
        return _Request(self, stream, request).result

    def full(self) -> bool:
        """The server turned a request away; say whether another connection may help."""
        self._ceiling = max(1, self.sessions)
        return self.sessions > 0 or self.peerGoingAway


class _Request:
    def __init__(
        self, connection: ClientConnection, stream: ConnectStream, request: SessionRequest
    ) -> None:
        self._connection = connection
        self._stream = stream
        self._request = request
        self.result: Deferred[Answer] = Deferred(self._cancel)
        stream.onResponse, stream.onAbandoned = self._answered, self._abandoned

    def _cancel(self, result: object) -> None:
        self._stream.release(ErrorCodes.CANCEL, None)
        self.result.errback(CancelledError())

    def _fail(self, error: Exception) -> None:
        def tell() -> None:
            if not self.result.called:
                self.result.errback(error)

        self._connection.whenSettled(tell)

    def _abandoned(self, error: SessionAborted) -> None:
        # A request that the server resets counts against the connection there too.
        self._connection.countReset()
        failure = ConnectFailed("request", str(error))
        retry = isinstance(error, Unanswered) and self._connection.full()
        self._fail(Retry(failure) if retry else failure)

    def _answered(self, fields: Fields) -> None:
        connection, stream = self._connection, self._stream
        dialect = connection.choice.dialect
        try:
            checkAnswer(self._request, fields)
            try:
                init = wt.parseInit(fields) if dialect.initHeader else {}
            except ValueError as error:
                raise ConnectFailed("request", str(error)) from None
        except (SessionRefused, ConnectFailed) as error:
            stream.release(ErrorCodes.CANCEL, None)
            tooMany = isinstance(error, SessionRefused) and error.status == dialect.tooManySessions
            self._fail(Retry(error) if tooMany and connection.full() else error)
        else:
            stream.establish(connection.choice, init)
            carrier: SessionCarrier = stream
            self.result.callback((carrier, self._request))
