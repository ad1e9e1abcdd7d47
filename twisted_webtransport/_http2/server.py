"""
The server's side of an HTTP/2 connection.
"""

from __future__ import annotations

from collections.abc import Callable

from h2.errors import ErrorCodes

from .._capsules.dialects import Dialect, named
from .._capsules.negotiation import Choice, chooseForClient, whatClientLacks
from .._common import fields as wt
from .._common.budget import sessionReserve
from .._common.carrier import Fields, SessionCarrier
from .._common.incoming import Server
from .._tls.transport import whatTLSLacks
from ..error import SessionAborted
from .carriers import connectStream
from .connect import ConnectChannel
from .connection import Connection
from .wtheaders import RESERVE

# Takes an ordinary request, and puts a channel on its stream.
RequestHandler = Callable[["ServerConnection", int, Fields], object]


class ServerConnection(Connection):
    __slots__ = ("_fallback", "_ordinary", "server")

    def __init__(
        self, server: Server, dialect: Dialect, fallback: Dialect, ordinary: RequestHandler
    ) -> None:
        super().__init__(server.clock, server.limits, dialect, server.trace, client=False)
        self.server = server
        self._fallback = fallback
        self._ordinary = ordinary

    def failed(self, error: SessionAborted) -> None:
        self.server.log.connectionFailed(self.transport.getPeer(), error)

    def emptied(self) -> None:
        if self.peerGoingAway or self.lastStreamID is not None:
            self.close()

    def turnAway(self, streamID: int, code: int) -> None:
        self.remove(streamID, code)
        self.wasted()

    def answer(self, streamID: int, status: int, fields: Fields) -> None:
        """Send a whole response that has no body."""
        self.engine.sendHeaders(streamID, [(b":status", b"%d" % status), *fields], end=True)
        self.engine.forget(streamID, ErrorCodes.NO_ERROR)
        self.flushSoon()

    def requestReceived(self, streamID: int, fields: Fields) -> None:
        protocol = wt.joined(fields, b":protocol")
        if self.lastStreamID is not None:
            self.turnAway(streamID, ErrorCodes.REFUSED_STREAM)
        elif not self.takesStreams:
            self.server.log.limit(self.transport.getPeer(), "maxStreams", "refused a request")
            self.turnAway(streamID, ErrorCodes.REFUSED_STREAM)
        elif protocol == b"webtransport":
            self._sessionRequested(streamID, fields)
        elif wt.joined(fields, b"sec-webtransport-http3-draft02") is not None:
            # Firefox now and then sends its session request as a GET, and crashes
            # if the answer has a body. This lets it try again.
            self.turnAway(streamID, ErrorCodes.REFUSED_STREAM)
        else:
            self._ordinary(self, streamID, fields)

    def _sessionRequested(self, streamID: int, fields: Fields) -> None:
        server, transport, settings = self.server, self.transport, self.engine.peerSettings
        head = self.headOf(fields)
        marked = wt.joined(fields, b"authority") is not None
        choice = chooseForClient(self.dialect, self._fallback, settings, marked)
        dialect = choice.dialect
        if fault := whatTLSLacks(transport) or wt.whatIsMalformed(fields):
            server.log.refused(head, "PROTOCOL_ERROR", fault)
            self.turnAway(streamID, ErrorCodes.PROTOCOL_ERROR)
            return
        try:
            if lack := whatClientLacks(dialect, settings):
                raise ValueError(lack)
            init = wt.parseInit(fields) if dialect.initHeader else {}
        except ValueError as error:
            server.log.refused(head, 400, str(error))
            self.answer(streamID, 400, [])
            return
        tooMany = self.sessions >= self.limits.maxSessions
        reserve = RESERVE if dialect.wtheaders else sessionReserve(self.limits)
        if tooMany or not self.budget.admits(reserve):
            limit = "maxSessions" if tooMany else "connectionBuffer"
            server.log.limit(head.peer, limit, "refused a session")
            if dialect.tooManySessions is None:
                self.remove(streamID, ErrorCodes.REFUSED_STREAM)
            else:
                self.answer(streamID, dialect.tooManySessions, [])
            return
        stream = connectStream(self, streamID, dialect, wt.joined(fields, b":authority") or b"")
        server.admit(head, _IncomingRequest(self, stream, choice, init))


class _IncomingRequest:
    def __init__(
        self,
        connection: ServerConnection,
        stream: ConnectChannel,
        choice: Choice,
        init: dict[str, int],
    ) -> None:
        self._connection = connection
        self._stream = stream
        self._choice = choice
        self._init = init
        self.wrongResource = choice.dialect.wrongResource

    def whenAbandoned(self, call: Callable[[SessionAborted], None]) -> None:
        self._stream.onAbandoned = call

    def accept(
        self, status: int, fields: Fields, subprotocol: str | None, dialect: str | None
    ) -> SessionCarrier:
        choice = self._choice
        if dialect is not None and not choice.dialect.wtheaders:
            choice = Choice(named(dialect), "pinned by the route")
        fields = [(b":status", b"%d" % status), *fields]
        if subprotocol is not None:
            quoted = choice.dialect.quotedSubprotocol
            value = wt.formatNames([subprotocol]) if quoted else subprotocol.encode()
            fields.append((wt.CHOSEN, value))
        self._connection.engine.sendHeaders(self._stream.streamID, fields)
        self._connection.flushSoon()
        self._stream.establish(choice, self._init)
        return self._stream

    def refuse(self, status: int, fields: Fields) -> None:
        self._connection.answer(self._stream.streamID, status, fields)
        self._stream.release()
