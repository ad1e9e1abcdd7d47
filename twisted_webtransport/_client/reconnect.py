"""
A client that keeps a session open.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, Generic

from twisted.application.internet import ClientService
from twisted.internet.defer import CancelledError, Deferred, maybeDeferred
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.internet.protocol import Factory, Protocol
from twisted.internet.task import deferLater
from twisted.python.failure import Failure
from typing_extensions import TypeVar, Unpack
from zope.interface import implementer

from .._common.arguments import expect
from .._common.deferreds import public
from .._common.log import log
from .._session.session import WebTransportSession
from .client import WebTransportClient
from .options import RequestOptions, splitOptions
from .request import prepare

_S = TypeVar("_S", bound=WebTransportSession, default=WebTransportSession, covariant=True)


class ReconnectingSessionService(ClientService, Generic[_S]):
    """
    Opens a session, and opens another, after a delay, whenever that fails or
    ends. C{whenConnected} gives the session.

    @param url: Or a function that gives one for each attempt, such as with a new token.
    @param session: Builds each session, as for C{WebTransportClient.connect},
        which also gets the other C{options}.
    @param retryPolicy: As for L{ClientService}.
    """

    def __init__(
        self,
        client: WebTransportClient,
        url: str | Callable[[], str | Awaitable[str]],
        session: Callable[[], _S] = WebTransportSession,  # type: ignore[assignment]
        *,
        retryPolicy: Callable[[int], float] | None = None,
        **options: Unpack[RequestOptions],
    ) -> None:
        expect(isinstance(client, WebTransportClient), "client", "a WebTransportClient", client)
        forClient, forRequest = splitOptions(options)
        if forClient:
            raise TypeError(f"{', '.join(forClient)}: a client's options go to WebTransportClient")
        # Check the arguments now, so that a mistake is raised here and not logged at each attempt.
        prepare("https://localhost/" if callable(url) else url, session, **forRequest)
        endpoint = _Endpoint(url, lambda url: client.connect(url, session, **options))
        factory = Factory.forProtocol(Protocol)
        self._turnClock = client._dialer.clock
        super().__init__(endpoint, factory, retryPolicy, self._turnClock)

    def whenConnected(self, failAfterFailures: int | None = None) -> Deferred[_S]:  # type: ignore[override]
        connected = self._onNextTurn(super().whenConnected(failAfterFailures))
        return connected.addCallback(lambda protocol: protocol.transport.session)

    def stopService(self) -> Deferred[None]:
        return self._onNextTurn(super().stopService())

    def _onNextTurn(self, waiter: Deferred[Any]) -> Deferred[Any]:
        """
        Delay a pending C{waiter}'s result by one turn of the reactor.

        ClientService fires waiters in the middle of a change of state, when a callback that
        called the service again would raise.
        """
        if waiter.called:
            return waiter
        return public(waiter.addBoth(lambda result: deferLater(self._turnClock, 0, lambda: result)))


class _SessionAsTransport:
    """As much of a transport as ClientService needs in order to close a session."""

    def __init__(self, session: WebTransportSession) -> None:
        self.session = session

    def loseConnection(self) -> None:
        self.session.close()


@implementer(IStreamClientEndpoint)
class _Endpoint:
    """Presents each session to ClientService as a connection, lost when the session is released."""

    def __init__(
        self,
        url: str | Callable[[], Any],
        connect: Callable[[str], Deferred[WebTransportSession]],
    ) -> None:
        self._nextURL = url if callable(url) else lambda: url
        self._name = "a URL that is not known yet"
        self._connect = connect

    def __repr__(self) -> str:
        return self._name

    def _connectTo(self, url: str) -> Deferred[WebTransportSession]:
        connecting = self._connect(url)
        # The name is logged, so leave out the query, which may hold a token.
        self._name = url.partition("?")[0]
        return connecting

    def connect(self, protocolFactory: Any) -> Deferred[Any]:
        attempt = maybeDeferred(self._nextURL).addCallback(self._connectTo)
        result: Deferred[Any] = Deferred(lambda _: attempt.cancel())

        def opened(session: WebTransportSession) -> None:
            protocol = protocolFactory.buildProtocol(session._sessionDriver.request.peer)
            protocol.makeConnection(_SessionAsTransport(session))
            # ClientService must hear of the connection before it hears of its end.
            result.callback(protocol)
            gone = session._sessionDriver.lifecycle.released.add()
            gone.addBoth(lambda _: protocol.connectionLost(Failure(ConnectionDone())))

        def failed(failure: Failure) -> None:
            if not failure.check(CancelledError):
                why = failure.getErrorMessage() or repr(failure.value)
                log.warn("no session at {url}: {why}", kind="connect-failed", url=self, why=why)
            result.errback(failure)

        attempt.addCallbacks(opened, failed)
        return result
