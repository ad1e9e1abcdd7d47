"""
The rules of RFC 9113 and RFC 8441 that h2 leaves to its caller.
"""

import gc
import weakref
from io import BytesIO

from twisted.internet.defer import Deferred
from twisted.web.server import NOT_DONE_YET, Site

from twisted_webtransport import Limits, error

from ..support import wire as w
from ..support.case import Case
from ..support.raw import CONNECT, GET, RawClient, RawServer
from ..support.sites import Leaf, shouter, tree

TABLE_SIZE, ENABLE_PUSH, MAX_STREAMS, WINDOW = range(1, 5)
ENABLE_CONNECT, RESERVED = 0x8, 2**31
ALTSVC, ORIGIN, PRIORITY_UPDATE = 0xA, 0xC, 0x10
EXTENSIONS = [
    w.frame(ALTSVC, 0, 0, b'\0\x09https://ah3=":443"'),
    w.frame(ORIGIN, 0, 0, b"\0\x09https://a"),
    w.frame(PRIORITY_UPDATE, 0, 0, w.u32(1) + b"u=1"),
    w.frame(0x42, 0, 0, b"?"),
]
PING = w.frame(w.PING, 0, 0, b"is it up")
POST = {**GET, ":method": "POST", ":path": "/slow"}
SOCKET = {**CONNECT, ":protocol": "websocket", ":path": "/ws", "sec-websocket-version": "13"}


def data(streamID, payload=b"x", flags=0):
    return w.frame(w.DATA, flags, streamID, payload)


def reset(streamID, code=w.CANCEL):
    return w.frame(w.RST_STREAM, 0, streamID, w.u32(code))


def credit(streamID, size):
    return w.frame(w.WINDOW_UPDATE, 0, streamID, w.u32(size))


def goAway(last):
    return w.frame(w.GOAWAY, 0, 0, w.u32(last, w.NO_ERROR))


class Peers(Case):
    def client(self, settings=(), hello=True, **limits):
        """A raw client of a site whose C{/slow} answers only when a test says."""
        self.requests = []
        root = tree(
            page=Leaf(lambda request: b"page"),
            big=Leaf(lambda request: bytes(70000)),
            slow=Leaf(lambda request: self.requests.append(request) or NOT_DONE_YET),
            ws=shouter(),
        )
        net = self.serve(None, site=Site(root), limits=Limits(**limits))
        return RawClient(net, {**w.SAYS["draft-14"], **dict(settings)} if hello else None)

    def server(self):
        """A raw server with a request on stream 1, and the client's Deferred."""
        raw = RawServer(w.SAYS["draft-14"])
        return raw, raw.request()

    def assertAlive(self, raw):
        raw.send(PING)
        self.assertEqual((raw.frames[-1], raw.goAways), ((w.PING, w.ACK, 0, PING[9:]), []))

    def assertEnded(self, raw, code, why=None):
        self.assertEqual(([each[1] for each in raw.goAways], raw.lost), ([code], True), why)


class EitherRole(Peers):
    def both(self):
        """A peer of each role, with a session on stream 1."""
        return self.rawClient()[0], self.rawServer()[0]

    def test_connectionErrors(self):
        """Each of these ends the connection with the code that the RFC names."""
        opening = w.frame(w.HEADERS, 0, 1)
        for why, code, frames in [
            ("idle DATA", w.PROTOCOL_ERROR, data(3)),
            ("idle reset", w.PROTOCOL_ERROR, reset(3)),
            ("idle even reset", w.PROTOCOL_ERROR, reset(2)),
            ("idle credit", w.PROTOCOL_ERROR, credit(3, 1)),
            ("even HEADERS", w.PROTOCOL_ERROR, w.frame(w.HEADERS, w.END_HEADERS, 2, b"\x88")),
            ("long padding", w.PROTOCOL_ERROR, data(1, b"\x05ab", w.PADDED)),
            ("stray CONTINUATION", w.PROTOCOL_ERROR, w.frame(w.CONTINUATION, w.END_HEADERS, 1)),
            ("split block", w.PROTOCOL_ERROR, opening + PING),
            ("push", w.PROTOCOL_ERROR, w.frame(w.PUSH_PROMISE, w.END_HEADERS, 1, w.u32(2))),
            ("CONNECT is 2", w.PROTOCOL_ERROR, w.settings({ENABLE_CONNECT: 2})),
            ("CONNECT withdrawn", w.PROTOCOL_ERROR, w.settings({ENABLE_CONNECT: 0})),
            ("only the length", w.FRAME_SIZE_ERROR, data(1, bytes(16385))[:9]),
            ("bad HPACK", w.COMPRESSION_ERROR, w.frame(w.HEADERS, w.END_HEADERS, 1, b"\x80")),
            ("wide window", w.FLOW_CONTROL_ERROR, credit(0, 2**31 - 1)),
            (
                "endless block",
                w.ENHANCE_YOUR_CALM,
                opening + w.frame(w.CONTINUATION, 0, 1, bytes(16384)) * 5,
            ),
        ]:
            for raw in self.both():
                raw.send(frames)
                self.assertEnded(raw, code, why)

    def test_acknowledgementWithPayload(self):
        """A SETTINGS acknowledgement that has a body is a FRAME_SIZE_ERROR (6.5)."""
        for raw in self.both():
            raw.send(w.frame(w.SETTINGS, w.ACK, 0, bytes(6)))
            self.assertEnded(raw, w.FRAME_SIZE_ERROR)

    def test_ignored(self):
        """Unknown frames and settings, and priorities, change nothing (5.5)."""
        for raw in self.both():
            raw.send(w.frame(0x77, 0xFF, 9, b"?"), w.settings({0x7777: 7}))
            raw.send(w.frame(w.PRIORITY, 0, 9, bytes(5)))
            self.assertAlive(raw)

    def test_unusedExtensions(self):
        """They are ignored, whether or not hyperframe knows their types (5.5)."""
        for raw in self.both():
            raw.send(*EXTENSIONS)
            self.assertAlive(raw)

    def test_faultyExtensions(self):
        """Neither the body, the flags nor the stream of an unused extension matters."""
        kinds = [kind for kind in range(w.CONTINUATION + 1, 256) if kind != w.WTHEADERS]
        for streamID, flags, body in (0, 0, b""), (0, 0, b"?"), (1, 0xFF, bytes(4)), (9, 1, b"?"):
            for raw in self.both():
                raw.send(*(w.frame(kind, flags, streamID, body) for kind in kinds))
                self.assertAlive(raw)
                self.assertEqual(raw.resets, {})

    def test_extensionInHeaderBlock(self):
        """Not even a frame that is ignored may interrupt a header block (5.5)."""
        for extension in EXTENSIONS:
            for raw in self.both():
                raw.send(w.frame(w.HEADERS, 0, 1), extension)
                self.assertEnded(raw, w.PROTOCOL_ERROR, extension)

    def test_floodOfExtensions(self):
        """They count as frames that do no work."""
        for extension in EXTENSIONS:
            for raw in self.both():
                raw.send(extension * (Limits().maxWastedFrames + 50))
                self.assertEnded(raw, w.ENHANCE_YOUR_CALM, extension)

    def test_reservedBitInCredit(self):
        """The top bit of a window's increment is ignored (6.9)."""
        for raw in self.both():
            raw.send(credit(0, RESERVED | 1), credit(1, RESERVED | 1))
            self.assertAlive(raw)

    def test_headersInSession(self):
        """HEADERS on a connected stream is a stream error, not a clean end (8.5)."""
        for raw, session in self.rawClient(), self.rawServer():
            raw.send(raw.headersFrame(1, {"a": "b"}, w.END_STREAM))
            self.assertEqual(raw.resets, {1: w.PROTOCOL_ERROR})
            self.assertIsInstance(
                self.failureResultOf(session.whenClosed()).value, error.ProtocolViolation
            )

    def test_floods(self):
        """Frames that do no work are tolerated only so far (10.5)."""
        priority = w.frame(w.PRIORITY, 0, 9, bytes(5))
        for frame in PING, w.settings({}), data(1, b""), priority, w.frame(0x77, 0, 0):
            for raw in self.both():
                raw.send(frame * 1001)
                self.assertEnded(raw, w.ENHANCE_YOUR_CALM, frame)


class Streams(Peers):
    def test_preface(self):
        """A connection starts with the preface and then SETTINGS (3.4)."""
        for hello in b"GET / HTTP/1.1\r\n", w.PREFACE + PING:
            raw = self.client(hello=False)
            raw.send(hello)
            self.assertEnded(raw, w.PROTOCOL_ERROR, hello)

    def test_streamErrors(self):
        """A fault on one stream leaves the connection working (5.4.2)."""
        end, trailers = data(1, b"abc", w.END_STREAM), {"a": "b"}
        for code, steps in [
            (w.STREAM_CLOSED, [end, data(1)]),
            (w.STREAM_CLOSED, [end, (trailers, w.END_STREAM)]),
            (w.STREAM_CLOSED, [reset(1), data(1)]),
            (w.FLOW_CONTROL_ERROR, [credit(1, 2**31 - 1)]),
            (w.PROTOCOL_ERROR, [data(1, b"abcd")]),
            (w.PROTOCOL_ERROR, [data(1, b"ab", w.END_STREAM)]),
            (w.PROTOCOL_ERROR, [data(1, b"ab"), (trailers, w.END_STREAM)]),
            (w.PROTOCOL_ERROR, [data(1, b"abc"), (trailers, 0)]),
            (w.PROTOCOL_ERROR, [data(1, b"abc"), ({":path": "/"}, w.END_STREAM)]),
        ]:
            raw = self.client()
            raw.send(raw.headersFrame(1, {**POST, "content-length": "3"}))
            for step in steps:
                raw.send(step if isinstance(step, bytes) else raw.headersFrame(1, *step))
            self.assertEqual((raw.resets, raw.get(3, "/page")), ({1: code}, 200), steps)

    def test_identifiers(self):
        """A stream's number is used once, and numbers only rise (5.1, 5.1.1)."""
        for streamID, code in (3, w.PROTOCOL_ERROR), (5, w.STREAM_CLOSED):
            raw = self.client()
            raw.get(5, "/page")
            raw.get(streamID, "/page")
            self.assertEqual(raw.goAways, [(5, code)])

    def test_crossedReset(self):
        """Frames that crossed our reset are dropped, but their fields are indexed (5.1)."""
        raw = self.client()
        raw.send(raw.headersFrame(1, {**POST, "Upper": "case"}))
        raw.send(data(1), credit(1, 1), raw.headersFrame(1, {"a": "b"}, w.END_STREAM), reset(1))
        raw.get(3, "/slow", {"a": "b"})
        self.assertEqual([each[2] for each in raw.frames if each[0] == w.RST_STREAM], [1])
        self.assertEqual(self.requests[0].getHeader("a"), "b")

    def test_concurrency(self):
        """A stream over the advertised limit is refused until another closes (5.1.2)."""
        raw = self.client(maxStreams=1, maxSessions=1)
        self.assertIn((MAX_STREAMS, 2), raw.settings[0])
        for streamID in 1, 3, 5:
            raw.get(streamID, "/slow")
        raw.send(reset(1))
        self.assertEqual((raw.get(7, "/page"), raw.resets), (200, {5: w.REFUSED_STREAM}))

    def test_rapidReset(self):
        """Opening and cancelling requests counts as a flood (10.5)."""
        raw = self.client(maxWastedFrames=20)
        raw.send(*(raw.headersFrame(each, POST) + reset(each) for each in range(1, 60, 2)))
        self.assertEnded(raw, w.ENHANCE_YOUR_CALM)

    def test_sendWindow(self):
        """SETTINGS moves the windows of open streams, even below zero (6.9.2)."""
        raw = self.client({WINDOW: 10})
        raw.get(1, "/big")
        for frame, sent in [
            (w.settings({WINDOW: 5}), 10),
            (credit(1, 5), 10),
            (credit(1, 1), 11),
            (w.settings({WINDOW: 10**6}), 65535),
            (credit(0, 10**6), 70000),
        ]:
            raw.send(frame)
            self.assertEqual(len(raw.data[1]), sent)
        self.assertLessEqual(max(len(each[3]) for each in raw.frames), 16384)
        self.assertEqual(raw.ended, {1})

    def test_goAway(self):
        """After a client's GOAWAY, its requests finish before the connection does (6.8)."""
        raw = self.client()
        raw.get(1, "/slow")
        raw.send(goAway(0))
        self.requests[0].finish()
        self.net.flush()
        self.assertEqual((raw.ended, raw.goAways, raw.lost), ({1}, [(1, w.NO_ERROR)], True))


class Requests(Peers):
    def assertMalformed(self, *faults):
        """A reset and a 400 are both allowed (8.1.1)."""
        for fault in faults:
            raw = self.client()
            raw.send(raw.headersFrame(1, {**POST, **fault}, w.END_STREAM))
            self.assertIn(raw.status() or raw.resets.get(1), (400, w.PROTOCOL_ERROR), fault)
            self.assertEqual((self.requests, raw.get(3, "/page")), ([], 200))

    def test_malformed(self):
        """A malformed request reaches no resource, and spoils no other (8.2, 8.3)."""
        self.assertMalformed(
            {":method": "G T"},
            {":path": "slow"},
            {":path": "/a b"},
            {":protocol": "websocket"},
            {"host": "another"},
            {"connection": "close"},
            {"a": "b\r\nc: d"},
            {"": "b"},
            {"content-length": "1"},
            {"content-length": "9" * 5000},
        )

    def test_malformedTarget(self):
        """The scheme and the authority are checked, and * is only for OPTIONS (8.3.1)."""
        self.assertMalformed(
            {":authority": "user@a"},
            {":authority": "a b"},
            {":authority": ""},
            {":scheme": ""},
            {":path": "*"},
        )

    def test_earlyAnswer(self):
        """An answer that comes before the request ends is followed by NO_ERROR (8.1)."""
        raw = self.client()
        self.assertEqual(raw.connect(protocol="connect-udp"), 501)
        self.assertEqual((raw.ended, raw.resets), ({1}, {1: w.NO_ERROR}))

    def test_cookies(self):
        """A resource sees split cookies as one field (8.2.3)."""
        raw = self.client()
        fields = [*POST.items(), ("cookie", "a=1"), ("cookie", "b=2")]
        raw.send(raw.headersFrame(1, fields, w.END_STREAM))
        self.assertEqual(self.requests[0].getHeader("cookie"), "a=1; b=2")

    def test_responseFields(self):
        """A resource's fields are lower-cased, and those of HTTP/1.1 are left out (8.2)."""
        raw = self.client()
        raw.get(1, "/slow")
        for name in "Connection", "Keep-Alive", "TE", "Upgrade", "X-Kept":
            self.requests[0].setHeader(name, " a\0b ")
        self.requests[0].finish()
        self.net.flush()
        self.assertEqual([x for x in raw.headers[1].items() if "a b" in x[1]], [("x-kept", "a b")])

    def test_webSocketAnswer(self):
        """A WebSocket is accepted with 200, without the fields of an upgrade (RFC 8441, 5)."""
        raw = self.client()
        raw.send(raw.headersFrame(1, SOCKET))
        self.assertEqual(raw.status(), 200)
        self.assertFalse({"connection", "upgrade", "sec-websocket-accept"} & set(raw.headers[1]))
        self.assertEqual(raw.connect(3, protocol="websocket", path="/page"), 400)

    def test_headersInWebSocket(self):
        """A WebSocket is a connected stream too, so HEADERS resets it (8.5)."""
        raw = self.client()
        raw.send(raw.headersFrame(1, SOCKET))
        raw.send(raw.headersFrame(1, {"a": "b"}, w.END_STREAM))
        self.assertEqual(raw.resets, {1: w.PROTOCOL_ERROR})


class Bounds(Peers):
    def blocks(self, raw):
        return [each[3] for each in raw.frames if each[0] == w.HEADERS]

    def test_largeTable(self):
        """A peer's offer of a huge HPACK table does not make us keep one (10.5)."""
        raw = self.client({TABLE_SIZE: 2**32 - 1})
        raw.decoder.max_allowed_table_size = 2**32 - 1
        raw.get(1, "/page")
        self.assertEqual(raw.decoder.header_table_size, 4096)

    def test_tableSizeChanges(self):
        """The next block gives the smallest table size, in at most two updates (4.3.1)."""
        for sizes in [0], [0, 0], [1, 0] * 50:
            raw = self.client()
            raw.send(*(w.settings({TABLE_SIZE: each}) for each in sizes))
            raw.get(1, "/page")
            # 0x88 is ":status: 200", and 0x20 is a size of zero.
            updates = self.blocks(raw)[0].partition(b"\x88")[0]
            self.assertIn(updates, (b"\x20", b"\x20\x20"), sizes[:4])

    def test_bodyOfGet(self):
        """A body of unknown length is not held in memory, whatever the method (10.5)."""
        raw = self.client()
        raw.send(raw.headersFrame(1, {**GET, ":path": "/slow"}))
        raw.say(bytes(200_000), end=True)
        self.addCleanup(self.requests[0].finish)
        self.assertNotIsInstance(self.requests[0].content, BytesIO)

    def test_blockedStreamsAreFreed(self):
        """A stream that ends while the connection has no credit is forgotten (10.5)."""
        raw = self.client()
        raw.get(1, "/big")
        raw.get(3, "/slow")
        request = self.requests.pop()
        request.write(b"blocked")
        channel = weakref.ref(request.channel)
        del request
        raw.send(reset(3))
        gc.collect()
        self.assertIsNone(channel())

    def test_unreadWebSocket(self):
        """A WebSocket gets no credit while its replies pile up (10.5)."""
        raw = self.client({WINDOW: 0})
        raw.send(raw.headersFrame(1, SOCKET))
        pings = (b"\x89\xfd\0\0\0\0" + bytes(125)) * 100

        def granted():
            grants = [x[3] for x in raw.frames if x[:3] == (w.WINDOW_UPDATE, 0, 1)]
            return dict(raw.settings[0])[WINDOW] + sum(int.from_bytes(x, "big") for x in grants)

        sent = 0
        while sent + len(pings) <= min(granted(), 2**20):
            raw.say(pings)
            sent += len(pings)
        self.assertLess(sent, 2**19)
        raw.openWindows()
        self.assertGreater(granted(), sent + len(pings))


class Responses(Peers):
    def test_noPush(self):
        """The client turns push off, and a server may not turn it on (6.5.2)."""
        raw, connecting = self.server()
        self.assertIn((ENABLE_PUSH, 0), raw.settings[0])
        raw.send(w.settings({ENABLE_PUSH: 1}))
        self.assertEnded(raw, w.PROTOCOL_ERROR)
        self.failureResultOf(connecting, error.ConnectFailed)

    def test_interim(self):
        """Interim responses may come before the final one (8.1)."""
        raw, connecting = self.server()
        for status in 100, 103, 200:
            self.assertNoResult(connecting)
            raw.respond(status)
        self.successResultOf(connecting)

    def assertMalformed(self, *answers):
        for answer in answers:
            raw, connecting = self.server()
            raw.send(answer if isinstance(answer, bytes) else raw.headersFrame(1, answer))
            self.assertEqual(raw.resets, {1: w.PROTOCOL_ERROR}, answer)
            self.failureResultOf(connecting, error.ConnectFailed)

    def test_malformed(self):
        """A malformed response is a stream error (8.1.1)."""
        ok = {":status": "200"}
        self.assertMalformed(data(1), {"a": "b"}, {**ok, ":path": "/"}, {**ok, "upgrade": "a"})

    def test_malformedStatus(self):
        """A status has three digits, and HTTP/2 has no 101 (8.3.2, 8.6)."""
        self.assertMalformed(*({":status": each} for each in ("abc", "2000", "1", "101")))

    def test_contentLength(self):
        """An acceptance that states a length starts no session (RFC 9297, 3.2)."""
        raw, connecting = self.server()
        raw.respond(200, {"content-length": "0"})
        self.failureResultOf(connecting, error.ConnectFailed)

    def test_goAway(self):
        """A request at or below GOAWAY's last stream goes on, and one above it fails (6.8)."""
        raw, connecting = self.server()
        raw.send(goAway(1))
        raw.respond()
        self.successResultOf(connecting)
        raw, connecting = self.server()
        # Any second attempt stays unanswered.
        raw.connect = lambda factory: Deferred()
        raw.send(goAway(0))
        self.assertTrue(raw.lost)

    def test_reservedBitInGoAway(self):
        """The top bit of GOAWAY's last stream is ignored (6.8)."""
        raw, _ = self.server()
        raw.connect = lambda factory: Deferred()
        raw.send(goAway(RESERVED))
        self.assertTrue(raw.lost)
