"""
A session's query may hold a token, so it reaches no log.
"""

from twisted.logger import formatEvent
from twisted.web.server import Site

from twisted_webtransport import (
    ProxySessionFactory,
    SessionFactory,
    WebTransportResource,
    error,
)

from ..support.case import Case
from ..support.raw import RawClient
from ..support.sites import Leaf, tree
from ..support.websocket import OURS

CARRIERS = [{}, {"http3": "only"}, {"websocket": True}]


class Refusing(SessionFactory):
    def buildSession(self, request):
        raise error.SessionRefused(403)


class Broken(SessionFactory):
    def buildSession(self, request):
        raise ZeroDivisionError


class Queries(Case):
    def begin(self, **options):
        self.seen = []
        self.root = tree(
            refusing=WebTransportResource(Refusing),
            broken=WebTransportResource(Broken),
            page=Leaf(lambda request: self.seen.append(request.uri) or b"page"),
        )
        site = Site(self.root)
        self.serve(None, site=site, http3=True, **options)
        site.doStart()
        self.addCleanup(site.doStop)

    def assertLogged(self, line, count):
        self.net.advance(1)
        text = "\n".join(map(formatEvent, self.events))
        self.assertNotIn("SECRET", text)
        self.assertEqual(text.count(line), count, text)

    def test_accepted(self):
        """The session still has its query."""
        self.begin(websocket=True)
        for options in CARRIERS:
            pair = self.net.connect("/echo?token=SECRET", **options)
            self.assertEqual(pair.server.request.query, "token=SECRET")
            self.assertEqual(pair.server.request.webRequest.args, {b"token": [b"SECRET"]})
            self.wait(pair.client.close())
        self.assertLogged("CONNECT /echo HTTP", 3)

    def test_refused(self):
        """By a factory, by its failure, by a proxy or by a resource, which sees the whole URI."""
        self.begin(websocket=True)
        proxy = ProxySessionFactory(self.net.clock, "https://a/refusing", client=self.net.client())
        self.root.putChild(b"proxy", WebTransportResource(proxy))
        for path in ("/proxy", "/refusing", "/broken", "/page", "/missing"):
            for options in CARRIERS:
                with self.assertRaises(error.SessionRefused):
                    self.net.connect(f"{path}?token=SECRET", **options)
            self.assertLogged(f"CONNECT {path} HTTP", 6 if path == "/refusing" else 3)
        self.assertEqual(self.seen, [b"/page?token=SECRET"] * 3)
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 3)

    def test_webSocketsAreOff(self):
        """A page's fallback reaches the Site as a GET, from HTTP/1.1 or HTTP/2."""
        self.begin()
        with self.assertRaises(error.SessionRefused):
            self.net.connect("/missing?token=SECRET", websocket=True)
        offer = {"sec-websocket-protocol": OURS, "sec-websocket-version": "13"}
        RawClient(self.net).connect(extra=offer, protocol="websocket", path="/missing?token=SECRET")
        self.assertLogged("GET /missing HTTP", 2)

    def test_ordinaryRequests(self):
        """They are logged in full, unless they ask for a session's resource."""
        self.begin()
        raw = RawClient(self.net)
        self.assertEqual((raw.get(1, "/echo?token=SECRET"), raw.get(3, "/page?q=1")), (405, 200))
        self.assertLogged("GET /page?q=1 HTTP", 1)

    def test_malformed(self):
        self.begin()
        for path in ("/echo?token=SECRET ", "/echo?token=SECRET\n", "/echo?token=SECRET x"):
            self.assertNotEqual(RawClient(self.net).connect(path=path), 200)
        self.assertLogged("began in", 0)
