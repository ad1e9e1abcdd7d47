"""
Origins, endpoints and addresses as people write them.
"""

import socket

from twisted.internet import reactor
from twisted.internet.address import IPv4Address
from twisted.internet.testing import MemoryReactorClock
from twisted.trial.unittest import SkipTest

from twisted_webtransport import (
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    connect,
)
from twisted_webtransport._carrier.outgoing import parseURL
from twisted_webtransport._common.addresses import everyInterface

from ..support.case import Case
from ..support.processes import LiveCase
from ..support.raw import CERTIFICATE, RawClient


class Origins(Case):
    def assertAdmits(self, entry, admitted, refused):
        net = self.serve(allowedOrigins=[entry])
        for origins, status in ((admitted, 200), (refused, 403)):
            for origin in origins.split():
                self.assertEqual(RawClient(net).connect(extra={"origin": origin}), status, origin)

    def test_wildcard(self):
        """It covers subdomains at any depth, with that scheme and port alone."""
        self.assertAdmits(
            "https://*.a.example",
            "https://b.a.example https://c.b.a.example:443",
            "https://a.example https://ba.example https://b.a.example.net http://b.a.example "
            "https://b.a.example:8443 https://*.a.example null",
        )

    def test_international(self):
        """A name matches what a browser sends for it."""
        self.assertAdmits("https://Bücher.example", "https://xn--bcher-kva.example", "")
        self.assertAdmits("*.faß.example", "https://a.xn--fa-hia.example", "https://a.fass.example")
        self.assertEqual(parseURL("https://faß.example/").host, "xn--fa-hia.example")

    def test_noScheme(self):
        """It means HTTPS at that port, and HTTP too only on this machine."""
        self.assertAdmits(
            "localhost:3000",
            "http://localhost:3000 https://localhost:3000 localhost:3000",
            "http://localhost:3001 http://localhost",
        )
        self.assertAdmits("[::1]:3000", "http://[::1]:3000", "")
        self.assertAdmits(
            "a.example", "https://a.example a.example", "http://a.example https://a.example:8443"
        )
        self.assertAdmits("127.a.example:80", "", "http://127.a.example")

    def test_finalDot(self):
        """It makes no difference, on either side."""
        self.assertAdmits("https://a.example.", "https://a.example https://a.example.", "")
        self.assertAdmits("https://a.example", "https://a.example.", "https://a.example..")

    def test_mistakes(self):
        """A wildcard that is misplaced or has no domain is refused at the start."""
        for entry in ("https://*", "*.com", "https://*a.example", "a.*.example", "*.0.0.1", ""):
            failure = self.assertRaises(ValueError, self.serve, allowedOrigins=[entry])
            self.assertIn("https://*.example.com", str(failure))


class Endpoints(Case):
    def test_hostAndPort(self):
        """A service listens at host:port, and Twisted's descriptions mean what they did."""
        for given, interface in [
            ("127.0.0.1:443", "127.0.0.1"),
            ("localhost:443", "127.0.0.1"),
            ("[::1]:443", "::1"),
            (":443", everyInterface()),
            ("tcp:443", ""),
            ("tcp6:443", "::"),
        ]:
            clock = MemoryReactorClock()
            factory = WebTransportServerFactory(WebTransportSession, websocket=True, reactor=clock)
            WebTransportService(factory, given, CERTIFICATE, plainEndpoints=given).startService()
            self.assertEqual([(x[0], x[3]) for x in clock.tcpServers], [(443, interface)] * 2)
        self.assertRaises(ValueError, WebTransportService, factory, "[::1]:70000", CERTIFICATE)


class DualStack(LiveCase):
    async def test_peer(self):
        """On each carrier, an IPv4 client of an IPv6 socket has its IPv4 address."""
        if not (socket.has_ipv6 and everyInterface()):
            raise SkipTest("needs dual-stack sockets")
        factory = WebTransportServerFactory(WebTransportSession, websocket=True)
        service = WebTransportService(factory, "[::ffff:127.0.0.1]:0", CERTIFICATE, http3=True)
        service.startService()
        self.addCleanup(service.stopService)
        url = f"https://127.0.0.1:{service.addresses[0].port}/"
        for options in ({}, {"http3": "only"}, {"websocket": True}):
            session = await connect(reactor, url, verify=False, **options)
            peer = factory.openSessions[-1].request.peer
            await session.close()
            self.assertEqual((type(peer), peer.host), (IPv4Address, "127.0.0.1"))
