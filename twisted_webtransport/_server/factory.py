"""
The protocol factory that makes a port a WebTransport server.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from twisted.internet.defer import Deferred, DeferredList, succeed
from twisted.internet.interfaces import IAddress, IProtocolNegotiationFactory
from twisted.internet.protocol import DatagramProtocol, Protocol, ServerFactory
from twisted.protocols.policies import WrappingFactory
from twisted.web.server import Site
from zope.interface import implementer

from .._capsules import dialects
from .._carrier.congestion import (
    DEFAULT_CONGESTION_CONTROL,
    CongestionControl,
    checkCongestionControl,
)
from .._carrier.incoming import IncomingConnection
from .._carrier.limits import Limits, limitsOrDefault
from .._common.arguments import expect
from .._common.clock import steadyClock
from .._http3.sockets.routing import Router
from .._session.factory import Application, asFactory
from .._session.session import SessionFactory, WebTransportSession
from .._tls.certificate import ServerCertificate
from .._web.asgi.runner import AfterStartUp
from .._web.asgi.site import ASGISite
from .._web.module import BrowserModuleResource
from .._web.plain import BodylessSite, DefaultResource
from .._web.resource import SiteSessions
from .._web.upgradable import takesPeer
from .admission import Acceptor
from .log import ServerLog
from .origins import OriginPolicy
from .proxies import TrustedProxies
from .routes import Routes
from .shutdown import Shutdown
from .tcp.pacing import Pacer
from .tcp.protocol import ServerProtocol

if TYPE_CHECKING:
    from .._http3.listener import Listener

WHY_PLAIN_NEEDS_WEBSOCKET = "without TLS, a session can arrive only as a WebSocket"


@implementer(IProtocolNegotiationFactory)
class WebTransportServerFactory(ServerFactory):
    """
    Listen with this on a TLS endpoint, or give it to a L{WebTransportService}.

    @param sessions: A factory or session class for all paths, or a mapping
        from paths to those.
    @param site: Serves ordinary requests, and routes any CONNECT that
        C{sessions} does not cover to its L{WebTransportResource}s. An L{ASGISite}
        is also told of start-up and shutdown.
    @param allowedOrigins: Origins to admit besides the server's own. C{"*"}
        means all but C{"null"}.
    @param fallbackDialect: What C{auto} speaks to a client that gives no sign.
    @param websocket: Also accept sessions over WebSockets.
    @param trustedProxies: Addresses or networks whose forwarding headers to believe.
    @param congestionControl: What sets the rate at which HTTP/3 sends.
    @param trace: Called with a line of text for each capsule.
    """

    noisy = False

    def __init__(
        self,
        sessions: Application | Mapping[str, Application] | None = None,
        *,
        site: Site | None = None,
        allowedOrigins: Iterable[str] = (),
        dialect: str = "auto",
        fallbackDialect: str = "draft-14",
        websocket: bool = False,
        trustedProxies: Iterable[str] = (),
        congestionControl: CongestionControl = DEFAULT_CONGESTION_CONTROL,
        limits: Limits | None = None,
        trace: Callable[[str], object] | None = None,
        reactor: Any = None,
    ) -> None:
        if isinstance(sessions, Site):
            raise TypeError("pass a Site by name: WebTransportServerFactory(site=site)")
        if sessions is None and site is None:
            raise TypeError("a server needs sessions, a site, or both")
        expect(site is None or isinstance(site, Site), "site", "a twisted.web Site", site)
        expect(trace is None or callable(trace), "trace", "a function, such as print", trace)
        expect(websocket in (True, False), "websocket", "True or False", websocket)
        if reactor is None:
            from twisted.internet import reactor
        limits = limitsOrDefault(limits)
        proxies = TrustedProxies(trustedProxies)
        if sessions is None or isinstance(sessions, Mapping):
            # ASGI has no WebTransport, so such an application is never asked about a session.
            inSite = None if site is None or isinstance(site, ASGISite) else SiteSessions(site)
            routes = Routes(sessions or {}, inSite)
            root: SessionFactory = routes
            fallback = DefaultResource(routes.has)
        else:
            root = asFactory(sessions)
            fallback = DefaultResource(lambda path: True)
        if websocket and site is None:
            fallback.putChild(b"webtransport.js", BrowserModuleResource())
        self._asgi = None
        if isinstance(site, ASGISite):
            self._asgi = site._runner
            self._asgi.instances.findClient = proxies.clientAndScheme
            root = AfterStartUp(self._asgi, root)
            if websocket:
                site.resource.putChild(b"webtransport.js", BrowserModuleResource())
        # Even with no Site of the application's, ordinary requests need an answer.
        self._site = site or BodylessSite(fallback, timeout=limits.idleTimeout, reactor=reactor)  # type: ignore[no-untyped-call]
        self._reactor = reactor
        clock = steadyClock(reactor)
        self._acceptor = Acceptor(
            clock=clock,
            limits=limits,
            congestionControl=checkCongestionControl(congestionControl),
            dialect=dialects.named(dialect),
            fallback=dialects.namedCapsuleDialect(fallbackDialect),
            origins=OriginPolicy(allowedOrigins),
            proxies=proxies,
            websocket=websocket,
            root=root,
            log=ServerLog(clock),
            trace=trace,
        )
        self._registry = self._acceptor.registry
        self._shutdown = Shutdown(self._acceptor)
        self._http3Listeners: WeakSet[Listener] = WeakSet()
        self._pacer = Pacer(clock)

    def acceptableProtocols(self) -> list[bytes]:
        return [b"h2", b"http/1.1"]

    def startFactory(self) -> None:
        self._acceptor.draining = False
        self._site.doStart()
        if self._asgi is not None:
            self._asgi.start()

    def _whenStarted(self) -> Deferred[None]:
        """Start an ASGI application, if there is one that has not started, and wait for it."""
        return succeed(None) if self._asgi is None else self._asgi.whenStarted()

    def stopFactory(self) -> None:
        # Requests that outlive the port still need the Site's access log.
        self._registry.whenEmpty().addCallback(lambda _: self._site.doStop())

    def buildProtocol(self, addr: IAddress | None) -> Protocol:
        return ServerProtocol(self._acceptor, self._site, self._pacer)

    def _plainFactory(self) -> WrappingFactory:
        """Make a factory for a listener with no TLS, behind a proxy that terminates TLS."""
        if not self._acceptor.websocket:
            raise ValueError(f"a plain listener needs --websocket: {WHY_PLAIN_NEEDS_WEBSOCKET}")
        return _PlainFactory(self)  # type: ignore[no-untyped-call]

    def _http3Listener(
        self, certificate: ServerCertificate, router: Router | None = None
    ) -> DatagramProtocol:
        """Make the UDP protocol for HTTP/3, which shares this factory's limits and shutdown."""
        from .._http3.listener import Listener

        def admit(connection: IncomingConnection, peer: IAddress, host: IAddress) -> bool:
            return self._registry.admit(connection, peer) and takesPeer(self._site, peer, host)

        listener = Listener(self._acceptor, admit, self._registry.remove, certificate, router)
        self._http3Listeners.add(listener)
        return listener

    def _whenNoNewcomers(self) -> Deferred[Any]:
        """Fires once no HTTP/3 client is waiting for its handshake to begin."""
        return DeferredList([each.whenNoNewcomers() for each in self._http3Listeners])

    @property
    def openSessions(self) -> list[WebTransportSession]:
        """The sessions that are open now."""
        return [driver.session for driver in self._acceptor.sessions]

    def drain(self) -> Deferred[None]:
        """
        Refuse new connections and sessions, and ask the others to finish. After
        C{Limits.drainTimeout}, close them, and C{Limits.closeTimeout} later abort
        whatever is left.

        @return: Fires when the last connection has gone, and an ASGI application has shut down.
        """
        asgi, seconds = self._asgi, self._acceptor.limits.closeTimeout
        if asgi is None:
            return self._shutdown.drain()
        asgi.cancelStartUp()
        asgi.instances.goAway()
        return self._shutdown.drain().addCallback(lambda _: asgi.stop(seconds))


class _PlainFactory(WrappingFactory):
    """Serves the wrapped factory's sessions on connections that may lack TLS."""

    noisy = False
    wrappedFactory: WebTransportServerFactory

    def buildProtocol(self, addr: IAddress | None) -> Any:
        server = self.wrappedFactory
        return ServerProtocol(server._acceptor, server._site, server._pacer, plain=True)


def checkServer(factory: object) -> None:
    wanted = "a WebTransportServerFactory"
    expect(isinstance(factory, WebTransportServerFactory), "factory", wanted, factory)
