"""
The server's side of an HTTP/2 connection.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from h2.errors import ErrorCodes
from twisted.internet.interfaces import IAddress

from .._capsules.dialects import Dialect, named
from .._capsules.negotiation import Choice, chooseForClient, whatClientLacks
from .._carrier import fields as wt
from .._carrier.budget import sessionReserve
from .._carrier.incoming import Server
from .._carrier.interface import Fields, SessionCarrier
from .._tls.transport import requestHeadFor, whatTLSLacks
from ..error import SessionAborted
from .carriers import connectStream
from .connect import ConnectChannel
from .connection import Connection
from .wtheaders import RESERVE

# Takes an ordinary request, and puts a channel on its stream.
RequestHandler = Callable[["ServerConnection", int, Fields], object]


class ServerConnection(Connection):
    """
    Sorts a client's requests. One for a session is checked, then passed to C{server.admit}.

    @param fallback: The dialect for a client whose SETTINGS do not identify one.
    @param ordinary: Takes every request that is not for WebTransport over HTTP/2.
    """

    __slots__ = ("_fallback", "_ordinary", "server", "wasAsked")

    def __init__(
        self, server: Server, dialect: Dialect, fallback: Dialect, ordinary: RequestHandler
    ) -> None:
        super().__init__(server.clock, server.limits, dialect, server.trace, client=False)
        self.server = server
        self.wasAsked = False
        self._fallback = fallback
        self._ordinary = ordinary

    def failed(self, error: SessionAborted) -> None:
        self.server.log.connectionFailed(self.transport.getPeer(), error)

    def requestMalformed(self) -> None:
        # Log none of h2's own message, which may quote a cookie or a query.
        head = requestHeadFor(self.transport, [], "HTTP/2")
        self.server.log.refused(head, "PROTOCOL_ERROR", "its headers are malformed")

    def noChannelsLeft(self) -> None:
        if self.peerGoingAway or self.lastStreamID is not None:
            self.close()

    def turnAway(self, streamID: int, code: int) -> None:
        """Reset a request's stream, and count the request towards the limit on wasted frames."""
        self.remove(streamID, code)
        self.wasted()

    def answer(self, streamID: int, status: int, fields: Fields) -> None:
        """Send a whole response that has no body."""
        self.engine.sendHeaders(streamID, [(b":status", b"%d" % status), *fields], end=True)
        # If the client's half is still open, a reset with NO_ERROR tells it to stop sending.
        self.engine.forget(streamID, ErrorCodes.NO_ERROR)
        self.flushSoon()

    def checkSessionLimits(self, peer: IAddress, reserve: int | None = None) -> bool:
        """
        Return whether the limits allow another session, and log the limit if they do not.

        @param reserve: The memory that the session needs; by default, a capsule session's.
        """
        tooMany = self.sessions >= self.limits.maxSessions
        if not tooMany and self.budget.admits(reserve or sessionReserve(self.limits)):
            return True
        limit = "maxSessions" if tooMany else "connectionBuffer"
        self.server.log.limit(peer, limit, "refused a session")
        return False

    def requestReceived(self, streamID: int, fields: Fields) -> None:
        self.wasAsked = True
        protocol = wt.joined(fields, b":protocol")
        if self.lastStreamID is not None:
            if protocol is not None:
                self._logRefusedStream(fields, "the connection is going away")
            self.turnAway(streamID, ErrorCodes.REFUSED_STREAM)
        elif not self.takesStreams:
            self.server.log.limit(self.transport.getPeer(), "maxStreams", "refused a request")
            self.turnAway(streamID, ErrorCodes.REFUSED_STREAM)
        elif protocol == b"webtransport":
            self._sessionRequested(streamID, fields)
        elif wt.joined(fields, b"sec-webtransport-http3-draft02") is not None:
            # Firefox now and then sends its session request as a GET, and crashes
            # if the answer has a body. REFUSED_STREAM lets Firefox try again.
            self._logRefusedStream(fields, "it is not a CONNECT for WebTransport")
            self.turnAway(streamID, ErrorCodes.REFUSED_STREAM)
        else:
            self._ordinary(self, streamID, fields)

    def _logRefusedStream(self, fields: Fields, why: str) -> None:
        self.server.log.refused(
            requestHeadFor(self.transport, fields, "HTTP/2"), "REFUSED_STREAM", why
        )

    def _sessionRequested(self, streamID: int, fields: Fields) -> None:
        server, transport, settings = self.server, self.transport, self.engine.peerSettings
        head = requestHeadFor(transport, fields, "HTTP/2")
        # The Node package sends a plain "authority" field beside ":authority".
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
        if not self.checkSessionLimits(head.peer, RESERVE if dialect.wtheaders else None):
            if dialect.tooManySessions is None:
                self.remove(streamID, ErrorCodes.REFUSED_STREAM)
            else:
                self.answer(streamID, dialect.tooManySessions, [])
            return
        stream = connectStream(self, streamID, dialect, wt.joined(fields, b":authority") or b"")
        server.admit(head, _IncomingRequest(self, stream, choice, init, dialect.wrongResource))


@dataclass
class _IncomingRequest:
    """A request for a session, which the server's admission will accept or refuse."""

    connection: ServerConnection
    stream: ConnectChannel
    choice: Choice
    init: dict[str, int]
    wrongResource: int

    def accept(
        self, status: int, fields: Fields, subprotocol: str | None, dialect: str | None
    ) -> SessionCarrier:
        choice = self.choice
        if dialect is not None and not choice.dialect.wtheaders:
            choice = Choice(named(dialect), "pinned by the route")
        fields = [(b":status", b"%d" % status), *fields]
        if subprotocol is not None:
            quoted = choice.dialect.quotedSubprotocol
            value = wt.formatNames([subprotocol]) if quoted else subprotocol.encode()
            fields.append((wt.CHOSEN, value))
        self.connection.engine.sendHeaders(self.stream.streamID, fields)
        self.connection.flushSoon()
        self.stream.establish(choice, self.init)
        return self.stream

    def refuse(self, status: int, fields: Fields) -> None:
        self.connection.answer(self.stream.streamID, status, fields)
        self.stream.release()
