"""
The server's side of a QUIC connection.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._capsules import capsules
from .._carrier import fields as wt
from .._carrier.fields import whatIsMalformed
from .._carrier.headers import RequestHead
from .._carrier.interface import Fields, SessionCarrier
from .._common.timers import cancelTimers
from ..error import SessionAborted
from . import codes
from .backlog import Packet
from .connection import Connection
from .quic import Address, ConnectionIdIssued, ConnectionIdRetired, Quic, QuicEvent
from .session import Session

if TYPE_CHECKING:
    from .listener import Listener

# Safari is reported to wait for these, though our SETTINGS turn flow control by capsule off.
# Other peers must ignore them, and QUIC's own limits still hold.
_UNLIMITED_CREDIT = b"".join(
    capsules.controlCapsule(kind, 1 << 60)
    for kind in (capsules.MAX_DATA, capsules.MAX_STREAMS_BIDI, capsules.MAX_STREAMS_UNI)
)


class ServerConnection(Connection):
    """
    A server's connection. It screens each request, and passes the valid ones to the server.

    There is one session at a time, so the connection also serves as its own L{IncomingRequest}.

    @ivar stream: The session that the current request asks for.
    @ivar admitted: False if the server refused the connection.
    @ivar identifiers: The connection ids under which the listener knows this connection.
    """

    wrongResource = 405
    stream: Session

    def __init__(self, listener: Listener, quic: Quic, peer: Address) -> None:
        server = listener.server
        super().__init__(server.clock, server.limits, server.trace, quic, listener.transport, peer)
        self._listener = listener
        self._server = server
        # A request that came ahead of the client's SETTINGS.
        self._waiting: RequestHead | None = None
        self._leaving = False
        self._timerPostponed = False
        self.admitted = True
        self.awaitsFirstRequest = True
        self.identifiers: set[bytes] = set()
        self._draftFields: Fields = []
        quic.sendWarningsTo(self._quicWarned)

    def _quicWarned(self, text: str) -> None:
        """Log a failed connection: on a server, the engine warns only as it closes one."""
        self._server.log.connectionFailed(self.peer, SessionAborted(f"QUIC reported {text}"))

    def packetsReceived(self, packets: list[Packet], until: float) -> int:
        """
        Handle the first packet, and more up to the time C{until}, and then answer them together.

        @return: How many were handled.
        """
        self.quic.postponeSizeProbes(self._listener.hasNewcomers)
        handled = 0
        while handled < len(packets):
            handled += self.receiveSome(packets[handled:])
            # A refusal must wait for the first packet, which gives us the keys to send it with.
            if not self.admitted and not self.closed:
                self.quic.refuse("server busy")
                self._end(SessionAborted("the connection was refused"))
            if self.closed or self.clock.seconds() >= until:
                break
        if self._timerPostponed and not self.closed:
            self._timerPostponed = False
            # A flush may have set a new timer meanwhile.
            cancelTimers(self._timer)
            self.guarded(super()._wake)
        # Flush now, so that the cost counts towards this turn and the answer waits for nobody.
        self._batch.discard(self.flush)
        self.flush()
        return handled

    def _wake(self) -> None:
        """
        Put the engine's timer off until the waiting packets have had a turn. They may hold the
        acknowledgement that it is missing, and probing for that would only lengthen the queues.
        """
        if self._listener.hasPacketsFor(self):
            self._timerPostponed = True
        else:
            super()._wake()

    def checkBacklog(self) -> None:
        # The peer is alive, however long we take to get to its packets.
        if self._listener.hasPacketsFor(self):
            self.liveness.heard()

    def whatIsWrongWithPeer(self) -> str | None:
        return self._listener.certificate._checkClient(self.chain)

    def connectionIDsChanged(self, event: QuicEvent) -> None:
        if isinstance(event, ConnectionIdIssued):
            self._listener.register(event.connection_id, self)
        elif isinstance(event, ConnectionIdRetired):
            self._listener.unregister(event.connection_id, self)

    def headersReceived(self, streamID: int, fields: Fields) -> None:
        self.awaitsFirstRequest = False
        self.demultiplexer.sawRequest(streamID)
        request, log = self.describeRequest(fields), self._server.log
        protocol = wt.joined(fields, b":protocol")
        self.wasted("requests")
        if self.closed:
            return
        if protocol not in (codes.PROTOCOL, codes.OLD_PROTOCOL):
            log.refused(request, 421, "it is not for a session, and the Site is on TCP")
            self._answer(streamID, 421, [])
        elif fault := whatIsMalformed(fields):
            log.refused(request, "H3_MESSAGE_ERROR", fault)
            self._turnAway(streamID, codes.MESSAGE_ERROR)
        elif self._leaving:
            log.refused(request, "H3_REQUEST_REJECTED", "the server is shutting down")
            self._turnAway(streamID, codes.REQUEST_REJECTED)
        elif self.session is not None:
            log.refused(request, "H3_REQUEST_REJECTED", "HTTP/3 carries one session at a time")
            self._turnAway(streamID, codes.REQUEST_REJECTED)
        else:
            self.stream = Session(self, streamID)
            self._waiting = request
            old = protocol == codes.OLD_PROTOCOL
            self._draftFields = [(b"sec-webtransport-http3-draft", b"draft02")] if old else []
            if self.peerSettings is not None:
                self.settingsReceived()

    def settingsReceived(self) -> None:
        """Decide the waiting request, if there is one, now that the client's SETTINGS are known."""
        request, self._waiting = self._waiting, None
        if request is None or self.session is None:
            return
        if not (self.peerSettings or {}).get(codes.DATAGRAMS):
            self._server.log.refused(request, 400, "its SETTINGS do not enable datagrams")
            self.refuse(400, [])
        else:
            self._server.admit(request, self)

    def _turnAway(self, streamID: int, code: int) -> None:
        """End a request's stream, and any streams that were opened for its session."""
        self.terminate(streamID, code)
        self.demultiplexer.dropAll(streamID)

    def _answer(self, streamID: int, status: int, fields: Fields) -> None:
        answer = [(b":status", b"%d" % status), *fields]
        self.sendHTTP(lambda: self.http.send_headers(streamID, answer, True))
        self._turnAway(streamID, codes.NO_ERROR)

    # As an incoming request.

    def accept(
        self, status: int, fields: Fields, subprotocol: str | None, dialect: str | None
    ) -> SessionCarrier:
        # Only requests that lead to no session count as a flood.
        self.useful()
        fields = [(b":status", b"%d" % status), *self._draftFields, *fields]
        if subprotocol is not None:
            fields.append((wt.CHOSEN, wt.formatNames([subprotocol])))
        streamID = self.stream.streamID
        self.sendHTTP(lambda: self.http.send_headers(streamID, fields))
        self.sendHTTP(lambda: self.http.send_data(streamID, _UNLIMITED_CREDIT, False))
        return self.stream

    def refuse(self, status: int, fields: Fields) -> None:
        self._answer(self.stream.streamID, status, fields)
        self.stream.release()

    # The end.

    def goAway(self) -> None:
        """
        Take no more sessions, and close once the current one is gone. No GOAWAY is sent, since
        the session's drain capsule says as much.
        """
        self._leaving = True
        if self.session is None:
            self.close()

    def sessionGone(self) -> None:
        super().sessionGone()
        if self._leaving:
            self.close()

    def fail(self, code: int, error: SessionAborted) -> None:
        if not self.closed:
            self._server.log.connectionFailed(self.peer, error)
        super().fail(code, error)

    def abort(self, error: SessionAborted) -> None:
        self.close()

    def gone(self, error: SessionAborted) -> None:
        self._listener.forget(self)

    def breakCycles(self) -> None:
        super().breakCycles()
        vars(self).pop("stream", None)
