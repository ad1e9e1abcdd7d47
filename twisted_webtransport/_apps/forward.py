"""
Each bidirectional stream to a TCP or UNIX service.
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
    Joins each bidirectional stream to a new connection to C{endpoint}, or
    its description or C{host:port}, with back-pressure and half-close both ways. If that
    connection cannot be made, the stream is reset with code 502.
    """

    def __init__(self, reactor: Any, endpoint: IStreamClientEndpoint | str) -> None:
        made: Any = clientEndpoint(reactor, endpoint) if isinstance(endpoint, str) else endpoint
        expect(hasattr(made, "connect"), "endpoint", "such as 'tcp:localhost:6379'", endpoint)
        self._clock = steadyClock(reactor)
        self._endpoint = made
        self._log = RateLimitedLog(self._clock)

    def buildSession(self, request: SessionRequest) -> WebTransportSession:
        return _Forwarding(self._clock, self._endpoint, self._log)


class _Forwarding(WebTransportSession):
    def __init__(
        self, clock: IReactorTime, endpoint: IStreamClientEndpoint, log: RateLimitedLog
    ) -> None:
        self._clock = clock
        self._endpoint = endpoint
        self._log = log
        self._running: set[Deferred[None]] = set()

    def sessionEnded(self, reason: Failure) -> Deferred[Any]:
        """Our server counts this session, and waits for it, until its data is delivered."""
        return DeferredList(list(self._running))

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        service = ServiceConnection(self._clock, self.limits, stream, self._log)
        self._running.add(done := Deferred[None]())
        try:
            # The stream keeps its place in the peer's limit as long as the socket lasts.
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
