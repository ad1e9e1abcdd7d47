"""
SETTINGS, CONNECT and its answer, as raw bytes.
"""

from OpenSSL import SSL
from twisted.internet.defer import Deferred
from twisted.internet.ssl import CertificateOptions, TLSVersion

from twisted_webtransport import (
    EchoSession,
    Limits,
    SessionFactory,
    WebTransportSession,
    error,
)

from ..support import wire as w
from ..support.case import Case
from ..support.raw import CERTIFICATE, CONNECT, RawClient, RawPeer, RawServer, link

# An eighth of the budget, shared by 100 sessions.
CREDIT = [(0x2B61, 2**23 // 100), (0x2B62, 2**18), (0x2B63, 2**18), (0x2B64, 100), (0x2B65, 100)]
REMOTE = [(0x2B66, 2**18)]
# OpenSSL's option that turns the extended master secret off.
NO_EMS = 0x1


def ours(settings):
    return [each for each in settings if each[0] >= 8]


class Deciding(SessionFactory):
    def __init__(self):
        self.decisions = []

    def buildSession(self, request):
        self.decisions.append(Deferred())
        return self.decisions[-1]


class Settings(Case):
    def test_server(self):
        """Each dialect's settings have their full 16-bit ids, with 8 first."""
        for dialect, expected in {
            "auto": [(8, 1), (0x2B60, 1), (0x2B67, 1), *CREDIT, *REMOTE],
            "draft-05": [(8, 1), (0x2B60, 100)],
            "draft-14": [(8, 1), (0x2B60, 100), *CREDIT, *REMOTE],
            "draft-16": [(8, 1), (0x2B60, 1), (0x2B67, 1), *CREDIT, *REMOTE],
            "node": [(8, 1), *CREDIT],
        }.items():
            raw = RawClient(self.serve(dialect=dialect))
            self.assertEqual(ours(raw.settings[0]), expected, dialect)

    def test_client(self):
        """A client sends 0x2b67 only once it knows that it will speak draft-16."""
        start = [(8, 1), (0x2B60, 1), *CREDIT, *REMOTE]
        for pin, server, expected in [
            ("auto", "draft-14", [start]),
            ("auto", "draft-16", [start, [(0x2B67, 1)]]),
            ("draft-05", "draft-05", [[(8, 1), (0x2B60, 1)]]),
            ("draft-14", "draft-14", [start]),
            ("draft-16", "draft-16", [[(8, 1), (0x2B67, 1), *CREDIT, *REMOTE]]),
            ("node", "node", [[(8, 1), *CREDIT]]),
        ]:
            raw, _ = self.rawServer(server, pin=pin)
            self.assertEqual([ours(each) for each in raw.settings], expected, pin)

    def test_clientWaitsForSettings(self):
        """No CONNECT goes out before the server's SETTINGS."""
        raw = RawServer(None)
        raw.request()
        self.assertEqual(raw.headers, {})
        raw.send(w.settings(w.SAYS["draft-05"]))
        self.assertEqual(raw.headers[1][":method"], "CONNECT")

    def test_serverWithoutSupport(self):
        """The client makes no request, and says what is missing."""
        for settings, pin, text in [
            ({0x2B60: 1}, "auto", "extended CONNECT"),
            ({8: 1}, "draft-05", "0x2b60"),
            ({8: 1}, "draft-16", "0x2b67"),
            ({8: 1, 0x2B60: 0}, "auto", "turned WebTransport off"),
            ({8: 1, 0x2B67: 2}, "auto", "0x2b67 is over 1"),
        ]:
            raw = RawServer(settings, dialect=pin)
            failure = self.failureResultOf(raw.request(), error.ConnectFailed).value
            self.assertEqual((failure.step, raw.headers), ("settings", {}))
            self.assertIn(text, str(failure))

    def test_clientWithoutSupport(self):
        """In draft-05 the client must send both settings too."""
        for settings in ({8: 1}, {0x2B60: 1}):
            self.assertEqual(RawClient(self.serve(dialect="draft-05"), settings).connect(), 400)

    def test_lateSettings(self):
        """The server decides when the CONNECT arrives."""
        raw = RawClient(self.serve())
        raw.send(w.settings({0x2B67: 1}))
        raw.connect()
        self.assertEqual(self.net.factory.openSessions[0].dialect, "draft-16")


class Requests(Case):
    def test_clientRequest(self):
        """The client's request has each required field."""
        raw = RawServer(w.SAYS["draft-16"])
        raw.request(
            url="https://Example.com:8443/é?a=%2b+b c",
            origin="https://site.example",
            subprotocols=["chat", 'a"b'],
        )
        self.assertEqual(
            raw.headers[1],
            {
                **CONNECT,
                ":authority": "example.com:8443",
                ":path": "/%C3%A9?a=%2b+b%20c",
                "origin": "https://site.example",
                "wt-available-protocols": r'"chat", "a\"b"',
                "webtransport-init": "u=262144, bl=262144, br=262144",
            },
        )

    def test_badURLs(self):
        """A bad URL is refused at the call."""
        client = self.serve().client()
        for url in ("http://a/", "https:///x", "https://a/#f", "https://u@a/", "https://a:x/", ""):
            self.assertIn(repr(url), str(self.assertRaises(ValueError, client.connect, url)))

    def test_malformedRequests(self):
        """A request without https, an authority or a path fails on its own stream."""
        raw = RawClient(self.serve())
        faults = [
            {"scheme": "http"},
            {"scheme": None},
            {"path": None},
            {"path": "echo"},
            {"authority": None},
            {"authority": None, "extra": {"host": "a"}},
            {"authority": "user@a"},
            {"extra": {"content-length": "0"}},
            {"method": "GET"},
        ]
        for number, fault in enumerate(faults):
            self.assertIsNone(raw.connect(2 * number + 1, **fault))
            self.assertEqual(raw.resets[2 * number + 1], w.PROTOCOL_ERROR)
        self.assertEqual(raw.connect(101), 200)

    def test_otherProtocol(self):
        """Only the webtransport token makes a session."""
        self.assertEqual(RawClient(self.serve()).connect(protocol="connect-udp"), 501)

    def test_notFound(self):
        """A path with no route is 404 in each dialect."""
        for says in w.SAYS.values():
            self.assertEqual(RawClient(self.serve({"/echo": EchoSession}), says).connect(), 404)

    def test_origins(self):
        """The same origin, a bare host and no origin get in; others must be listed."""
        own = [
            None,
            "https://server.example.com",
            "HTTPS://Server.example.com:443",
            "server.example.com",
        ]
        foreign = [
            "http://server.example.com",
            "https://server.example.com:8443",
            "https://server.example.com.evil.example",
            "https://server.example.com@evil.example",
            "https://server.example.com, https://evil.example",
            "https://[",
            "evil.example",
            "",
        ]
        for allowed, admitted in [
            ([], own),
            (["*"], own + foreign),
            (["null"], [*own, "null"]),
            (["http://server.example.com:80/"], own + foreign[:1]),
        ]:
            net = self.serve(allowedOrigins=allowed)
            for origin in [*own, *foreign, "null"]:
                status = RawClient(net).connect(extra={"origin": origin})
                self.assertEqual(status, 200 if origin in admitted else 403, (allowed, origin))

    def test_originIsLogged(self):
        """The log names the option that would admit it, and quotes the peer's text."""
        RawClient(self.serve()).connect(extra={"origin": "https://a.example\x1b[2J{x}"})
        self.assertIn(
            r"--allow-origin 'https://a.example\x1b[2J{x}'", self.logged("session-refused")[0]
        )

    def test_sessionLimit(self):
        """One too many gets the dialect's refusal, and the connection goes on."""
        for dialect in ("draft-05", "draft-14", "draft-16", "node"):
            raw, _ = self.rawClient(dialect, limits=Limits(maxSessions=2))
            self.assertEqual(raw.connect(3), 200)
            expected = (426, w.NO_ERROR) if dialect == "draft-05" else (None, w.REFUSED_STREAM)
            self.assertEqual((raw.connect(5), raw.resets[5]), expected)
            raw.say(end=True)
            self.assertEqual((raw.connect(7), raw.goAways), (200, []))

    def test_clientKeepsToTheLimit(self):
        """The client opens another connection rather than go over 0x2b60."""
        self.serve(dialect="draft-05", limits=Limits(maxSessions=2))
        client = self.net.client(limits=Limits())
        hosts = [self.wait(client.connect("https://localhost/")).request.host for _ in "123"]
        self.assertEqual((hosts[0] == hosts[1], hosts[1] == hosts[2]), (True, False))
        self.assertEqual(self.logged("limit"), [])

    def test_optimisticCapsules(self):
        """Early capsules wait for acceptance, and are never read after a refusal."""
        raw = RawClient(self.serve(factory := Deciding()))
        for streamID in (1, 3):
            raw.connect(streamID)
        raw.say(w.capsule(w.DATAGRAM, b"early"), w.capsule(w.S3B, 0, b"too"))
        raw.say(w.capsule(w.MAX_DATA, b""), streamID=3)
        self.assertEqual((raw.headers, raw.data, raw.resets), ({}, {}, {}))
        factory.decisions[0].callback(EchoSession())
        factory.decisions[1].errback(error.SessionRefused(403))
        self.assertEqual(raw.heard(), [(w.DATAGRAM, b"early"), (w.S3B, 0, b"too")])
        self.assertEqual((raw.status(3), raw.resets), (403, {3: w.NO_ERROR}))

    def test_earlyEnd(self):
        """A session that the client ended before acceptance starts, and then closes."""
        raw = RawClient(self.serve(factory := Deciding()))
        raw.connect()
        raw.say(w.capsule(w.DATAGRAM, b"only"), w.close(5), end=True)
        factory.decisions[0].callback(session := WebTransportSession())
        self.assertEqual(self.wait(session.receiveDatagram()), b"only")
        self.assertEqual((self.wait(session.whenClosed()).code, raw.ended), (5, {1}))

    def test_brokenFactories(self):
        """A factory's mistake is logged and answered with 500."""

        def unoffered(request):
            request.subprotocol = "other"
            return WebTransportSession()

        def noContent(request):
            request.responseStatus = 204
            return WebTransportSession()

        factory = SessionFactory()
        for build in (lambda r: 1 / 0, lambda r: None, unoffered, noContent, lambda r: factory):
            factory.buildSession = build
            self.assertEqual(RawClient(self.serve(factory)).connect(), 500)
            self.assertEqual(len(self.flushLoggedErrors()), 1)

    def test_badAnswers(self):
        """The client refuses an answer that breaks the rules."""
        for status, fields in [(200, {"wt-protocol": '"x"'}), (204, {}), ("2000", {})]:
            raw = RawServer(w.SAYS["draft-16"])
            connecting = raw.request(subprotocols=["y"])
            raw.respond(status, fields)
            self.failureResultOf(connecting, error.ConnectFailed)


class Fields(Case):
    def sendable(self, settings, init=None):
        """Bytes let through on their bidirectional stream, ours, and our unidirectional."""
        raw = RawClient(self.serve(), {8: 1, 0x2B61: 999, 0x2B64: 1, 0x2B65: 1, **settings})
        raw.connect(extra={"webtransport-init": init})
        session = self.net.factory.openSessions[0]
        raw.say(w.capsule(w.S3B, 0))
        for get in ("acceptBidirectional", "openBidirectional", "openUnidirectional"):
            self.wait(getattr(session, get + "Stream")()).write(bytes(100))
        sent = {streamID: len(data) for _, streamID, data in raw.heard(w.S3B)}
        return [sent.get(each, 0) for each in (0, 1, 3)]

    def test_firstCredit(self):
        """Each setting and key limits its own kind of stream, and the larger holds."""
        self.assertEqual(self.sendable({0x2B63: 1, 0x2B66: 2, 0x2B62: 3}), [1, 2, 3])
        self.assertEqual(self.sendable({0x2B63: 4}), [4, 4, 0])
        self.assertEqual(self.sendable({}, "bl=5, br=6;x, u=7, other=(a)"), [5, 6, 7])
        self.assertEqual(self.sendable({0x2B63: 9, 0x2B62: 1}, "bl=5, u=7"), [9, 9, 7])

    def test_badInit(self):
        """An invalid WebTransport-Init is refused with 400."""
        for value in ("u=", "u=1.5", "bl", 'br="1"', "u=-1", "u=(1)", "é"):
            self.assertEqual(
                RawClient(self.serve()).connect(extra={"webtransport-init": value}), 400
            )

    def test_subprotocols(self):
        """Strings or tokens are offered; the answer is a string, except to Node."""
        factory = SessionFactory.forSession(EchoSession, subprotocols=["b"])
        for offer, dialect, chosen in [
            ('"a", "b";q=1', "auto", '"b"'),
            ("a, b", "auto", '"b"'),
            ('"a","b"', "node", "b"),
            ('"b", 1', "auto", None),
            ('"b', "auto", None),
        ]:
            raw = RawClient(self.serve(factory, dialect=dialect))
            self.assertEqual(raw.connect(extra={"wt-available-protocols": offer}), 200)
            self.assertEqual(raw.headers[1].get("wt-protocol"), chosen)


class TLS12:
    """A TLS 1.2 peer, with the extended master secret or without."""

    def __init__(self, options):
        self.options = CertificateOptions(
            lowerMaximumSecurityTo=TLSVersion.TLSv1_2, acceptableProtocols=[b"h2"]
        )
        context = self.options.getContext()
        context.set_options(options)
        context.use_certificate(CERTIFICATE._identity.chain[0])
        context.use_privatekey(CERTIFICATE._identity.key)


class Security(Case):
    def test_exporter(self):
        """Keying material is TLS's, with the drafts' label and context."""
        raw = RawClient(self.serve())
        raw.connect(5)
        tls: SSL.Connection = raw.transport.getHandle()
        context = b"\0\0\0\0\0\0\0\x05" + b"\x03abc" + b"\x02de"
        self.assertEqual(
            self.net.factory.openSessions[0].exportKeyingMaterial(b"abc", 20, b"de"),
            tls.export_keying_material(b"EXPORTER-WebTransport", 20, context),
        )

    def test_serverNeedsMasterSecret(self):
        """Under TLS 1.2, a request without the extended master secret is malformed."""
        self.assertEqual(RawClient(self.serve(), tls=TLS12(0).options).connect(), 200)
        raw = RawClient(self.serve(), tls=TLS12(NO_EMS).options)
        self.assertEqual((raw.connect(), raw.resets), (None, {1: w.PROTOCOL_ERROR}))

    def test_clientNeedsMasterSecret(self):
        """Under TLS 1.2, the client makes no request without it."""
        raw = RawServer(w.SAYS["draft-16"], tls=TLS12(0).options)
        self.assertNoResult(raw.request())
        raw = RawServer(w.SAYS["draft-16"], tls=TLS12(NO_EMS).options)
        failure = self.failureResultOf(raw.request(), error.ConnectFailed)
        self.assertIn("extended master secret", failure.getErrorMessage())

    def test_cleartext(self):
        """Without TLS there is no HTTP/2, and so no session."""
        net = self.serve()
        raw = RawPeer(net.clock)
        link(net.clock, raw, net.factory.buildProtocol(None))
        raw.send(w.PREFACE, w.settings(w.SAYS["draft-16"]), raw.headersFrame(1, CONNECT))
        self.assertEqual((raw.status(), net.factory.openSessions), (None, []))
