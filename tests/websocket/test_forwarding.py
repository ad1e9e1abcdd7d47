"""
The forms that proxies give to an upgrade and to their forwarding headers, as raw bytes.
"""

from twisted.internet.address import UNIXAddress
from twisted.internet.task import Clock
from twisted.web.resource import Resource
from twisted.web.server import Site

from twisted_webtransport import EchoSession, Limits

from ..support import websocket as ws
from ..support import wire as w
from ..support.case import Case
from ..support.raw import RawClient, link, reset
from ..support.websocket import RawWebSocket, upgrade

PROXY = "10.0.0.1"


class ForwardingCase(Case):
    def begin(self, most=1000):
        limits = Limits(maxConnectionsPerAddress=most)
        trusted = ["10.0.0.0/24", "unix"]
        return self.serve(EchoSession, websocket=True, trustedProxies=trusted, limits=limits)

    def send(self, request, peer=None):
        raw = RawWebSocket(self.net.clock)
        server = self.net.factory._plainFactory().buildProtocol(None)
        link(self.net.clock, raw, server, PROXY)
        if peer is not None:
            server.transport.getPeer = lambda: peer
        raw.send(request)
        return raw

    def forwardedFor(self, value, peer=None):
        return self.send(upgrade(X_Forwarded_For=value), peer)

    @property
    def request(self):
        return self.net.factory.openSessions[-1].request


class Sites(ForwardingCase):
    def test_secureBehindTheProxy(self):
        """A request on a plain listener counts as secure, though its transport is not TLS."""
        seen = []

        class Page(Resource):
            isLeaf = True

            def render_GET(self, request):
                seen.append((request.isSecure(), request.channel.isSecure()))
                return b""

        self.serve(EchoSession, websocket=True, site=Site(Page(), reactor=Clock()))
        self.send(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
        self.assertEqual(seen, [(True, False)])


class Addresses(ForwardingCase):
    def test_forms(self):
        """Each is read, and held to the limit."""
        self.begin(most=1)
        for value, host, port in (
            ("192.0.2.1:5000", "192.0.2.1", 5000),
            ("[2001:db8:1::1]:5000", "2001:db8:1::1", 5000),
            ("[2001:db8:2::1]", "2001:db8:2::1", 0),
            ("2001:db8:3::1:80", "2001:db8:3::1:80", 0),
            ("[fe80::1%eth0]:1", "fe80::1", 1),
            ("192.0.2.2:1, [::ffff:10.0.0.2]:2, 10.0.0.3:3", "192.0.2.2", 1),
            # A client on the proxies' own network.
            ("10.0.0.9", "10.0.0.9", 0),
        ):
            self.assertEqual([self.forwardedFor(value).status for _ in "12"], [101, 503], value)
            self.assertEqual((self.request.peer.host, self.request.peer.port), (host, port))
        self.assertEqual(self.logged("bad-forwarding"), [])

    def test_unreadable(self):
        """Such clients share the proxy's own limit, which keeps no other client out."""
        for peer in (None, UNIXAddress(None)):
            self.begin(most=1)
            first = self.forwardedFor("unknown", peer)
            self.assertEqual(first.status, 101)
            for value in (None, "", "192.0.2.1, _hidden", "192.0.2.1:65536", "192.0.2.1:", "[::1"):
                self.assertEqual(self.forwardedFor(value, peer).status, 503, value)
            self.assertEqual(self.forwardedFor("192.0.2.1", peer).status, 101)
            first.transport.abortConnection()
            self.net.flush()
            self.assertEqual(self.forwardedFor("unknown", peer).status, 101)

    def test_unreadableIsLogged(self):
        """Quoted, cut short, and at a limited rate."""
        self.begin()
        self.forwardedFor(None)
        for _ in range(11):
            self.forwardedFor("{a}\x1b" + "x" * 1000)
        missing, *lines = self.logged("bad-forwarding")
        self.assertIn("found no address in this trusted proxy's X-Forwarded-For", missing)
        self.assertEqual(len(lines), 9)
        self.assertIn("cannot read '{a}\\x1b" + "x" * 196 + "' in", lines[0])

    def test_overHTTP2(self):
        """Each session counts while its stream lasts, whichever connection that is on."""
        raw = RawClient(self.begin(most=1), address=PROXY)

        def connect(streamID, client, **more):
            fields = {"sec-websocket-version": "13", "sec-websocket-protocol": ws.OURS, **more}
            return raw.connect(
                streamID, {**fields, "x-forwarded-for": client}, protocol="websocket"
            )

        self.assertEqual(connect(1, "192.0.2.1", origin="https://other.example"), 403)
        self.assertEqual([connect(3, "192.0.2.1"), connect(5, "192.0.2.1:9")], [200, 503])
        self.assertEqual(self.forwardedFor("192.0.2.1").status, 503)
        self.assertEqual([connect(7, "unknown"), connect(9, None)], [200, 503])
        raw.send(reset(3, w.CANCEL))
        self.assertEqual(connect(11, "192.0.2.1"), 200)
        raw.tcp.abortConnection()
        self.net.flush()
        self.assertEqual(self.forwardedFor("192.0.2.1").status, 101)


class Schemes(ForwardingCase):
    def test_forms(self):
        self.begin()
        for value, scheme, other in (
            ("wss", "https", "http"),
            ("WSS", "https", "http"),
            ("ws", "http", "https"),
            ("http, https", "https", "http"),
            ("on", "http", "https"),
        ):
            for origin, status in ((scheme, 101), (other, 403)):
                headers = {"X_Forwarded_For": "192.0.2.1", "X_Forwarded_Proto": value}
                raw = self.send(upgrade(Origin=f"{origin}://server.example.com", **headers))
                self.assertEqual((raw.status, self.request.scheme), (status, scheme), value)
        first, _ = self.logged("bad-forwarding")
        self.assertIn("cannot read 'on' in this trusted proxy's X-Forwarded-Proto", first)


class Upgrades(ForwardingCase):
    def test_allowed(self):
        self.begin()
        for request in (
            upgrade(Content_Length="0"),
            upgrade(Content_Type="text/plain"),
            upgrade(Upgrade="h2c, WebSocket"),
            upgrade(Upgrade="websocket\r\nUpgrade: h2c"),
            upgrade(Connection="keep-alive\r\nConnection: UPGRADE"),
        ):
            raw = self.send(request)
            self.assertEqual(raw.status, 101, request)
            raw.say(ws.CREDIT, w.capsule(w.DATAGRAM, b"d"))
            self.assertIn((w.DATAGRAM, b"d"), raw.heard())

    def test_absoluteURI(self):
        """Its authority overrides the Host header's."""
        self.begin()
        for uri, expected in (
            ("http://a.example/b/c?d", ("a.example", "/b/c", "d")),
            ("HTTPS://a.example:8443", ("a.example:8443", "/", "")),
            ("https://[::1]?d=/e", ("[::1]", "/", "d=/e")),
        ):
            self.assertEqual(self.send(upgrade(uri)).status, 101)
            request = self.request
            self.assertEqual((request.authority, request.path, request.query), expected)

    def test_forbidden(self):
        for request, why in (
            (upgrade().replace(b"HTTP/1.1", b"HTTP/1.0"), "not HTTP/1.1"),
            (upgrade(Connection=None), "Connection: Upgrade"),
            (upgrade(Connection="keep-alive, upgraded"), "Connection: Upgrade"),
            (upgrade("http://a.example/", Host=None), "one Host"),
            (upgrade("http://a.example/", Host="a\r\nHost: b"), "one Host"),
            (upgrade("/a#b"), "fragment"),
            (upgrade("http://user@a.example/"), ":authority"),
            (upgrade("ftp://a.example/"), ":path"),
            (upgrade(Content_Length="10") + bytes(10), "a body"),
            (upgrade(Transfer_Encoding="chunked") + b"1\r\na\r\n0\r\n\r\n", "a body"),
        ):
            self.begin()
            self.assertEqual(self.send(request).status, 400, request)
            self.assertIn(why, self.logged("session-refused")[-1])
