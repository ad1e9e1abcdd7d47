"""
Sessions over WebSockets, against raw bytes.
"""

import tracemalloc

from twisted.internet.defer import Deferred, succeed
from twisted.internet.protocol import Protocol
from twisted.web.server import Site

from twisted_webtransport import (
    BrowserModuleResource,
    EchoSession,
    Limits,
    ProxySessionFactory,
    SessionFactory,
    WebTransportClient,
    WebTransportService,
    WebTransportSession,
    error,
)
from twisted_webtransport._cli.tap import buildService
from twisted_webtransport.testing import Loopback

from ..support import websocket as ws
from ..support import wire as w
from ..support.case import Case
from ..support.harness import BIG, Harness
from ..support.options import parsed
from ..support.protocols import Recording
from ..support.raw import CERTIFICATE, RawClient, dial, link, secured
from ..support.sites import Leaf, shouter, tree
from ..support.websocket import BINARY, CLOSE, PING, PONG, RawWebSocket, frame, upgrade
from ..support.wire import S3B, S3C, capsule, varint


class WebSocketCase(Harness, Case):
    def begin(self, sessions=EchoSession, **options):
        return self.serve(sessions, **{"websocket": True, **options})

    def ask(self, *args, address="127.0.0.1", **fields):
        raw = RawWebSocket(self.net.clock)
        raw.tcp = dial(self.net, raw, b"http/1.1", address)
        raw.send(upgrade(*args, **fields))
        return raw

    def opened(self, sessions=EchoSession, protocol=ws.OURS, **options):
        self.begin(sessions, **options)
        raw = self.ask("/", protocol)
        if protocol == ws.OURS:
            raw.say(ws.CREDIT)
        raw.messages()
        return raw, self.net.factory.openSessions[0]

    def assertEnded(self, raw, session, kind, text, code):
        self.assertIn(text, str(self.fails(kind, session.whenClosed())))
        self.assertEqual((raw.closeCode, raw.lost), (code, True))


class Handshakes(WebSocketCase):
    def test_accepted(self):
        """The answer is RFC 6455's, with no extension, and our first credit follows it."""
        self.begin()
        raw = self.ask("/a?b=c", Sec_WebSocket_Extensions="permessage-deflate")
        self.assertEqual((raw.status, raw.headers["sec-websocket-accept"]), (101, ws.ACCEPT))
        self.assertEqual(raw.headers["sec-websocket-protocol"], ws.OURS)
        self.assertNotIn("sec-websocket-extensions", raw.headers)
        first, receipt, data, *streams = raw.heard()
        self.assertEqual(receipt, (ws.RECEIPT, 0, 0))
        self.assertEqual((first[0], data[0]), (ws.FIRST_STREAM_DATA, w.MAX_DATA))
        self.assertEqual(streams, [(w.MAX_BIDI, 100), (w.MAX_UNI, 100)])
        (session,) = self.net.factory.openSessions
        self.assertEqual((session.request.path, session.request.query), ("/a", "b=c"))
        self.assertEqual((session.dialect, session.httpVersion), ("websocket", "HTTP/1.1"))
        self.assertFalse(session.features.keyingMaterial)
        self.assertRaises(error.NotSupported, session.exportKeyingMaterial, b"label", 8)

    def test_offUnlessAskedFor(self):
        self.begin(websocket=False)
        self.assertEqual((self.ask().status, self.net.factory.openSessions), (405, []))

    def test_applicationProtocols(self):
        self.begin(SessionFactory.forSession(EchoSession, subprotocols=["chat/2", "v1"]))
        for base, names, chosen in (
            (ws.OURS, [".x", ".chat%2F2", ".v1"], "chat/2"),
            (ws.POLYFILL, ["_x", "_v1"], "v1"),
        ):
            raw = self.ask("/", ", ".join([*(base + each for each in names), base]))
            self.assertEqual(raw.headers["sec-websocket-protocol"], base + names[1])
            self.assertEqual(self.net.factory.openSessions[-1].subprotocol, chosen)

    def test_origin(self):
        """A WebSocket carries cookies, so another site's page is refused."""
        self.begin(allowedOrigins=["https://friend.example"])
        for origin, status in {
            "https://server.example.com": 101,
            "https://friend.example": 101,
            "https://other.example": 403,
            "http://server.example.com": 403,
            "null": 403,
        }.items():
            for protocol in (ws.OURS, ws.POLYFILL):
                self.assertEqual(self.ask("/", protocol, Origin=origin).status, status, origin)

    def test_refusals(self):
        self.begin({"/": EchoSession})
        for raw, status in (
            (self.ask("/nowhere"), 404),
            (self.ask(Sec_WebSocket_Version="8"), 426),
            (self.ask(Sec_WebSocket_Key="short"), 400),
            (self.ask(Host=None), 400),
        ):
            self.assertEqual((raw.status, raw.lost), (status, True))
        self.assertEqual(len(self.logged("session-refused")), 4)

    def test_clientLeavesFirst(self):
        cancelled = []

        class Never(SessionFactory):
            def buildSession(self, request):
                return Deferred(cancelled.append)

        self.begin(Never)
        self.ask().transport.abortConnection()
        self.net.flush()
        self.assertEqual(len(cancelled), 1)

    def test_afterAnOrdinaryRequest(self):
        """A proxy may upgrade a connection that it has used before, and the Site's timeout ends."""
        site = Site(tree(page=Leaf(lambda request: b"page")), timeout=5)
        self.begin(None, site=site)
        raw = RawWebSocket(self.net.clock)
        dial(self.net, raw, b"http/1.1")
        raw.send(b"GET /page HTTP/1.1\r\nHost: a\r\n\r\n")
        raw.status, raw._buffer = None, b""
        raw.send(upgrade("/echo"))
        self.net.advance(100)
        raw.messages()
        raw.say(capsule(w.DATAGRAM, b"d"))
        self.assertEqual(raw.heard(), [(w.DATAGRAM, b"d")])

    def test_sitesOwnWebSockets(self):
        self.begin(None, site=Site(tree(ws=shouter())))
        raw = self.ask("/ws", None)
        raw.send(frame(ws.TEXT, b"hi"))
        self.assertEqual(raw.frames, [(ws.TEXT, b"HI")])


class OverHTTP2(WebSocketCase):
    def connect(self, raw, streamID=1, **more):
        fields = {"sec-websocket-version": "13", "sec-websocket-protocol": ws.OURS, **more}
        return raw.connect(streamID, fields, protocol="websocket")

    def test_echoAndClose(self):
        """RFC 8441: the same frames, on a stream."""
        raw = RawClient(self.begin())
        self.assertEqual(self.connect(raw), 200)
        self.assertEqual(raw.headers[1]["sec-websocket-protocol"], ws.OURS)
        (session,) = self.net.factory.openSessions
        raw.openWindows()
        raw.say(frame(BINARY, ws.CREDIT))
        for at in range(0, len(BIG), 100_000):
            raw.say(ws.header(BINARY, 100_009) + capsule(S3B, 0, BIG[at : at + 100_000]))
        raw.say(frame(BINARY, w.close(7, b"bye")))
        frames, _ = ws.readFrames(raw.data[1])
        said = w.readCapsules(b"".join(x for opcode, x in frames if opcode == BINARY))
        self.assertTrue(b"".join(each[2] for each in said if each[0] == S3B) == BIG)
        self.assertEqual((self.wait(session.whenClosed()).code, frames[-1][0]), (7, CLOSE))
        raw.say(frame(PONG, frames[-2][1]), frame(CLOSE))
        self.wait(session.close())
        self.assertEqual((raw.ended, raw.lost), ({1}, False))

    def test_limitsAndOrigin(self):
        raw = RawClient(self.begin(limits=Limits(maxSessions=1)))
        self.assertEqual(self.connect(raw, origin="https://other.example"), 403)
        self.assertEqual([self.connect(raw, each) for each in (3, 5)], [200, 429])

    def test_cut(self):
        for cut in (w.frame(w.DATA, w.END_STREAM, 1), w.frame(w.RST_STREAM, 0, 1, w.u32(0))):
            raw = RawClient(self.begin())
            self.connect(raw)
            (session,) = self.net.factory.openSessions
            raw.send(cut)
            self.fails(error.SessionAborted, session.whenClosed())
            self.assertEqual(self.connect(raw, 3), 200)


class Frames(WebSocketCase):
    def test_boundariesMeanNothing(self):
        raw, _ = self.opened()
        data = capsule(S3B, 0, b"one ") + capsule(S3C, 0, b"two")
        raw.send(frame(BINARY, data[:3], False), frame(PING, b"p"), frame(0, data[3:12]))
        raw.say(data[12:])
        self.assertEqual(b"".join(x[2] for x in raw.heard() if x[0] == S3B), b"one two")
        self.assertIn((PONG, b"p"), raw.frames)

    def test_notBufferedWhole(self):
        """A message's data reaches the application while its frame is still arriving."""
        for protocol, start in (
            (ws.OURS, varint(S3B) + varint(100_001) + varint(0)),
            (ws.POLYFILL, varint(S3B) + varint(1)),
        ):
            raw, session = self.opened(WebTransportSession, protocol)
            raw.send(ws.header(BINARY, len(start) + 100_000), start, b"early")
            stream = self.wait(session.acceptBidirectionalStream())
            self.assertEqual(self.wait(stream.read()), b"early")

    def test_badFrames(self):
        for data, text in (
            (frame(ws.TEXT, b"hello"), "text message"),
            (b"\x82\x01x", "unmasked"),
            (frame(0, b"x"), "CONTINUATION"),
            (frame(3), "opcode"),
            (frame(BINARY | 0x40), "Reserved bit"),
            (ws.header(PING, 200), "Control frame"),
            (frame(BINARY, capsule(S3B, 2**40)), "WT_MAX_STREAMS"),
            (frame(BINARY, capsule(S3B, 1, b"x")), "ours to open"),
        ):
            raw, session = self.opened()
            raw.send(data)
            self.assertEnded(raw, session, error.ProtocolViolation, text, 1002)

    def test_floods(self):
        for each in (frame(PING), frame(PONG), frame(BINARY)):
            raw, session = self.opened(limits=Limits(maxWastedFrames=100))
            raw.send(each * 101)
            self.assertEnded(raw, session, error.LimitExceeded, "maxWastedFrames", 1008)

    def test_deafPeer(self):
        """Datagrams and pings from a peer that reads nothing cost no more than the limits."""
        raw, session = self.opened(limits=Limits(datagramBuffer=100_000))
        raw.tcp.pauseProducing()
        unit = ws.header(BINARY, 1003) + capsule(w.DATAGRAM, bytes(1000))
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        for _ in range(30):
            raw.send(unit * 100, frame(PING, bytes(125)) * 10)
        self.assertLess(tracemalloc.get_traced_memory()[0], 1_000_000)
        self.assertNoResult(session.whenClosed())

    def test_closeWithoutCapsule(self):
        """It is no clean end, even with the code for a normal closure."""
        raw, session = self.opened()
        raw.send(frame(CLOSE, b"\x03\xe8gone"))
        self.assertEnded(raw, session, error.SessionAborted, "code 1000: 'gone'", 1011)

    def test_pageGoesAway(self):
        """Code 1001 is a clean close, and is answered, whether or not data is unconfirmed."""
        for data in b"", b"unconfirmed":
            raw, session = self.opened(WebTransportSession)
            raw.answersPings = False
            if data:
                self.wait(session.openUnidirectionalStream()).write(data)
                self.net.flush()
            raw.send(frame(CLOSE, b"\x03\xe9"))
            closed = self.wait(session.whenClosed())
            self.assertEqual((closed.code, closed.byPeer), (0, True))
            self.assertEqual((raw.closeCode, raw.lost), (1000, True))

    def test_pageGoesAwayWithinCapsule(self):
        raw, session = self.opened()
        raw.send(frame(BINARY, capsule(w.DATAGRAM, b"cut short")[:-1]), frame(CLOSE, b"\x03\xe9"))
        self.fails(error.ProtocolViolation, session.whenClosed())

    def test_closeNeedsThePong(self):
        raw, session = self.opened(WebTransportSession)
        raw.answersPings = False
        self.wait(session.openUnidirectionalStream()).write(b"data")
        closing = session.close(3, "done")
        self.net.flush()
        self.assertEqual([each[0] for each in raw.frames[-3:]], [BINARY, PING, BINARY])
        self.assertEqual(raw.frames[-1][1], w.close(3, b"done"))
        self.assertNoResult(closing)
        raw.send(frame(PONG, raw.frames[-2][1]), frame(CLOSE, b"\x03\xe8"))
        self.successResultOf(closing)
        self.assertEqual((raw.closeCode, raw.lost), (1000, True))

    def test_deadPeer(self):
        raw, session = self.opened()
        self.net.advance(200)
        raw.answersPings = False
        self.fails(error.LimitExceeded, session.whenClosed(), within=91)


class Polyfill(WebSocketCase):
    def test_exchange(self):
        """No lengths, inverted ids, credit for each stream, and a doubled slash."""
        self.begin({"/echo": EchoSession})
        raw = self.ask("//echo", "webtransport_kDraft1, webtransport_kDraft2")
        self.assertEqual(
            raw.messages()[1:], [varint(w.MAX_BIDI) + b"@d", varint(w.MAX_UNI) + b"@d"]
        )
        raw.say(varint(w.MAX_DATA) + varint(999), varint(S3B) + b"\1")
        self.assertEqual(raw.messages(), [varint(w.MAX_STREAM_DATA) + b"\1" + varint(2**18)])
        raw.say(varint(w.MAX_STREAM_DATA) + b"\1\x20")
        raw.send(frame(BINARY, varint(S3C)[:2], False), frame(0, varint(S3C)[2:] + b"\1hi"))
        self.assertEqual(raw.messages()[:2], [varint(S3B) + b"\1hi", varint(S3C) + b"\1"])
        self.net.factory.openSessions[0].close(5, "x")
        self.assertEqual(raw.messages(), [varint(w.CLOSE) + b"\0\0\0\5x"])
        self.assertEqual(raw.closeCode, 1000)

    def test_limits(self):
        limits = Limits(maxDatagramSize=2000, maxCapsuleSize=50_000)
        raw, session = self.opened(protocol=ws.POLYFILL, limits=limits)
        raw.say(bytes(40_000), bytes(2001))
        self.assertEqual(raw.messages(), [bytes(2001)])
        self.assertEqual(session.statistics().datagramsDroppedIncoming, 1)
        raw.say(bytes(50_001))
        self.assertEnded(raw, session, error.LimitExceeded, "maxCapsuleSize", 1008)

    def test_shortMessages(self):
        for message in (b"", varint(S3B)[:2], varint(S3B), varint(w.MAX_DATA)):
            raw, session = self.opened(protocol=ws.POLYFILL)
            raw.say(message)
            self.assertEnded(raw, session, error.MalformedCapsule, "", 1002)


class BehindAProxy(WebSocketCase):
    def plain(self, address="10.0.0.1", factory=None, **fields):
        raw, factory = RawWebSocket(self.net.clock), factory or self.net.factory._plainFactory()
        link(self.net.clock, raw, factory.buildProtocol(None), address)
        raw.send(upgrade(**fields))
        return raw

    def test_plainIsAChoice(self):
        self.begin()
        self.assertEqual(self.plain(factory=self.net.factory).status, 400)
        self.assertIn("--listen-plain", self.logged("session-refused")[0])
        self.assertEqual(self.plain().status, 101)
        off = self.begin(websocket=False).factory
        self.assertRaises(ValueError, WebTransportService, off, [], plainEndpoints="tcp:0")

    def test_forwardedAddress(self):
        """Only a named proxy is believed, and only for the entries that named proxies added."""
        self.begin(trustedProxies=["10.0.0.0/24"])
        for address, said, believed in (
            ("10.0.0.1", "192.0.2.7", "192.0.2.7"),
            ("::ffff:10.0.0.1", "198.51.100.1, 2001:db8::7, 10.0.0.2", "2001:db8::7"),
            ("10.0.0.1", "<script>", "10.0.0.1"),
            ("10.0.1.1", "192.0.2.7", "10.0.1.1"),
        ):
            self.plain(address, X_Forwarded_For=said)
            self.assertEqual(self.net.factory.openSessions[-1].request.peer.host, believed)

    def test_forwardedScheme(self):
        self.begin(trustedProxies=["10.0.0.1"])
        page = {"Origin": "https://server.example.com", "X_Forwarded_Proto": "https"}
        statuses = [self.plain(each, **page).status for each in ("10.0.0.1", "10.0.0.2")]
        self.assertEqual(statuses, [101, 403])
        self.assertEqual(self.net.factory.openSessions[0].request.scheme, "https")

    def test_limitIsForEachClient(self):
        self.begin(trustedProxies=["10.0.0.1"], limits=Limits(maxConnectionsPerAddress=1))
        statuses = [self.plain(X_Forwarded_For=f"192.0.2.{n}").status for n in (1, 2, 1)]
        self.assertEqual(statuses, [101, 101, 503])

    def test_badOptions(self):
        for arguments, text in (
            (["--websocket", "--trusted-proxy", "nginx"], "an address, a network or 'unix'"),
            (["--listen-plain", "tcp:0"], "needs --websocket"),
        ):
            failure = self.assertRaises(
                ValueError, buildService, parsed(*arguments), self.begin().clock
            )
            self.assertIn(text, str(failure))


class Module(WebSocketCase):
    def get(self, path, *lines):
        client = Recording()
        dial(self.net, client, b"http/1.1")
        client.transport.write(
            b"\r\n".join([b"GET %s HTTP/1.1\r\nHost: a" % path, *lines, b"\r\n"])
        )
        self.net.flush()
        return client.data

    def test_served(self):
        """A server with no Site serves it, and a page that has it is told so."""
        self.begin()
        response = self.get(b"/webtransport.js")
        self.assertIn(b"text/javascript", response)
        self.assertIn(b"export", response)
        tag = response.partition(b"ETag: ")[2].partition(b"\r")[0]
        self.assertIn(b" 304 ", self.get(b"/webtransport.js", b"If-None-Match: " + tag))
        self.begin(websocket=False)
        self.assertNotIn(b"javascript", self.get(b"/webtransport.js"))

    def test_inAnySite(self):
        self.begin(None, site=Site(tree(module=BrowserModuleResource())))
        self.assertIn(b"text/javascript", self.get(b"/module"))


class OurClient(WebSocketCase):
    def answering(self, response):
        clock = self.begin().clock

        class Server(Protocol):
            def dataReceived(self, data):
                self.transport.write(response)

            def connect(self, factory):
                client = factory.buildProtocol(None)
                link(clock, client, secured(clock, self, CERTIFICATE, False))
                return succeed(client)

        endpoint = Server()
        client = WebTransportClient(
            clock, verify=False, websocket=True, endpointFactory=lambda *_: endpoint
        )
        return client.connect("https://localhost/")

    def test_badAnswers(self):
        upgraded = b"HTTP/1.1 101 X\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: x\r\n\r\n"
        for response, text in (
            (b"HTTP/1.1 200 OK\r\n\r\n", "needs --websocket"),
            (upgraded, "not the one asked for"),
            (b"SSH-2.0\r\n\r\n", "bad HTTP/1.1"),
        ):
            self.assertIn(text, str(self.fails(error.ConnectFailed, self.answering(response))))

    def test_whereUDPIsBlocked(self):
        pair = self.begin().connect(http3="prefer", websocket=True)
        self.assertEqual(pair.client.dialect, "websocket")

    def test_throughTheProxy(self):
        """Its handshake's fields stay behind, and its application protocol goes on."""
        up = Loopback(SessionFactory.forSession(EchoSession, subprotocols=["v1"]))
        self.begin(ProxySessionFactory(up.clock, "https://up/", client=up.client()), clock=up.clock)
        client = self.net.connect(websocket=True, subprotocols=["v1"]).client
        self.assertEqual((client.subprotocol, self.echoed(client, BIG) == BIG), ("v1", True))
        names = {
            name.lower()
            for name, _ in up.factory.openSessions[0].request.headers.getAllRawHeaders()
        }
        self.assertEqual([each for each in names if b"websocket" in each], [])
