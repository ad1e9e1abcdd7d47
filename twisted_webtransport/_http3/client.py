"""
The client's side of a QUIC connection.
"""

from __future__ import annotations

import errno
import os
import socket
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.protocol import DatagramProtocol
from twisted.python.failure import Failure

from .._carrier import fields as wt
from .._carrier.headers import RequestHead, whatIsTooLarge
from .._carrier.interface import Fields
from .._carrier.outgoing import (
    Answer,
    OutgoingConnection,
    Target,
    checkAnswer,
)
from .._common.deferreds import settle
from .._common.log import RateLimitedLog
from .._link.requests import PendingRequest, refuseTooLarge
from .._tls.dial import Dialer
from ..error import ConnectFailed, LimitExceeded, SessionAborted, SessionRefused
from . import codes
from .connection import Connection
from .flow import initialMaxData
from .quic import Address, clientQuic
from .session import Session
from .sockets.udp import UDP

_GIVEN_UP = SessionAborted("the request was given up")
_REFUSED = "nothing listens on that UDP port"


def dial(dialer: Dialer, udp: UDP, target: Target, address: str) -> Deferred[OutgoingConnection]:
    """Start a connection. The result fires once the server's SETTINGS allow a session."""
    if dialer.trust.identity and (fault := dialer.trust.identity.whyNotForQUIC()):
        raise ConnectFailed("certificate", f"bad client certificate: {fault}")
    return _Socket(dialer, udp, target, (address, target.port)).connection.ready


class _Socket(DatagramProtocol):
    """The UDP socket of one client connection. It passes on packets and the socket's errors."""

    noisy = False
    transport: Any

    def __init__(self, dialer: Dialer, udp: UDP, target: Target, peer: Address) -> None:
        try:
            port = udp.connect(peer, self)
        except OSError as error:
            raise ConnectFailed("quic", f"cannot reach {target.authority}: {error}") from None
        self._port = port
        self.connection = ClientConnection(dialer, target, port, peer)

    def datagramReceived(self, datagram: bytes, addr: Address) -> None:
        if not self.connection.closed:
            self.connection.receiveSome([(datagram, self.connection.address)])

    def connectionRefused(self) -> None:
        if not self.connection.closed:
            error = SessionAborted(_REFUSED)
            self.connection.callLater(0, self.connection.fail, codes.NO_ERROR, error)

    def stopProtocol(self) -> None:
        """
        Fail the connection if its socket closes first. On an ICMP error, a reactor that polls
        closes the port and gives no reason, so C{_lost} asks the socket.
        """
        if not self.connection.closed:
            self.connection.guarded(self._lost)
        # The port keeps this protocol, so this must not keep the port or its connection.
        del self._port, self.connection

    def _lost(self) -> None:
        why = "the UDP socket was lost"
        if number := self._port.getHandle().getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            why += f": {_REFUSED if number == errno.ECONNREFUSED else os.strerror(number)}"
        self.connection.fail(codes.NO_ERROR, SessionAborted(why))


class ClientConnection(Connection):
    """
    A client's connection, which carries one session and closes with it.

    A failure to connect is reported only after the socket has closed, so that nothing is left
    in the reactor.

    @ivar ready: Fires when the server's SETTINGS allow a session.
    """

    def __init__(self, dialer: Dialer, target: Target, port: Any, peer: Address) -> None:
        quic = clientQuic(
            dialer.limits,
            initialMaxData(dialer.limits),
            dialer.trust,
            target.host,
            dialer.congestionControl,
        )
        super().__init__(dialer.clock, dialer.limits, dialer.trace, quic, port, peer)
        log = RateLimitedLog(dialer.clock)
        quic.sendWarningsTo(partial(log.warn, "quic-warning", f"QUIC to {target.authority}"))
        self._trust = dialer.trust
        self._target = target
        # Why we rejected the server, which says more than the close that follows.
        self._problem: ConnectFailed | None = None
        # The CONNECT request that awaits its answer.
        self._pendingRequest: tuple[RequestHead, PendingRequest] | None = None
        self.address = peer
        self.ready: Deferred[OutgoingConnection] = Deferred(lambda _: self.close())
        self.guarded(quic.connect, peer, self.deadlines.seconds())
        self.flushSoon()

    def whatIsWrongWithPeer(self) -> str | None:
        fault = self._trust.checkChain(self._target.host, self.chain)
        if fault is not None:
            message = f"bad certificate from {self._target.authority}: {fault}"
            self._problem = ConnectFailed("certificate", message)
        return fault

    def settingsReceived(self) -> None:
        settings = self.peerSettings or {}
        needed = settings.get(codes.ENABLE_CONNECT) and settings.get(codes.DATAGRAMS)
        if any(settings.get(each, 0) > 1 for each in codes.WT_ENABLED):
            self._rejectSettings(codes.SETTINGS_ERROR, "the server's SETTINGS_WT_ENABLED is over 1")
        elif needed and any(map(settings.get, codes.SIGNALS)):
            self.ready.callback(self)
        else:
            why = "the HTTP/3 server has no WebTransport"
            self._rejectSettings(codes.REQUIREMENTS_NOT_MET, why)

    def _rejectSettings(self, code: int, why: str) -> None:
        self._problem = ConnectFailed("settings", why)
        self.fail(code, SessionAborted(why))

    def _inServersDraft(self, fields: Fields) -> Fields:
        """Adapt a request's fields to the draft that the server's SETTINGS show."""
        if any(map((self.peerSettings or {}).get, codes.WT_ENABLED)):
            return [(k, codes.PROTOCOL if k == b":protocol" else v) for k, v in fields]
        return [*fields, (b"sec-webtransport-http3-draft02", b"1")]

    @property
    def hasRoom(self) -> bool:
        return self.session is None and not self.closed

    def closeIfUnused(self) -> None:
        if self.session is None:
            self.close()

    def request(self, fields: Fields) -> Deferred[Answer]:
        marked = self._inServersDraft(fields)
        limit = (self.peerSettings or {}).get(codes.MAX_FIELD_SECTION_SIZE)
        if why := whatIsTooLarge(marked, limit):
            return refuseTooLarge(self, why)
        session = Session(self, self.quic.get_next_available_stream_id())
        self.sendHTTP(lambda: self.http.send_headers(session.streamID, marked))
        self.demultiplexer.sawRequest(session.streamID)
        pending = PendingRequest(self, lambda: session.release(_GIVEN_UP))
        session.onAbandoned = lambda error: pending.fail(ConnectFailed("request", str(error)))
        self._pendingRequest = self.describeRequest(fields), pending
        return pending.result

    def headersReceived(self, streamID: int, fields: Fields) -> None:
        session = self.session
        # The first field is :status, and a 1xx answer is followed by the real one.
        interim = fields[0][1].startswith(b"1")
        if self._pendingRequest is None or session is None or interim:
            return
        head, pending = self._pendingRequest
        self._pendingRequest = None
        try:
            checkAnswer(head, fields)
        except (SessionRefused, ConnectFailed) as error:
            # The server chose a subprotocol that we did not offer.
            if wt.parseChosen(fields) not in (None, *wt.parseOffered(head.fields)):
                self.terminate(streamID, codes.ALPN_ERROR)
            session.release(_GIVEN_UP)
            pending.fail(error)
        else:
            pending.result.callback((session, head, fields))

    def sessionGone(self) -> None:
        super().sessionGone()
        self.close()

    def gone(self, error: SessionAborted) -> None:
        """Close the socket, and then fail C{ready} if it has not fired."""
        timedOut = isinstance(error, LimitExceeded) or "timeout" in str(error)
        # With no certificate from the server, the handshake never finished.
        why = "no answer came over UDP" if timedOut and not self.chain else error
        message = f"cannot connect to {self._target.authority} with HTTP/3: {why}"
        problem = self._problem or ConnectFailed("quic", message, timedOut=timedOut)

        def failIfWaiting() -> None:
            if not self.ready.called:
                settle(self.ready, problem)

        self.whenSettled(failIfWaiting)
        maybeDeferred(self._transport.stopListening).addBoth(self._settled)

    def breakCycles(self) -> None:
        super().breakCycles()
        self._pendingRequest = None

    def _settled(self, result: object) -> None:
        if isinstance(result, Failure):
            self.guarded(result.raiseException)
        self.settle()
