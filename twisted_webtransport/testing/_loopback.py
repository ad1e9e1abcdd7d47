"""
A server and its clients, joined in memory.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Generic, cast, overload

from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred, succeed
from twisted.internet.error import ConnectionLost
from twisted.internet.interfaces import IProtocolFactory, IStreamClientEndpoint
from twisted.internet.task import Clock
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.python.failure import Failure
from typing_extensions import TypeVar, Unpack
from zope.interface import implementer

from .._client.client import WebTransportClient
from .._client.options import ClientOptions, LoopbackOptions, splitOptions
from .._server.factory import WebTransportServerFactory
from .._session.factory import Application
from .._session.session import SessionFactory, WebTransportSession
from .._tls.certificate import ServerCertificate
from ._pytest import raiseFailure, watchForFailures
from ._tcp import MemoryTransport
from ._udp import MemoryPort, MemoryUDP

_T = TypeVar("_T")
_Client = TypeVar("_Client", bound=WebTransportSession, default=WebTransportSession, covariant=True)
_Server = TypeVar("_Server", bound=WebTransportSession, default=WebTransportSession, covariant=True)
_Factory = SessionFactory | type[SessionFactory]


class Loopback(Generic[_Server]):
    """
    A server, and the network that leads to it.

    Under pytest, which ignores Twisted's log, a hook's failure is raised as an
    C{AssertionError} by the next call that moves the network.

    @param sessions: As for L{WebTransportServerFactory}, which also gets the
        other C{options}, such as C{site} and C{limits}. With no site either,
        every path has plain sessions, for the test to drive.
    @param latency: Seconds that bytes take in each direction.
    @param http3: Whether the server hears UDP too. If not, those packets vanish.
    @ivar clock: The server's and the clients' reactor. Two loopbacks can share
        one, to test a proxy.
    @ivar factory: The server.
    """

    def __init__(
        self,
        sessions: type[_Server] | _Factory | Mapping[str, Application] | None = None,
        *,
        clock: Clock | None = None,
        latency: float = 0.0,
        certificate: ServerCertificate | None = None,
        http3: bool = False,
        **options: Any,
    ) -> None:
        watchForFailures()
        plain = sessions is None and options.get("site") is None
        self.clock = clock or Clock()
        self.factory = WebTransportServerFactory(
            WebTransportSession if plain else sessions, reactor=self.clock, **options
        )
        self._certificate = certificate or ServerCertificate.development()
        self._latency = latency
        # The client's end of each TCP connection.
        self._links: list[MemoryTransport] = []
        listener = None
        if http3:
            self._certificate._requireQUIC()
            listener = self.factory._http3Listener(self._certificate)
        self._udp = MemoryUDP(self.clock, latency, listener)
        if (site := options.get("site")) is not None:
            # The site's timeouts must run on the fake clock too.
            site.reactor = self.clock
        self.factory.doStart()  # type: ignore[no-untyped-call]

    def client(self, **options: Unpack[ClientOptions]) -> WebTransportClient:
        """
        A client that trusts this server, and reaches it at any URL. It has the
        server's limits, unless C{options} gives others.
        """
        choosesTrust = {"trustRoot", "certificateHashes", "verify"} & options.keys()
        if not choosesTrust:
            options["certificateHashes"] = [self._certificate.hash]
        options.setdefault("limits", self.factory._acceptor.limits)
        made = WebTransportClient(self.clock, endpointFactory=lambda *_: _Endpoint(self), **options)
        made._udp = self._udp
        return made

    @overload
    def connect(
        self, path: str = "/", **options: Unpack[LoopbackOptions]
    ) -> Pair[WebTransportSession, _Server]: ...

    @overload
    def connect(
        self,
        path: str = "/",
        session: Callable[[], _Client] = ...,
        **options: Unpack[LoopbackOptions],
    ) -> Pair[_Client, _Server]: ...

    def connect(
        self,
        path: str = "/",
        session: Callable[[], WebTransportSession] = WebTransportSession,
        **options: Unpack[LoopbackOptions],
    ) -> Pair[WebTransportSession, _Server]:
        """
        Open a session on a new connection, or raise why that failed.

        @param options: As for L{twisted_webtransport.connect}.
        """
        if not path.startswith("/"):
            raise ValueError(f"a path begins with a slash, and {path!r} does not")
        forClient, forRequest = splitOptions(options)
        url = f"https://localhost{path}"
        connecting = self.client(**forClient).connect(url, session, **forRequest)
        accepted: list[WebTransportSession] = []
        self.factory._acceptor.onSession = lambda driver: accepted.append(driver.session)
        try:
            # Wait long enough for the client's own deadlines to fire, with their clearer errors.
            client = self.run(connecting, within=3600)
        finally:
            self.factory._acceptor.onSession = None
        # The client's address is unique, so it picks out the link and the server's session.
        host = client._sessionDriver.request.host
        links: list[MemoryTransport | MemoryPort] = [*self._links, *self._udp.links]
        link = next(x for x in links if x.getHost() == host)
        server = next(x for x in accepted if x._sessionDriver.request.peer == host)
        return Pair(self, client, cast(_Server, server), link)

    def run(self, awaitable: Awaitable[_T], *, within: float = 1.0) -> _T:
        """
        Move bytes, and the clock as far as needed, until a Deferred or a
        coroutine is done. Return its result, or raise its exception.

        @raise AssertionError: If it is still waiting after C{within} seconds.
        """

        async def wait() -> _T:
            return await awaitable

        outcome: list[_T | Failure] = []
        Deferred.fromCoroutine(wait()).addBoth(outcome.append)
        self._runUntil(self.clock.seconds() + within, outcome)
        if not outcome:
            raise AssertionError(f"still waiting after {within:g} s on the fake clock")
        if isinstance(outcome[0], Failure):
            outcome[0].raiseException()
        return outcome[0]

    def flush(self) -> None:
        """Deliver all that can arrive without time passing."""
        self._step(0)

    def advance(self, seconds: float) -> None:
        """Let time pass, with each timer firing at its own moment."""
        end = self.clock.seconds() + seconds
        self._runUntil(end, [])
        self._step(end - self.clock.seconds())

    def _step(self, seconds: float) -> None:
        self.clock.advance(max(0.0, seconds))
        raiseFailure()

    def _runUntil(self, end: float, done: list[Any]) -> None:
        """Go from timer to timer, until C{done} has an item or no timer is due by C{end}."""
        clock = self.clock
        self.flush()
        while not done:
            due = min((call.getTime() for call in clock.getDelayedCalls()), default=end + 1)
            if due > end:
                return
            self._step(due - clock.seconds())


class Pair(Generic[_Client, _Server]):
    """
    The two ends of a session, and the link between them.

    @ivar client: The client's session.
    @ivar server: The server's session.
    """

    def __init__(
        self,
        _loopback: Loopback,
        _client: _Client,
        _server: _Server,
        _link: MemoryTransport | MemoryPort,
    ) -> None:
        self._loopback = _loopback
        self._ends = (_link, _link.other)
        self.client = _client
        self.server = _server

    def hold(self, *, toServer: bool = True, toClient: bool = True) -> None:
        """Stop delivering. The sender feels back-pressure, as from TCP."""
        clientEnd, serverEnd = self._ends
        clientEnd.held = toServer
        serverEnd.held = toClient
        # Either direction may have just been released.
        clientEnd.sendSoon()
        serverEnd.sendSoon()

    def release(self) -> None:
        """Deliver what was held, and go on delivering."""
        self.hold(toServer=False, toClient=False)
        self._loopback.flush()

    def starveCredit(self) -> None:
        """Stop both ends from granting credit as they read, until C{restoreCredit}."""
        for session in (self.client, self.server):
            session._sessionDriver.flow.withholdCredit(True)

    def restoreCredit(self) -> None:
        for session in (self.client, self.server):
            session._sessionDriver.flow.withholdCredit(False)
        self._loopback.flush()

    def cut(self) -> None:
        """Drop the connection, and all that is on its way."""
        for end in self._ends:
            end.lose(ConnectionLost("the link was cut"))
        self._loopback.flush()


@implementer(IStreamClientEndpoint)
class _Endpoint:
    """Connects a client to the loopback's server, by a new pair of memory transports."""

    def __init__(self, loopback: Loopback) -> None:
        self._loopback = loopback

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[Any]:
        net = self._loopback
        # Each connection gets a port number of its own, by which Loopback.connect finds it.
        here = IPv4Address("TCP", "127.0.0.1", 1024 + len(net._links))
        there = IPv4Address("TCP", "127.0.0.1", 443)
        tls = TLSMemoryBIOFactory(net._certificate, False, net.factory, net.clock)
        client: Any = protocolFactory.buildProtocol(there)
        server: Any = tls.buildProtocol(here)
        near = MemoryTransport(net.clock, client, here, net._latency)
        far = MemoryTransport(net.clock, server, there, net._latency)
        near.other, far.other = far, near
        net._links.append(near)
        server.makeConnection(far)
        client.makeConnection(near)
        return succeed(client)
