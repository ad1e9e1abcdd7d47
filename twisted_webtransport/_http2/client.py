"""
The client's side of an HTTP/2 connection.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from h2.errors import ErrorCodes
from twisted.internet.defer import Deferred

from .._capsules import dialects
from .._capsules.dialects import Dialect
from .._capsules.negotiation import Choice, chooseForServer, whatServerLacks
from .._carrier import fields as wt
from .._carrier.headers import RequestHead, whatIsTooLarge
from .._carrier.interface import Fields
from .._carrier.outgoing import Answer, Retry, checkAnswer
from .._common.tokenbucket import TokenBucket
from .._link.requests import PendingRequest, refuseTooLarge
from .._tls.dial import Dialer
from .._tls.transport import requestHeadFor
from ..error import ConnectFailed, LimitExceeded, ProtocolViolation, SessionAborted, SessionRefused
from .carriers import connectStream
from .connect import ConnectChannel, Unanswered
from .connection import Connection

# Servers end a connection that resets many streams: ours and nghttp2 at 1,000 in a burst.
_MOST_RESETS = 100


class ClientConnection(Connection):
    """
    A connection on which a client requests sessions. It closes when the last one ends.

    Servers end a connection that resets too many streams. So after a burst of resets this
    one is retired: its sessions go on, and it takes no new ones.

    @param onReady: Called once, if the server's first SETTINGS allow sessions.
    @ivar choice: The dialect, which is set when those SETTINGS arrive.
    @ivar problem: Why the server allows no sessions, or why the connection failed.
    """

    choice: Choice

    def __init__(
        self, dialer: Dialer, dialect: Dialect, fallback: Dialect, onReady: Callable[[], None]
    ) -> None:
        limits = dialer.limits
        super().__init__(dialer.clock, limits, dialect, dialer.trace, client=True)
        self._fallback = fallback
        self._onReady: Callable[[], None] | None = onReady
        self._sessionLimit = limits.maxSessions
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
        # Our first SETTINGS went out before we knew the dialect. Add the signals that it needs.
        if late := set(self.choice.dialect.clientSignals) - set(self.dialect.clientSignals):
            self.engine.sendSettings(dict.fromkeys(late, 1))
        onReady()

    def failed(self, error: SessionAborted) -> None:
        timedOut = isinstance(error, LimitExceeded)
        self.problem = ConnectFailed("settings", str(error), timedOut=timedOut)

    @property
    def hasRoom(self) -> bool:
        """Whether another session may be requested on this connection."""
        settings, dialect = self.engine.peerSettings, self.choice.dialect
        most = self._sessionLimit
        if dialect.countsSessions:
            most = min(most, settings.get(dialects.MAX_SESSIONS, most))
        slots = self.engine.remote_settings.max_concurrent_streams
        if dialect.wtheaders:
            # Keep half of the HTTP/2 streams for the sessions that are already here.
            slots //= 2
        return (
            not (self.closed or self.peerGoingAway or whatServerLacks(dialect, settings))
            and not self._retired
            and self.budget.hasRoom
            and self.sessions < most
            and self.ownStreams < slots
            # Stream ids end at 2**31. Leave half of them to the existing sessions.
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

    def endSessions(self, error: SessionAborted) -> None:
        self._onReady = None
        super().endSessions(error)

    def noChannelsLeft(self) -> None:
        self.close()

    def closeIfUnused(self) -> None:
        if not self.channels:
            self.close()

    def request(self, fields: Fields) -> Deferred[Answer]:
        """Send a CONNECT request, and return a Deferred of the server's acceptance."""
        dialect = self.choice.dialect
        head = requestHeadFor(self.transport, fields, "HTTP/2")
        authority = wt.joined(fields, b":authority") or b""
        fields = list(fields)
        if dialect.plainAuthority:
            fields.append((b"authority", authority))
        if dialect.initHeader:
            fields.append((wt.INIT, wt.formatInit(self.limits.streamWindow)))
        if why := whatIsTooLarge(fields, self.engine.remote_settings.max_header_list_size):
            return refuseTooLarge(self, why)
        streamID = self.engine.openStream()
        self.engine.sendHeaders(streamID, fields)
        self.flushSoon()
        stream = connectStream(self, streamID, dialect, authority)
        pending = PendingRequest(self, stream.release)
        stream.onResponse = partial(self._answered, pending, stream, head)
        stream.onAbandoned = partial(self._abandoned, pending)
        return pending.result

    def _abandoned(self, pending: PendingRequest, error: SessionAborted) -> None:
        """Fail a request whose stream ended before any response."""
        # A request that the server resets counts against the connection there too.
        self.countReset()
        failure = ConnectFailed("request", str(error))
        if isinstance(error, Unanswered) and self._noteRefusal():
            pending.fail(Retry(failure))
        else:
            pending.fail(failure)

    def _answered(
        self, pending: PendingRequest, stream: ConnectChannel, head: RequestHead, fields: Fields
    ) -> None:
        dialect = self.choice.dialect
        try:
            checkAnswer(head, fields)
            init = wt.parseInit(fields) if dialect.initHeader else {}
        except (SessionRefused, ConnectFailed, ValueError) as error:
            stream.release()
            tooMany = isinstance(error, SessionRefused) and error.status == dialect.tooManySessions
            why = ConnectFailed("request", str(error)) if isinstance(error, ValueError) else error
            if tooMany and self._noteRefusal():
                pending.fail(Retry(why))
            else:
                pending.fail(why)
        else:
            stream.establish(self.choice, init)
            pending.result.callback((stream, head, fields))

    def _noteRefusal(self) -> bool:
        """
        Lower our session limit to what the server has accepted, as it has refused one more.

        @return: Whether a new connection might succeed where this one did not.
        """
        self._sessionLimit = max(1, self.sessions)
        return self.sessions > 0 or self.peerGoingAway
