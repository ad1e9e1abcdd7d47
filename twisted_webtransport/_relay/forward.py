"""
Each bidirectional stream to a TCP or UNIX service.
"""

from __future__ import annotations

from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.endpoints import clientFromString
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import (
    IHalfCloseableProtocol,
    IPushProducer,
    ISSLTransport,
    IStreamClientEndpoint,
)
from twisted.internet.protocol import Factory, Protocol, connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from .._core.arguments import expect
from .._session.factory import SessionFactory
from .._session.request import SessionRequest
from .._session.session import WebTransportSession
from .._session.stream import WebTransportStream
from .complaints import Complaints

# The code of a stream that cannot be forwarded, as HTTP's Bad Gateway.
_UNREACHABLE = 502


class ForwardingSessionFactory(SessionFactory):
    """
    Joins each bidirectional stream to a new connection to C{endpoint}, or
    its description, with back-pressure and half-close both ways. If that
    connection cannot be made, the stream is reset with code 502.
    """

    def __init__(self, reactor: Any, endpoint: IStreamClientEndpoint | str) -> None:
        made: Any = clientFromString(reactor, endpoint) if isinstance(endpoint, str) else endpoint
        expect(hasattr(made, "connect"), "endpoint", "such as 'tcp:localhost:6379'", endpoint)
        self._endpoint = made
        self._complaints = Complaints(reactor, "forward-failed")

    def buildSession(self, request: SessionRequest) -> WebTransportSession:
        return _Forwarding(self._endpoint, self._complaints)


class _Forwarding(WebTransportSession):
    def __init__(self, endpoint: IStreamClientEndpoint, complaints: Complaints) -> None:
        self._endpoint = endpoint
        self._complaints = complaints

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        far = _Far(stream)
        factory = Factory.forProtocol(lambda: far)
        factory.noisy = False
        connecting = self._endpoint.connect(factory)
        stream.whenFinished().addErrback(lambda _: connecting.cancel())
        try:
            await connecting
        except Exception as error:
            if not isinstance(error, CancelledError):
                self._complaints.log(f"cannot forward {self.request.path[:200]!r}", error)
            stream.reset(_UNREACHABLE)
            stream.stop(_UNREACHABLE)
        else:
            # The stream keeps its place in the peer's limit as long as the socket lasts.
            await far.gone

    def unidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        stream.stop(_UNREACHABLE)


@implementer(IHalfCloseableProtocol, IPushProducer)
class _End(Protocol):
    """One of two protocols, each of which is the producer for the other."""

    transport: Any
    other: _End
    exhausted = False

    def dataReceived(self, data: bytes) -> None:
        self.other.transport.write(data)

    def pauseProducing(self) -> None:
        self.transport.pauseProducing()

    def resumeProducing(self) -> None:
        self.transport.resumeProducing()

    def stopProducing(self) -> None:
        """Only C{connectionLost} knows whether the end was clean."""

    def readConnectionLost(self) -> None:
        self.exhausted = True
        onward = self.other.transport
        # A transport does not close while its producer is paused.
        onward.unregisterProducer()
        if self.other.exhausted:
            self.transport.loseConnection()
        if self.other.exhausted or ISSLTransport.providedBy(onward):
            onward.loseConnection()
        else:
            onward.loseWriteConnection()

    def writeConnectionLost(self) -> None:
        """The other direction goes on."""

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        onward = self.other.transport
        onward.unregisterProducer()
        if reason.check(ConnectionDone):
            onward.loseConnection()
        else:
            onward.abortConnection()


class _Near(_End):
    def connectionMade(self) -> None:
        self.transport.registerProducer(self.other, True)
        self.other.transport.registerProducer(self, True)


class _Far(_End):
    def __init__(self, stream: WebTransportStream) -> None:
        self._stream = stream
        self.gone: Deferred[None] = Deferred()

    def connectionMade(self) -> None:
        # At once, as the service may speak first.
        self.other = _Near()
        self.other.other = self
        self._stream.runProtocol(self.other)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        super().connectionLost(reason)
        self.gone.callback(None)
