"""
draft-kinnear-webtransport-http2-00, on raw frames.
"""

from twisted.internet.defer import Deferred
from twisted.web.http_headers import Headers

from twisted_webtransport import EchoSession, Limits, SessionFactory, WebTransportSession, error

from ..support import wire as w
from ..support.case import Case
from ..support.raw import GET, RawClient, RawServer, reset, wtheaders

SAYS = w.SAYS["kinnear-00"]
STREAM_ERROR, PROHIBITED_DATA = 0xFB, 0xFC


class Later(SessionFactory):
    def buildSession(self, request):
        self.decision = Deferred()
        return self.decision


class WTCase(Case):
    def client(self, sessions=WebTransportSession, settings=SAYS, streamID=1, **options):
        raw = RawClient(self.serve(sessions, dialect="kinnear-00", **options), settings)
        raw.connect(streamID)
        return raw, next(iter(self.net.factory.openSessions), None)

    def opened(self, raw, session, streamID=3):
        raw.send(wtheaders(raw, streamID, 1))
        return self.wait(session.acceptBidirectionalStream())


class Examples(WTCase):
    def test_clientOpens(self):
        """Section 3.7, the first example, against our server."""
        raw, _ = self.client(EchoSession, streamID=3)
        self.assertEqual(raw.status(3), 200)
        raw.send(wtheaders(raw, 5, 3))
        self.assertEqual(raw.frames[-1], (0xFB, w.END_HEADERS, 5, b"\0\0\0\3\x88"))
        raw.say(b"WebTransport Data", streamID=5)
        raw.say(streamID=5, end=True)
        self.assertEqual((raw.data[5], raw.ended, raw.resets), (b"WebTransport Data", {5}, {}))

    def test_serverOpens(self):
        """The second example, against our server."""
        raw, session = self.client(streamID=3)
        stream = self.wait(session.openBidirectionalStream())
        self.assertEqual((raw.parents, raw.headers[2]), ({2: 3}, GET))
        raw.send(wtheaders(raw, 2, 3, {":status": "200"}))
        stream.write(b"WebTransport Data")
        raw.say(b"reply", streamID=2, end=True)
        self.wait(stream.finish())
        self.assertEqual(
            (self.wait(stream.readAll(9)), raw.data[2]), (b"reply", b"WebTransport Data")
        )
        self.assertEqual((raw.ended, raw.resets), ({2}, {}))

    def test_ourClient(self):
        """Both examples against our client, which recognises the server by itself."""
        raw, session = self.rawServer("kinnear-00")
        self.assertEqual(raw.settings[1], [(0xFB, 1)])
        self.assertEqual(
            (raw.headers[1][":protocol"], raw.headers[1][":scheme"]), ("webtransport", "https")
        )
        ours = self.wait(session.openBidirectionalStream())
        raw.send(wtheaders(raw, 3, 1, {":status": "200"}), wtheaders(raw, 2, 1))
        theirs = self.wait(session.acceptBidirectionalStream())
        for streamID, stream in ((3, ours), (2, theirs)):
            raw.say(b"data", streamID=streamID, end=True)
            stream.write(self.wait(stream.readAll(9)))
            self.wait(stream.finish())
            self.assertEqual((raw.parents[streamID], raw.data[streamID]), (1, b"data"))
        self.assertEqual((raw.headers[3], raw.status(2), raw.ended), (GET, 200, {2, 3}))


class Setting(WTCase):
    def test_sent(self):
        """The server says 8 and 0xFB, and nothing of capsules."""
        raw, _ = self.client()
        self.assertEqual([each for each in raw.settings[0] if each[0] > 6], [(8, 1), (0xFB, 1)])

    def test_needed(self):
        """Neither end starts a session with a peer that has not said 0xFB."""
        raw, _ = self.client(settings={8: 1})
        self.assertEqual(raw.status(), 400)
        connecting = RawServer(w.SAYS["draft-14"], dialect="kinnear-00").request()
        self.assertIn("0xfb", self.failureResultOf(connecting).getErrorMessage())

    def test_values(self):
        """It is 0 or 1, and never goes back."""
        for value in (0, 2):
            raw, _ = self.client()
            raw.send(w.settings({0xFB: value}))
            self.assertEqual(raw.goAways, [(1, w.PROTOCOL_ERROR)])

    def test_offUnlessAsked(self):
        """To any other server, the setting and the frame are unknown, so ignored."""
        raw, session = self.rawClient(settings={**w.SAYS["draft-14"], 0xFB: 2})
        raw.send(w.frame(w.WTHEADERS, w.END_HEADERS, 3, w.u32(1)))
        self.assertNotIn(0xFB, dict(raw.settings[0]))
        self.assertEqual((raw.goAways, session.statistics().streamsReceived), ([], 0))


class Frames(WTCase):
    def test_allFields(self):
        """Padding, priority, the reserved bit and CONTINUATION; HPACK is shared with a GET."""
        raw, session = self.client()
        self.assertEqual(raw.get(3, extra={"x-shared": "indexed"}), 405)
        block = raw.encoder.encode({**GET, "x-shared": "indexed"}.items())
        self.assertNotIn(b"x-shared", block)
        payload = b"\3" + w.u32(1) + b"\x10" + w.u32(2**31 | 1) + block[:2] + b"\0\0\0"
        raw.send(
            w.frame(w.WTHEADERS, w.PADDED | w.HAS_PRIORITY | w.END_STREAM, 5, payload),
            w.frame(w.CONTINUATION, w.END_HEADERS, 5, block[2:]),
        )
        stream = self.wait(session.acceptBidirectionalStream())
        self.assertEqual(stream.requestHeaders.getRawHeaders("x-shared"), ["indexed"])
        self.assertEqual(self.wait(stream.read()), b"")

    def test_headers(self):
        """The application sets and sees them, however long."""
        raw, session = self.client()
        stream = self.wait(session.openBidirectionalStream(headers=Headers({"x": ["~" * 20000]})))
        frames = [each for each in raw.frames if each[0] != w.PING]
        self.assertEqual([each[0] for each in frames[-3:-1]], [w.WTHEADERS, w.CONTINUATION])
        self.assertEqual((len(frames[-3][3]), raw.headers[2]["x"]), (16384, "~" * 20000))
        raw.send(wtheaders(raw, 2, 1, {":status": "403", "why": "no"}))
        status, headers = self.wait(stream.whenAnswered())
        self.assertEqual((status, headers.getRawHeaders("why")), (403, ["no"]))
        self.opened(raw, session).respond(201, Headers({"y": ["z"]}))
        self.net.flush()
        self.assertEqual(raw.headers[3], {":status": "201", "y": "z"})

    def test_malformed(self):
        """Each is a connection error."""
        for code, flags, streamID, payload in [
            (w.FRAME_SIZE_ERROR, w.END_HEADERS, 3, b"\0\0\1"),
            (w.FRAME_SIZE_ERROR, w.END_HEADERS | w.HAS_PRIORITY, 3, b"\0\0"),
            (w.PROTOCOL_ERROR, w.END_HEADERS | w.PADDED, 3, b"\x09" + w.u32(1)),
            (w.PROTOCOL_ERROR, w.END_HEADERS, 0, w.u32(1)),
            (w.PROTOCOL_ERROR, w.END_HEADERS, 2, w.u32(1) + b"\x82"),
            (w.COMPRESSION_ERROR, w.END_HEADERS, 3, w.u32(1) + b"\xff"),
        ]:
            raw, _ = self.client()
            raw.send(w.frame(w.WTHEADERS, flags, streamID, payload))
            self.assertEqual(raw.goAways[0][1], code, payload)

    def test_badConnectStream(self):
        """One that is idle, zero, a request, a WebTransport stream, ended or reset."""
        for connectID, before in [
            (9, lambda raw: b""),
            (0, lambda raw: b""),
            (3, lambda raw: raw.headersFrame(3, GET)),
            (3, lambda raw: wtheaders(raw, 3, 1)),
            (1, lambda raw: w.frame(w.DATA, w.END_STREAM, 1)),
            (1, lambda raw: reset(1, w.CANCEL)),
        ]:
            raw, _ = self.client()
            raw.send(before(raw), wtheaders(raw, 5, connectID))
            self.assertEqual([code for _, code in raw.goAways], [STREAM_ERROR])

    def test_wrongFrame(self):
        """An answer in HEADERS fails the stream; one for another session, the connection."""
        raw, session = self.client()
        streams = [self.wait(session.openBidirectionalStream()) for _ in "12"]
        raw.send(raw.headersFrame(2, {":status": "200"}))
        self.fails(error.StreamReset, streams[0].read())
        self.assertEqual((raw.resets, raw.goAways), ({2: w.PROTOCOL_ERROR}, []))
        raw.send(wtheaders(raw, 4, 3, {":status": "200"}))
        self.assertEqual(raw.goAways, [(1, STREAM_ERROR)])


class ConnectStreams(WTCase):
    def test_prohibitedData(self):
        """Bytes on it reset it and its streams; an empty DATA does not."""
        raw, session = self.client()
        self.opened(raw, session)
        raw.send(w.frame(w.DATA, 0, 1))
        self.assertEqual(raw.resets, {})
        raw.say(b"x")
        self.assertAborted(raw, session, error.ProtocolViolation, "DATA", PROHIBITED_DATA)
        self.assertEqual((raw.resets[3], raw.data[1]), (w.CANCEL, b""))

    def test_earlyStreams(self):
        """Streams sent before the answer are delivered on acceptance, and reset on refusal."""
        for accept in (True, False):
            factory = Later()
            raw, _ = self.client(factory)
            raw.send(wtheaders(raw, 3, 1), w.frame(w.DATA, w.END_STREAM, 3, b"early"))
            raw.send(wtheaders(raw, 5, 1), reset(5, 1))
            if accept:
                factory.decision.callback(EchoSession())
            else:
                factory.decision.errback(error.SessionRefused(403))
            raw.send(wtheaders(raw, 7, 1))
            expected = (b"early", set()) if accept else (b"", {1, 3, 7})
            self.assertEqual((raw.data[3], set(raw.resets), raw.goAways), (*expected, []))

    def test_earlyLimit(self):
        """What is held before acceptance is limited."""
        raw, _ = self.client(Later(), limits=Limits(maxEarlyBytes=10))
        raw.send(wtheaders(raw, 3, 1), w.frame(w.DATA, 0, 3, bytes(11)))
        self.assertEqual(raw.resets, {1: w.ENHANCE_YOUR_CALM, 3: w.CANCEL})

    def test_reset(self):
        """Its reset resets its streams, and no other session's."""
        raw, session = self.client()
        stream = self.opened(raw, session)
        raw.connect(5)
        raw.send(wtheaders(raw, 7, 5), reset(1, w.CANCEL))
        self.fails(error.SessionAborted, stream.read())
        self.assertEqual(raw.resets, {3: w.CANCEL})

    def test_peerCloses(self):
        """We answer its end with ours, reset its streams, and open no more."""
        raw, session = self.client()
        stream = self.opened(raw, session)
        raw.say(end=True)
        self.assertEqual((raw.ended, raw.resets), ({1}, {3: w.CANCEL}))
        self.fails(error.SessionClosed, stream.read())
        self.fails(error.SessionClosed, session.openBidirectionalStream())
        self.assertEqual(raw.parents, {})

    def test_weClose(self):
        """What was written completes first; a stream that crosses the close is reset."""
        raw, session = self.client()
        finished, _ = self.opened(raw, session), self.opened(raw, session, 5)
        finished.write(b"all")
        finished.finish()
        session.close()
        self.net.flush()
        raw.send(wtheaders(raw, 7, 1))
        kinds = [(kind, streamID) for kind, _, streamID, _ in raw.frames if kind != w.PING][-4:]
        self.assertEqual(kinds, [(w.DATA, 1), *((w.RST_STREAM, each) for each in (3, 5, 7))])
        self.assertEqual((raw.data[3], raw.ended, raw.goAways), (b"all", {1, 3}, []))

    def test_keptAlive(self):
        """Activity on a stream is enough, with no ping answered."""
        raw, session = self.client()
        raw.answersPings = False
        self.opened(raw, session)
        for _ in range(10):
            self.net.advance(40)
            raw.say(b"x", streamID=3)
        self.assertNoResult(session.whenClosed())

    def test_goAway(self):
        """After the peer's GOAWAY, streams go on and an open fails at once."""
        raw, session = self.client()
        stream = self.opened(raw, session)
        raw.send(w.frame(w.GOAWAY, 0, 0, w.u32(0, 0)))
        self.assertIn(
            "GOAWAY", str(self.fails(error.StreamError, session.openBidirectionalStream()))
        )
        raw.say(b"x", streamID=3)
        self.assertEqual(self.wait(stream.read()), b"x")


class Sharing(WTCase):
    def test_flowControl(self):
        """HTTP/2's windows apply, and ours follows reading."""
        raw, session = self.client(settings={**SAYS, 4: 5}, limits=Limits(streamWindow=65536))
        stream = self.opened(raw, session)
        stream.write(b"0123456789")
        raw.say(bytes(65536), streamID=3)
        grants = lambda: [f[3] for f in raw.frames if (f[0], f[2]) == (w.WINDOW_UPDATE, 3)]  # noqa: E731
        self.assertEqual((raw.data[3], grants()), (b"01234", []))
        self.wait(stream.read(40000))
        self.assertEqual(grants(), [w.u32(40000)])
        raw.say(bytes(40001), streamID=3)
        self.assertEqual(raw.resets, {3: w.FLOW_CONTROL_ERROR})

    def test_ourLimit(self):
        """Streams count as concurrent, and ones that have ended unread cannot pile up."""
        raw, session = self.client(limits=Limits(maxSessions=1, maxStreams=2))
        raw.send(*(wtheaders(raw, each, 1) for each in (3, 5, 7)))
        self.assertEqual(raw.resets, {7: w.REFUSED_STREAM})
        raw.send(
            reset(3, 0), *(wtheaders(raw, each, 1) + reset(each, 0) for each in range(9, 99, 2))
        )
        self.assertEqual(session.statistics().streamsActive, 6)

    def test_fairOpening(self):
        """Sessions take turns at the peer's limit."""
        raw, first = self.client(settings={**SAYS, 3: 1})
        raw.connect(3)
        for session in (first, self.net.factory.openSessions[1]):
            for _ in range(4):
                session.openBidirectionalStream()
        for streamID in range(2, 12, 2):
            self.net.flush()
            self.assertEqual(max(raw.parents), streamID)
            raw.send(reset(streamID, 0))
        self.assertEqual(list(raw.parents.values()), [1, 1, 3, 1, 3, 1])

    def test_noStreamIDs(self):
        """The API does not give out stream ids."""
        stream = self.opened(*self.client())
        self.assertEqual([name for name in dir(stream) if name.lower().endswith("id")], [])
        self.assertNotIn("3", repr(stream))
