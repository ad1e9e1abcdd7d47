"""
Each limit and deadline, and each fault that other servers have had.

Throughout every case a good session on another connection keeps answering, and
what the server holds stays within its budget. trial fails any test that logs a
traceback.
"""

import gc
import tracemalloc
import weakref
from collections import Counter
from dataclasses import replace

from twisted.internet.defer import Deferred
from twisted.internet.protocol import Protocol
from twisted.protocols.tls import TLSMemoryBIOFactory

from twisted_webtransport import EchoSession, Limits, SessionFactory, WebTransportSession, error

from ..support import wire as w
from ..support.case import Case
from ..support.harness import Harness
from ..support.raw import CERTIFICATE, CONNECT, RawClient, link, reset, wtheaders
from ..support.wire import S3B, S3C, capsule

BUDGET = 1 << 20
# Python's own objects for the sessions and streams that the limits admit.
OVERHEAD = 1 << 20


class Never(SessionFactory):
    def buildSession(self, request):
        return Deferred()


class Guarded(Harness, Case):
    def begin(self, dialect="auto", **limits):
        routes = {"/": WebTransportSession, "/echo": EchoSession, "/never": Never}
        self.serve(
            routes, dialect=dialect, limits=replace(Limits(connectionBuffer=BUDGET), **limits)
        )
        self.good = self.net.connect("/echo", limits=Limits()).client
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        self.addCleanup(self.check)

    def check(self):
        self.assertEqual(self.echoed(self.good, b"still here"), b"still here")
        theirs = [tracemalloc.Filter(False, each) for each in ("*/tests/*", "*/testing/_tcp.py")]
        # Once for the connection, and once for what ended sessions have left unread.
        traces = tracemalloc.take_snapshot().filter_traces(theirs).traces
        self.assertLess(sum(each.size for each in traces), 2 * BUDGET + OVERHEAD)

    def raw(self, path="/", says="draft-14", **options):
        raw = RawClient(self.net, w.SAYS[says], **options)
        if path is not None:
            raw.connect(path=path)
        return raw

    def latest(self):
        return self.net.factory.openSessions[-1]

    def assertLogged(self, option):
        self.assertIn(f"--{option}", "".join(self.logged("limit") + self.logged("session-ended")))

    def flood(self, raw, unit, rounds=4):
        for _ in range(rounds):
            raw.send(unit() if callable(unit) else unit)
            self.check()


class Counts(Guarded):
    def test_connections(self):
        """One too many is dropped, and its place is free once another has gone."""
        self.begin(maxConnections=2)
        first, second = self.raw(), self.raw(address="10.0.0.1")
        self.assertEqual((first.lost, second.lost), (False, True))
        self.assertLogged("max-connections")
        first.transport.abortConnection()
        self.net.flush()
        self.assertEqual(self.raw().status(), 200)

    def test_perAddress(self):
        """One address cannot take them all, and an IPv6 /64 is one address."""
        self.begin(maxConnectionsPerAddress=1)
        addresses = ["10.0.0.1", "::ffff:10.0.0.1", "10.0.0.2", "fd00::1", "fd00::2", "fd00:1::1"]
        lost = [self.raw(address=each).lost for each in addresses]
        self.assertEqual(lost, [False, True, False, False, True, False])
        self.assertLogged("max-connections-per-address")

    def test_logCannotFlood(self):
        """Refusals past a burst are counted, and the count is logged later."""
        self.begin(maxSessions=1)
        raw = self.raw()
        for streamID in range(3, 203, 2):
            raw.connect(streamID)
        self.assertEqual((len(raw.resets), len(self.logged("limit"))), (100, 10))
        self.net.advance(1.5)
        raw.connect(203)
        self.assertIn("--max-sessions (90 more like this", self.logged("limit")[-1])

    def test_implicitStreams(self):
        """Naming a huge stream id opens nothing."""
        self.begin()
        raw, session = self.raw(), self.latest()
        raw.say(capsule(S3B, 2**60))
        self.assertAborted(raw, session, error.FlowControlViolation, "100", w.FLOW_CONTROL_ERROR)
        self.assertEqual(session.statistics().streamsReceived, 0)

    def test_headerSize(self):
        """A block is limited before and after it is decompressed."""
        self.begin(maxHeaderSize=4000)
        for extra in ([("x", "~" * 5000)], [("x", "a" * 900)] * 9):
            raw = self.raw(None)
            raw.send(raw.headersFrame(1, [*CONNECT.items(), *extra]))
            self.assertEqual((raw.goAways[0][1], raw.lost), (w.ENHANCE_YOUR_CALM, True))
        self.assertIn("--max-header-size", self.logged("connection-failed")[0])

    def test_capsuleAndDatagramSize(self):
        """A large datagram is dropped and counted; a larger capsule ends the session."""
        self.begin(maxDatagramSize=10, maxCapsuleSize=100)
        raw, session = self.raw("/echo"), self.latest()
        raw.say(capsule(w.DATAGRAM, bytes(11)), capsule(w.DATAGRAM, bytes(10)))
        self.assertEqual((len(raw.heard()), session.statistics().datagramsDroppedIncoming), (1, 1))
        raw.say(w.varint(w.PADDING) + w.varint(101))
        self.assertAborted(raw, session, error.LimitExceeded, "101", w.ENHANCE_YOUR_CALM)
        self.assertLogged("max-capsule-size")

    def test_earlyBytes(self):
        self.begin(maxEarlyBytes=1000)
        raw = self.raw("/never")
        raw.say(bytes(1001))
        self.assertEqual(raw.resets, {1: w.ENHANCE_YOUR_CALM})
        self.assertLogged("max-early-bytes")

    def test_budget(self):
        """Sessions x streams x windows cannot multiply: credit and admission stop."""
        self.begin(maxStreams=10)
        client = self.net.client(limits=Limits())
        sessions = [self.wait(client.connect("https://localhost/")) for _ in range(10)]
        data = bytes(200_000)
        for session in sessions:
            for _ in range(4):
                self.wait(session.openBidirectionalStream()).write(data)
        self.net.advance(1)
        self.assertEqual(len(self.net.factory.openSessions), 11)
        self.assertLogged("connection-buffer")
        perConnection = Counter()
        for each in self.net.factory.openSessions:
            perConnection[each.request.peer] += each.statistics().bytesReceived
        self.assertTrue(BUDGET / 4 < max(perConnection.values()) < BUDGET, perConnection)
        for session in sessions:
            session.abort()
        tracemalloc.clear_traces()

    def test_streamsCost(self):
        """Two capsules open all of a session's streams, so each is paid for at admission."""
        self.begin()
        raw = self.raw(None)
        for streamID in range(1, 201, 2):
            if raw.connect(streamID) == 200:
                raw.say(capsule(S3B, 396), capsule(S3B, 398), streamID=streamID)
        opened = sum(each.statistics().streamsActive for each in self.net.factory.openSessions)
        self.assertEqual((opened, set(raw.resets.values())), (200, {w.REFUSED_STREAM}))

    def test_budgetWithWTHeaders(self):
        """SETTINGS promise no more streams and window than the budget holds."""
        self.begin("kinnear-00")
        raw = self.raw(says="kinnear-00")
        said = dict(raw.settings[0])
        self.assertLess(said[3] * said[4], BUDGET)
        for streamID in range(3, 2 * said[3], 2):
            raw.send(wtheaders(raw, streamID, 1))
            raw.say(bytes(said[4]), streamID=streamID)
        self.assertEqual((raw.resets, raw.lost), ({}, False))


class Deadlines(Guarded):
    def assertEndsAt(self, seconds, ended):
        self.net.advance(seconds - 0.1)
        self.assertFalse(ended())
        self.net.advance(0.2)
        self.assertTrue(ended())

    def test_handshake(self):
        self.begin()
        tls = TLSMemoryBIOFactory(CERTIFICATE, False, self.net.factory, self.net.clock)
        tcp = link(self.net.clock, Protocol(), tls.buildProtocol(None))
        self.assertEndsAt(10, lambda: tcp.disconnected)
        self.assertLogged("handshake-timeout")

    def test_preface(self):
        """Dribbling it does not help."""
        self.begin()
        raw = RawClient(self.net, None)
        self.net.advance(9)
        raw.send(w.PREFACE)
        self.assertEndsAt(1, lambda: raw.lost)

    def test_acceptance(self):
        self.begin()
        raw = self.raw("/never")
        self.assertEndsAt(30, lambda: raw.status() == 504)
        self.assertLogged("accept-timeout")

    def test_deadPeer(self):
        """A quiet peer that answers pings stays; one that does not is dropped."""
        self.begin()
        quiet, dead = self.raw(), self.raw()
        dead.answersPings = False
        self.assertEndsAt(60, lambda: dead.lost)
        self.net.advance(600)
        self.assertFalse(quiet.lost)
        self.assertLogged("idle-timeout")

    def test_closeWithoutCredit(self):
        """A close does not wait for ever on HTTP/2's window, or on a peer that is not reading."""
        self.begin()
        for block in (
            lambda raw: raw.send(w.settings({4: 0})),
            lambda raw: raw.tcp.pauseProducing(),
        ):
            raw, session = self.raw(), self.latest()
            block(raw)
            for _ in range(4):
                session.sendDatagram(bytes(60000))
            self.fails(error.LimitExceeded, session.close(), within=10.1)


class Floods(Guarded):
    def test_connectAndReset(self):
        """Churn ends the connection, whether or not the application has answered."""
        self.begin(maxWastedFrames=100)
        for path in ("/", "/never"):
            raw = self.raw(None)
            request = {**CONNECT, ":path": path}
            raw.send(*(raw.headersFrame(n, request) + reset(n, w.CANCEL) for n in range(1, 999, 2)))
            self.assertEqual((raw.goAways[0][1], raw.lost), (w.ENHANCE_YOUR_CALM, True))
            self.assertLess(raw.goAways[0][0], 203)

    def test_provokedResets(self):
        """So does making us reset the streams."""
        self.begin(maxWastedFrames=100)
        for provoke in (
            lambda n: w.frame(w.DATA, 0, n, capsule(w.MAX_DATA)),
            lambda n: w.frame(w.WINDOW_UPDATE, 0, n, w.u32(2**31 - 1)),
            lambda n: w.frame(w.DATA, 0, n, capsule(S3B, 2**40)),
        ):
            raw = self.raw(None)
            raw.send(*(raw.headersFrame(n, CONNECT) + provoke(n) for n in range(1, 999, 2)))
            self.assertEqual([code for _, code in raw.goAways], [w.ENHANCE_YOUR_CALM])

    def test_continuation(self):
        self.begin()
        for piece in (b"", bytes(16000)):
            raw = self.raw(None)
            raw.send(w.frame(w.HEADERS, 0, 1), w.frame(w.CONTINUATION, 0, 1, piece) * 200)
            self.assertTrue(raw.lost)

    def test_framesFromADeafPeer(self):
        """PING, SETTINGS, empty DATA and padding end the connection."""
        self.begin()
        for frame in (
            w.frame(w.PING, 0, 0, bytes(8)),
            w.settings({0x1234: 1}),
            w.frame(w.DATA, 0, 1),
            w.frame(w.DATA, w.PADDED, 1, b"\x10" + bytes(16)),
        ):
            raw, session = self.raw(), self.latest()
            raw.tcp.pauseProducing()
            self.flood(raw, frame * 600, 2)
            self.assertIn("maxWastedFrames", str(self.fails(Exception, session.whenClosed())))

    def test_capsulesFromADeafPeer(self):
        """Padding, blocked signals and datagrams to echo cost no memory."""
        self.begin(datagramBuffer=200_000)
        for unit in (
            capsule(w.PADDING, bytes(100)),
            capsule(w.DATA_BLOCKED, 1)
            + capsule(w.BIDI_BLOCKED, 1)
            + capsule(w.STREAM_BLOCKED, 0, 1),
            capsule(w.DATAGRAM, bytes(1000)),
        ):
            raw, session = self.raw("/echo"), self.latest()
            raw.openWindows()
            raw.tcp.pauseProducing()
            count = 16384 // len(unit)
            self.flood(raw, w.frame(w.DATA, 0, 1, unit * count) * (20000 // count // 10), 3)
            self.assertNoResult(session.whenClosed())

    def test_notBufferedWhole(self):
        """An unknown capsule passes through; a long close reason is refused at its length."""
        self.begin()
        raw, session = self.raw("/echo"), self.latest()
        raw.say(w.varint(0x1234) + w.varint(512 * 16384))
        self.flood(raw, w.frame(w.DATA, 0, 1, bytes(16384)) * 128)
        raw.say(capsule(w.DATAGRAM, b"after"), w.varint(w.CLOSE) + w.varint(2**20))
        self.assertEqual(session.statistics().datagramsReceived, 1)
        self.assertAborted(raw, session, error.MalformedCapsule, "1024")

    def test_blockedStreamChurn(self):
        """Streams that are reset while they wait for the connection's window are freed."""
        self.begin("kinnear-00")
        raw, ids = self.raw("/echo", "kinnear-00"), iter(range(5, 10**6, 2))
        raw.send(wtheaders(raw, 3, 1))
        raw.say(bytes(70000), streamID=3)

        def churn():
            return b"".join(
                wtheaders(raw, n, 1) + w.frame(w.DATA, 0, n, b"x") + reset(n, 0)
                for n in (next(ids) for _ in range(250))
            )

        self.flood(raw, churn)
        self.assertEqual((raw.lost, self.latest().statistics().streamsActive), (False, 1))


class Leaks(Guarded):
    def test_nothingStays(self):
        """Closed streams, and the sessions of vanished connections, are freed."""
        self.begin()
        raw, seen = self.raw("/echo"), weakref.WeakSet()
        seen.add(self.latest())
        for streamID in range(0, 200, 4):
            raw.say(capsule(S3B, streamID, b"x"))
            seen.update(self.latest()._sessionDriver.streams)
            raw.say(capsule(w.RESET, streamID, 1) if streamID % 8 else capsule(S3C, streamID))
        gc.collect()
        self.assertEqual(len(seen), 1)
        raw.tcp.other.lose(ConnectionResetError())
        gc.collect()
        self.assertEqual((len(seen), len(self.net.factory._registry.members)), (0, 1))

    def test_leftovers(self):
        """Unread bytes of closed sessions do not wait for the garbage collector."""
        self.begin()
        raw, sessions = self.raw(None), []
        for streamID in range(1, 61, 2):
            raw.connect(streamID)
            sessions.append(self.latest())
            raw.say(capsule(S3B, 0, bytes(200_000)), capsule(S3C, 0), streamID=streamID, end=True)
        first, last = (self.wait(sessions[n].acceptBidirectionalStream()) for n in (0, -1))
        self.fails(error.LimitExceeded, first.readAll(200_000))
        self.assertEqual(len(self.wait(last.readAll(200_000))), 200_000)

    def test_dataForResetStream(self):
        """It is given back to the connection's window."""
        self.begin()
        raw = self.raw()
        self.latest().abort()
        raw.say(bytes(4 * BUDGET))
        grants = [f[3] for f in raw.frames if (f[0], f[2]) == (w.WINDOW_UPDATE, 0)]
        self.assertGreater(sum(int.from_bytes(each, "big") for each in grants), 4 * BUDGET)
        self.assertEqual(raw.connect(3), 200)

    def test_lateCredit(self):
        """Credit for a finished stream, of either kind, is ignored."""
        self.begin()
        raw = self.raw("/echo")
        raw.get(3)
        raw.say(capsule(S3B, 0, b"x"), capsule(S3C, 0))
        raw.say(capsule(w.MAX_STREAM_DATA, 0, 2**30))
        raw.send(w.frame(w.WINDOW_UPDATE, 0, 3, w.u32(100)))
        self.assertEqual((raw.resets, raw.goAways), ({}, []))

    def test_settingsChange(self):
        """A session keeps its dialect and credit; HTTP/2's window follows the change."""
        self.begin()
        raw = self.raw("/echo")
        raw.send(w.settings({0x2B67: 1, 0x2B61: 0, 0x2B63: 0, 4: 0, 1: 0, 5: 20000}))
        raw.say(capsule(S3B, 0, b"x"), capsule(S3C, 0))
        self.assertEqual(raw.heard(), [])
        raw.send(w.settings({4: 100}))
        self.assertEqual(raw.heard(), [(S3B, 0, b"x"), (S3C, 0, b""), (w.MAX_BIDI, 101)])

    def test_gracefulGoAway(self):
        """From a client or a server, it drains the session and does not end it."""
        self.begin()
        raw = self.raw()
        net = self.net
        for peer, session, last in [(raw, self.latest(), 0), (*self.rawServer(), 1)]:
            peer.send(w.frame(w.GOAWAY, 0, 0, w.u32(last, w.NO_ERROR)))
            self.successResultOf(session.whenDraining())
            peer.say(capsule(w.DATAGRAM, b"on"))
            session.sendDatagram(self.successResultOf(session.receiveDatagram()))
            self.assertEqual(peer.heard(), [(w.DATAGRAM, b"on")])
        self.net = net


class Cuts(Case):
    def test_anyByte(self):
        """Wherever the connection is cut, waiters fail and no part passes for the whole."""
        capsules = capsule(S3B, 0, b"one ") + capsule(w.DATAGRAM, b"d") + capsule(S3C, 0, b"two")
        wire = b"".join(w.frame(w.DATA, 0, 1, part) for part in (capsules[:11], capsules[11:]))
        for size in range(len(wire) + 1):
            for hangUp in ("loseConnection", "abortConnection"):
                raw, session = self.rawClient()
                raw.say(capsule(S3B, 0))
                stream = self.wait(session.acceptBidirectionalStream())
                reading = stream.readAll(99)
                others = [stream.whenFinished(), session.acceptUnidirectionalStream()]
                raw.send(wire[:size])
                getattr(raw.transport, hangUp)()
                for each in [*others, session.whenClosed()]:
                    self.fails(error.SessionAborted, each)
                if size == len(wire):
                    self.assertEqual(self.wait(reading), b"one two")
                else:
                    self.fails(error.SessionAborted, reading)
