"""
The forwarder: joins each bidirectional stream to a TCP or UNIX service.
"""

from __future__ import annotations

from typing import Any

from twisted.internet.defer import CancelledError, Deferred, DeferredList
from twisted.internet.interfaces import IReactorTime, IStreamClientEndpoint
from twisted.python.failure import Failure

from .._common.addresses import clientEndpoint
from .._common.arguments import expect
from .._common.clock import steadyClock
from .._common.log import RateLimitedLog
from .._session.request import SessionRequest
from .._session.session import SessionFactory, WebTransportSession
from .._session.stream import WebTransportStream
from .serviceconnection import ServiceConnection

# The code of a stream that cannot be forwarded, as HTTP's Bad Gateway.
_UNREACHABLE = 502


class ForwardingSessionFactory(SessionFactory):
    """
    Joins each bidirectional stream to a new connection, with back-pressure and
    half-close both ways. If that connection cannot be made, the stream is reset
    with code 502.

    @param endpoint: The service's client endpoint, its description, or C{host:port}.
    """

    def __init__(self, reactor: Any, endpoint: IStreamClientEndpoint | str) -> None:
        made: Any = clientEndpoint(reactor, endpoint) if isinstance(endpoint, str) else endpoint
        expect(hasattr(made, "connect"), "endpoint", "such as 'tcp:localhost:6379'", endpoint)
        self._clock = steadyClock(reactor)
        self._endpoint = made
        self._log = RateLimitedLog(self._clock)

    def buildSession(self, request: SessionRequest) -> WebTransportSession:
        return _ForwardingSession(self._clock, self._endpoint, self._log)


class _ForwardingSession(WebTransportSession):
    """Runs a L{ServiceConnection} for each bidirectional stream, and stops other streams."""

    def __init__(
        self, clock: IReactorTime, endpoint: IStreamClientEndpoint, log: RateLimitedLog
    ) -> None:
        self._clock = clock
        self._endpoint = endpoint
        self._log = log
        # One for each connection to the service, fired when that connection is over.
        self._running: set[Deferred[None]] = set()

    def sessionEnded(self, reason: Failure) -> Deferred[Any]:
        """
        Wait for the connections to the service to end. Until they have, the server
        still counts this session, and its shutdown waits for the session's data.
        """
        return DeferredList(list(self._running))

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        service = ServiceConnection(self._clock, self.limits, stream, self._log)
        done: Deferred[None] = Deferred()
        self._running.add(done)
        try:
            # While this hook runs, the stream counts against the client's stream limit.
            # So that limit also bounds the sockets that a client can make us hold.
            await service.run(self._endpoint)
        except Exception as error:
            if not isinstance(error, CancelledError):
                self._log.warn(
                    "forward-failed", f"cannot forward {self.request.path[:200]!r}", error
                )
            stream.reset(_UNREACHABLE)
            stream.stop(_UNREACHABLE)
        finally:
            self._running.remove(done)
            done.callback(None)

    def unidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        stream.stop(_UNREACHABLE)
