"""
Every refusal is answered and logged.
"""

from twisted.internet.protocol import Protocol
from twisted.internet.ssl import CertificateOptions, platformTrust
from twisted.web.http import HTTPChannel
from twisted.web.server import Site

from twisted_webtransport import EchoSession, Limits

from ..support import websocket as ws
from ..support import wire as w
from ..support.case import Case
from ..support.protocols import Recording
from ..support.quic import RawQuic
from ..support.raw import RawClient, dial, link
from ..support.sites import Leaf, tree
from ..support.websocket import RawWebSocket, upgrade

PATH = "/echo?token=secret"
ORDINARY = b"GET /page HTTP/1.1\r\nHost: a\r\n\r\n"
COOKIE = b"Cookie: " + b"secret" * 3400


def withLines(request, *lines, first=True):
    """Before its other headers, or after them."""
    added = b"".join(b"\r\n" + each for each in lines)
    if first:
        return request.replace(b"\r\n", added + b"\r\n", 1)
    return request.replace(b"\r\n\r\n", added + b"\r\n\r\n")


class RefusalCase(Case):
    def begin(self, channel=None, websocket=True, **options):
        site = Site(tree(page=Leaf(lambda request: b"page")))
        site.protocol = channel or site.protocol
        self.websocket = websocket
        self.serve(None, site=site, websocket=websocket, **options)

    def join(self, client):
        dial(self.net, client, b"http/1.1")

    def ask(self, request):
        self.events.clear()
        self.join(raw := RawWebSocket(self.net.clock))
        raw.send(request)
        return raw

    def lines(self):
        kinds = ("session-refused", "limit", "connection-failed")
        return "\n".join(line for kind in kinds for line in self.logged(kind))

    def assertRefused(self, request, status, cause):
        raw = self.ask(request)
        self.assertEqual(raw.status, status)
        self.assertIn(cause, self.lines())
        self.assertNotIn("secret", self.lines())
        self.net.advance(0.6)
        self.assertEqual((raw.lost, self.net.factory.openSessions), (True, []))


class OverTLS(RefusalCase):
    def test_sessionsHaveOurLimit(self):
        """Each of these is over one of twisted.web's."""
        self.begin()
        for request in (
            withLines(upgrade(PATH), COOKIE),
            withLines(upgrade(PATH), *[b"a: " + b"b" * 5000] * 4),
            withLines(upgrade(PATH), *[b"a: b"] * 600),
            upgrade(PATH + "x" * 20000),
        ):
            self.assertEqual(self.ask(request).status, 101)

    def test_tooLarge(self):
        """Whether or not it has yet said that it wants a session, and even if it never ends."""
        self.begin()
        for first in (True, False):
            for lines in ([COOKIE * 4], [COOKIE] * 4, [b"a:"] * 2100, [b"a:", *[b" b"] * 9000]):
                request = withLines(upgrade(PATH), *lines, first=first)
                self.assertRefused(request, 431, "65536 bytes; see --max-header-size")
                self.assertEqual(len(self.logged("session-refused")), not first)
        self.assertRefused(upgrade(PATH + "x" * 70000), 431, "request line is over")
        self.assertRefused(upgrade(PATH)[:-2] + COOKIE * 4, 431, "headers are over")

    def test_smallLimit(self):
        """It holds for sessions, and for nothing else."""
        self.begin(limits=Limits(maxHeaderSize=2000))
        self.assertRefused(withLines(upgrade(PATH), COOKIE[:2000]), 431, "at '/echo' with 431")
        self.assertEqual(self.ask(withLines(ORDINARY, COOKIE[:9000])).status, 200)

    def test_malformed(self):
        self.begin()
        for first in (True, False):
            for line in (b"secret", b"a b: secret", b"Cookie: secret\0", b"Content-Length: secret"):
                request = withLines(upgrade(PATH), line, first=first)
                self.assertRefused(request, 400, "400: one of its headers is malformed")
        self.assertRefused(upgrade(PATH + " x"), 400, "its request line is malformed")

    def test_siteKeepsItsLimits(self):
        """To the byte and the header, with sessions on or off."""
        room = 16384 - len(ORDINARY.replace(b"\r\n", b""))
        for websocket in (True, False):
            self.begin(websocket=websocket)
            for lines in ([COOKIE[:room]], [b"a: b"] * 499):
                self.assertEqual(self.ask(withLines(ORDINARY, *lines)).status, 200)
            for lines in ([COOKIE[: room + 1]], [b"a: b"] * 500, [COOKIE]):
                self.assertRefused(withLines(ORDINARY, *lines), 400, "the Site's HTTPChannel")

    def test_generousSite(self):
        """Its larger limits are not for sessions."""

        class Channel(HTTPChannel):
            MAX_LENGTH = totalHeadersSize = 100_000

        self.begin(Channel)
        self.assertEqual(self.ask(withLines(ORDINARY, COOKIE * 4)).status, 200)
        self.assertRefused(withLines(upgrade(PATH), COOKIE * 4), 431, "--max-header-size")

    def test_laterRequest(self):
        """A proxy uses one connection for many, and each is counted afresh."""
        self.begin()
        for cookie, status in ((COOKIE, b"101"), (COOKIE * 4, b"431")):
            self.join(client := Recording())
            client.transport.write(withLines(ORDINARY, COOKIE[:16000]) * 5)
            client.transport.write(withLines(upgrade(PATH), cookie))
            self.net.advance(0.6)
            answers = client.data.split(b"HTTP/1.1 ")[1:]
            self.assertEqual([each[:3] for each in answers], [b"200"] * 5 + [status])

    def test_rateLimited(self):
        self.begin()
        for _ in range(12):
            self.join(raw := RawWebSocket(self.net.clock))
            raw.send(upgrade(PATH + " x"))
        self.assertEqual(len(self.logged("connection-failed")), 10)

    def test_leftToTheSite(self):
        """The log says why it was not taken for a session."""
        self.begin()
        self.assertRefused(upgrade(PATH, Upgrade=None, Connection="close"), 405, "proxy must pass")
        self.begin(websocket=False)
        self.assertRefused(upgrade(PATH, Connection="close"), 405, "needs --websocket")

    def test_shuttingDown(self):
        self.begin()
        self.join(raw := RawWebSocket(self.net.clock))
        raw.send(upgrade(PATH)[:-2])
        self.net.factory.drain()
        raw.send(b"\r\n")
        self.assertEqual(raw.status, 503)
        self.assertIn("503: the server is shutting down", self.lines())


class WithoutTLS(OverTLS):
    def join(self, client):
        factory = self.net.factory
        # With WebSockets off there is no plain listener, but the factory can still be given TCP.
        factory = factory._plainFactory() if self.websocket else factory
        link(self.net.clock, client, factory.buildProtocol(None))


class Others(RefusalCase):
    def test_connectionWhileShuttingDown(self):
        self.begin()
        self.net.factory.drain()
        self.assertTrue(self.ask(b"").lost)
        self.assertIn("the server is shutting down", self.lines())

    def test_siteDeclines(self):
        site = Site(tree())
        site.buildProtocol = lambda address: None
        self.serve(None, site=site)
        for alpn in (b"h2", b"http/1.1"):
            self.events.clear()
            dial(self.net, Protocol(), alpn)
            self.assertIn("the Site declined", self.lines())

    def test_failedTLSHandshake(self):
        self.begin()
        dial(self.net, Protocol(), tls=CertificateOptions(trustRoot=platformTrust()))
        self.assertRegex(self.lines(), "the TLS handshake failed: [a-z]")

    def test_goingAway(self):
        raw, _ = self.rawClient(sessions=EchoSession)
        self.net.factory.drain()
        self.net.advance(1)
        raw.connect(3)
        self.assertEqual(raw.resets[3], w.REFUSED_STREAM)
        self.assertIn("REFUSED_STREAM: the connection is going away", self.lines())

    def test_webSocketIsOffOnHTTP2(self):
        self.begin(websocket=False)
        raw = RawClient(self.net, w.SAYS["draft-14"])
        extra = {":protocol": "websocket", ":path": PATH, "sec-websocket-protocol": ws.OURS}
        self.assertEqual(raw.connect(extra=extra), 405)
        self.assertIn("at '/echo' with 405: it came as a WebSocket", self.lines())


class MalformedOnOtherCarriers(RefusalCase):
    def test_http2(self):
        self.begin()
        raw = RawClient(self.net)
        raw.send(w.frame(w.HEADERS, w.END_HEADERS, 1, raw.encoder.encode({"cookie": "secret"})))
        self.assertIn("PROTOCOL_ERROR: its headers are malformed", self.lines())
        self.assertNotIn("secret", self.lines())

    def quic(self):
        self.serve(EchoSession, http3=True)
        return RawQuic(self.net)

    def test_http3Malformed(self):
        raw = self.quic()
        raw.quic.send_stream_data(0, b"\x01\x03\x00\x00\xc1")  # HEADERS with only ":path: /".
        raw.settle()
        self.assertEqual(raw.closeCode, 0x10E)
        self.assertIn("code 0x10e (H3_MESSAGE_ERROR)", self.lines())

    def test_http3Misdirected(self):
        self.assertEqual(self.quic().connect(protocol="other"), 421)
        self.assertIn("with 421", self.lines())
