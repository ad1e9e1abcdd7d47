"""
The servers of a route, and the links that lead to them.
"""

from twisted.internet.defer import succeed
from twisted.internet.task import Clock, deferLater
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.web.server import Site

from twisted_webtransport import ForwardingSessionFactory, ProxySessionFactory, WebTransportClient
from twisted_webtransport.testing import Loopback

from ..support.raw import CERTIFICATE
from .pages import Page
from .sockets import Socket

ROUTES = ("direct", "proxy", "forward")


class Server(Loopback):
    """Its C{connect} can share a client's connections."""

    shared = None

    def client(self, **options):
        return self.shared or super().client(**options)


class Host:
    """
    One client, whose sessions share connections.

    @ivar links: Something with C{hold} and C{cut} for each connection.
    """

    def __init__(self, network, server, latency, rate=None, limits=None):
        self.network, self.server, self.latency, self.rate = network, server, latency, rate
        self.links = []
        options = {"limits": limits or network.limits, **network.carrier.client}
        if network.carrier.udp:
            self.client = server.client(**options)
        else:
            self.client = WebTransportClient(
                network.clock,
                certificateHashes=[CERTIFICATE.hash],
                endpointFactory=lambda *_: self,
                **options,
            )

    def connect(self, factory):
        clock = self.network.clock
        tls = TLSMemoryBIOFactory(CERTIFICATE, False, self.server.factory, clock)
        port = self.network.nextPort()
        client = factory.buildProtocol(None)
        server = tls.buildProtocol(Socket.address(port))
        self.links.append(self.network.join(client, server, port, self.latency, self.rate))
        return succeed(client)

    def open(self, path, session):
        if not self.network.carrier.udp:
            connecting = self.client.connect(f"https://localhost{path}", session)
            return self.server.run(connecting, within=100)
        self.server.shared = self.client
        try:
            self.links.append(self.server.connect(path, session))
        finally:
            self.server.shared = None
        return self.links[-1].client


class Service:
    """The endpoint of a TCP service that takes its time to answer a connect."""

    def __init__(self, network, protocol, delay):
        self.network, self.protocol, self.delay = network, protocol, delay

    def connect(self, factory):
        def answer():
            client = factory.buildProtocol(None)
            self.network.join(client, self.protocol(), self.network.nextPort())
            return client

        return deferLater(self.network.clock, self.delay, answer)


class Network:
    """
    @ivar front: The server that users connect to.
    @ivar origin: The one with the application, which may be the same.
    @ivar pool: The proxy's client.
    """

    def __init__(self, route, carrier, limits, setting, sessions, protocol):
        self.carrier, self.limits, self.clock = carrier, limits, Clock()
        self.sockets, self.pool = [], None
        self.hasPages = setting.limits == "strict"
        if route == "forward":
            service = Service(self, protocol, setting.farLatency * 2)
            sessions = ForwardingSessionFactory(self.clock, service)
        if route == "proxy":
            self.origin = self.serve(sessions, setting.farLatency)
            self.pool = Host(self, self.origin, setting.farLatency)
            proxy = ProxySessionFactory(self.clock, "https://localhost/", client=self.pool.client)
            self.front = self.serve(proxy, setting.latency)
        else:
            self.front = self.origin = self.serve(sessions, setting.latency)

    def serve(self, sessions, latency):
        options = {"limits": self.limits, "certificate": CERTIFICATE, **self.carrier.server}
        # A Site wakes every second, which would slow the programs that fetch no pages.
        site = Site(Page()) if self.hasPages else None
        return Server(sessions, site=site, clock=self.clock, latency=latency, **options)

    def nextPort(self):
        return 1024 + len(self.sockets)

    def join(self, *arguments):
        near = Socket.join(self.clock, *arguments)
        self.sockets += [near, near.other]
        return near
