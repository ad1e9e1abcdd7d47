"""
From a host and port to a TLS connection that is ready for a request.
"""

from __future__ import annotations

import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from OpenSSL import SSL
from twisted.internet.defer import Deferred
from twisted.internet.error import DNSLookupError
from twisted.internet.interfaces import (
    IHandshakeListener,
    IOpenSSLClientConnectionCreator,
    IReactorTime,
    IStreamClientEndpoint,
)
from twisted.internet.protocol import Factory, Protocol, connectionDone
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.python.failure import Failure
from zope.interface import implementer

from .._carrier.congestion import CongestionControl
from .._carrier.limits import Limits
from .._carrier.outgoing import OutgoingConnection, Target
from .._common.cycles import doNothing, forgetFrames, forRaising
from .._common.pauses import runningClock
from .._common.timers import cancelTimers
from ..error import ConnectFailed
from .transport import describeFailure, tlsOf, whatTLSLacks
from .trust import Trust

_HTTP = {b"h2": "HTTP/2", b"http/1.1": "HTTP/1.1"}


class TLSConnection(OutgoingConnection, typing.Protocol):
    """
    The HTTP connection that takes over once the TLS handshake is done.

    @ivar problem: Why it never became ready, if it knows.
    """

    problem: ConnectFailed | None

    def makeConnection(self, transport: Any) -> None: ...

    def dataReceived(self, data: bytes) -> None: ...

    def connectionLost(self, reason: Failure) -> None: ...


# Makes a TLSConnection, given the function that the connection must call when it is ready.
Builder = Callable[[Callable[[], None]], TLSConnection]


@dataclass(frozen=True, kw_only=True)
class Dialer:
    """A client's settings for making connections."""

    clock: IReactorTime
    limits: Limits
    congestionControl: CongestionControl
    trust: Trust
    trace: Callable[[str], object] | None
    endpointFactory: Callable[[str, int], IStreamClientEndpoint]

    def dial(self, target: Target, alpn: bytes, build: Builder) -> Deferred[OutgoingConnection]:
        return _Dial(self, target, alpn, build).begin()


@implementer(IHandshakeListener, IOpenSSLClientConnectionCreator)
class _Dial(Protocol):
    """
    One attempt to connect, through the steps "tcp", "tls" and "settings".

    After the handshake it passes data on to the L{TLSConnection}. Unless the attempt is
    cancelled, a failure is reported only once its connection has gone, so the caller has
    nothing left to close.
    """

    transport: Any

    def __init__(self, dialer: Dialer, target: Target, alpn: bytes, build: Builder) -> None:
        self._alpn = alpn
        self._build = build
        self._dialer = dialer
        self._target = target
        # A ticket is offered only to the host and port that gave it.
        self._server = target.host, target.port
        self._step = "tcp"
        # Why the server's certificate was refused. Trust.connection fills this in.
        self._objections: list[str] = []
        # Set where we end the attempt ourselves, to be reported from connectionLost.
        self._problem: ConnectFailed | None = None
        self._connection: TLSConnection | None = None
        self._result: Deferred[OutgoingConnection] = Deferred(self._giveUp)

    def begin(self) -> Deferred[OutgoingConnection]:
        dialer, target = self._dialer, self._target
        endpoint = dialer.endpointFactory(target.host, target.port)
        factory = Factory.forProtocol(lambda: self)
        factory.noisy = False
        seconds = dialer.limits.handshakeTimeout
        self._deadline = runningClock(dialer.clock).callLater(seconds, self._tooSlow)
        self._connecting = endpoint.connect(TLSMemoryBIOFactory(self, True, factory, dialer.clock))
        # Drop the result, a transport that this object would otherwise keep.
        self._connecting.addCallbacks(doNothing, self.connectionLost)
        return self._result

    def _giveUp(self, result: object = None) -> None:
        """Abort the attempt. C{result} is given when this is called as the Deferred's canceller."""
        if self.transport is None:
            self._connecting.cancel()
        else:
            self.transport.abortConnection()
        if result is not None:
            cancelTimers(self._deadline)

    def _tooSlow(self) -> None:
        what = "connecting to" if self._step == "tcp" else "the TLS handshake with"
        seconds = self._dialer.limits.handshakeTimeout
        message = f"{what} {self._target.authority} took over {seconds:g} s"
        self._problem = ConnectFailed(self._step, message, timedOut=True)
        self._giveUp()

    def clientConnectionForTLS(self, tlsProtocol: object) -> SSL.Connection:
        # Twisted asks for this once TCP has connected.
        self._step = "tls"
        connection = self._dialer.trust.connection(self._target.host, self._objections)
        if self._alpn != b"h2":
            connection.set_alpn_protos([self._alpn])
        seconds = self._dialer.limits.handshakeTimeout
        # Hold on to this store. Renewing the authorities makes a new one, which must not get a
        # ticket that was earned under the old ones.
        self._tickets = self._dialer.trust.tickets
        self._period = self._tickets.offer(self._server, connection, seconds)
        return connection

    def handshakeCompleted(self) -> None:
        cancelTimers(self._deadline)
        transport, http2 = self.transport, self._alpn == b"h2"
        if http2 and transport.negotiatedProtocol != b"h2":
            chosen = (transport.negotiatedProtocol or b"nothing").decode("latin-1")
            message = f"{self._target.authority} does not speak HTTP/2: ALPN chose {chosen}"
            self._problem = ConnectFailed("alpn", message)
        elif http2 and (lack := whatTLSLacks(transport)):
            self._problem = ConnectFailed("tls", lack)
        if self._problem is not None:
            transport.abortConnection()
            return
        self._step = "settings"
        self._connection = connection = self._build(lambda: self._ready(connection))
        # Pass data straight on, saving a call for each read.
        self.dataReceived = connection.dataReceived  # type: ignore[method-assign]
        connection.makeConnection(transport)

    def _ready(self, connection: TLSConnection) -> None:
        self._keepTicket()
        self._result.callback(connection)

    def _keepTicket(self) -> None:
        if (tls := tlsOf(self.transport)) is not None:
            self._tickets.keep(self._server, tls, self._period)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        cancelTimers(self._deadline)
        if self._connection is not None:
            # TLS 1.3 sends tickets after its handshake, so they may have missed _ready.
            self._keepTicket()
            self._connection.connectionLost(reason)
            self._problem = self._problem or self._connection.problem
        if not self._result.called:
            self._result.errback(forRaising(self._problem or self._explain(reason)))
        # Twisted's connector is in a cycle of its own, and keeps this object.
        forgetFrames(reason)
        vars(self).pop("dataReceived", None)
        self._connection = self.transport = None

    def _explain(self, reason: Failure) -> ConnectFailed:
        """Name the step that failed, trying the most specific evidence first."""
        name, why = self._target.authority, describeFailure(reason)
        if self._objections:
            return ConnectFailed(
                "certificate", f"bad certificate from {name}: {self._objections[0]}"
            )
        if reason.check(DNSLookupError):
            return ConnectFailed("dns", f"cannot find the address of {self._target.host}")
        if self._step == "tcp":
            return ConnectFailed("tcp", f"cannot connect to {name}: {why}")
        if "no application protocol" in why:
            return ConnectFailed("alpn", f"{name} does not speak {_HTTP[self._alpn]}: {why}")
        if self._step == "tls" or reason.check(SSL.Error):
            return ConnectFailed("tls", f"the TLS handshake with {name} failed: {why}")
        return ConnectFailed("settings", f"{name} hung up before its HTTP/2 SETTINGS: {why}")
