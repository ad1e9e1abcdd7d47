"""
What HTTP/3 adds to the behaviour suite: its bytes, its limits and the fallback.
"""

import io
import random
import sys
from importlib import util

from cryptography.hazmat.primitives import hashes
from twisted.internet.defer import Deferred
from twisted.internet.ssl import PrivateCertificate
from twisted.web.server import Site

from twisted_webtransport import (
    CloseInfo,
    EchoSession,
    Limits,
    ServerCertificate,
    SessionFactory,
    WebTransportSession,
    _http3,
    error,
    loadTrustRoot,
)
from twisted_webtransport._cli.tap import makeService
from twisted_webtransport._http3 import codes
from twisted_webtransport._http3.quic.handshake import export

from ..support import wire as w
from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.harness import BIG, SMALL, WINDOW, Harness
from ..support.options import parsed
from ..support.processes import COMMAND, LiveCase, freePort
from ..support.quic import RawQuic
from ..support.sites import tree

BIDI, UNI = b"\x40\x41\x00", b"\x40\x54\x00"
FIRST, GONE = 0x52E4A40FA8DB, 0x170D7B68


class QuicCase(Harness, Case):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}

    def raw(self, sessions=WebTransportSession, limits=SMALL, **options):
        raw = RawQuic(self.serve(sessions, http3=True, limits=limits), **options)
        self.assertEqual(raw.connect(), 200)
        return raw, self.net.factory.openSessions[0]


class Bytes(QuicCase):
    def test_settings(self):
        """Each draft's signal is 1, which Safari needs and which promises no flow control."""
        settings = self.raw()[0].http.received_settings
        signals = [0x2B603742, 0xC671706A, 0x14E9CD29, 0x2C7CF000, 0x20B8933B]
        said = {name: value for name, value in settings.items() if name > 0x21 or name == 8}
        self.assertEqual(said, dict.fromkeys([8, 0x33, *signals], 1))

    def test_echo(self):
        """Stream headers may come in pieces, and a datagram names its session."""
        raw, _ = self.raw(EchoSession)
        for piece in (b"\x40", b"\x41", b"\x00both"):
            raw.send(4, piece, end=len(piece) > 1)
        raw.quic.send_datagram_frame(b"\x00gram")
        raw.send(14, UNI + b"one", end=True)
        self.assertEqual((raw.data[4], raw.data[15]), (b"both", UNI + b"one"))
        self.assertEqual((raw.ended, raw.datagrams), ({4, 15}, [b"\x00gram"]))

    def test_codes(self):
        """The draft's range, without the reserved values."""
        self.assertEqual((codes.toWire(0), codes.toWire(2**32 - 1)), (FIRST, 0x52E5AC983162))
        for code in (*range(100), 2**32 - 1):
            self.assertNotEqual((codes.toWire(code) - 0x21) % 0x1F, 0)
            self.assertEqual(codes.fromWire(codes.toWire(code)), code)
        self.assertEqual([codes.fromWire(x) for x in (0x10C, FIRST + 30, 2**62 - 1)], [0, 0, 0])
        raw, _ = self.raw(EchoSession)
        raw.send(4, BIDI)
        raw.quic.reset_stream(4, FIRST + 43)
        raw.settle()
        self.assertEqual(raw.resets, {4: FIRST + 43})

    def test_close(self):
        """Drain and close are capsules in DATA; the peer's close ends the streams."""
        raw, session = self.raw()
        raw.send(4, BIDI)
        session.drain()
        raw.http.send_data(0, w.capsule(0x1234, b"skipped") + w.close(7, b"why"), True)
        raw.settle()
        self.assertTrue(raw.data[0].endswith(b"\x00\x05" + w.capsule(w.DRAIN) + b"\x00\x00"))
        self.assertEqual(self.wait(session.whenClosed()), CloseInfo(7, "why", True))
        self.assertEqual((raw.resets, raw.stops, raw.ended), ({4: GONE}, {4: GONE}, {0}))
        raw.send(8, BIDI)
        self.assertEqual(raw.resets[8], GONE)

    def test_sessionGone(self):
        """A reset that only says that the session is over does not pass for the application's."""
        raw, session = self.raw()
        raw.send(4, BIDI)
        reading = self.wait(session.acceptBidirectionalStream()).read()
        raw.quic.reset_stream(4, GONE)
        raw.settle()
        raw.http.send_data(0, w.close(7), True)
        raw.settle()
        self.assertEqual(self.fails(error.SessionClosed, reading).code, 7)

    def test_malformed(self):
        for data in (w.close(1, b"\xff"), w.close(1, b"cut")[:-1]):
            raw, session = self.raw()
            raw.http.send_data(0, data, True)
            raw.settle()
            self.fails(error.MalformedCapsule, session.whenClosed())
            self.assertEqual((raw.resets, raw.closeCode), ({0: 0x10E}, None))
        raw, _ = self.raw()
        raw.send(4, b"\x40\x41\x01")
        self.assertEqual(raw.closeCode, 0x108)

    def test_requests(self):
        """One session at a time, and ordinary requests belong on TCP."""
        raw, session = self.raw()
        self.assertEqual((raw.connect(4), raw.resets), (None, {4: 0x10B}))
        self.assertEqual(raw.connect(8, method="GET", protocol=None), 421)
        session.abort()
        self.assertEqual(raw.connect(12), 200)

    def test_exporter(self):
        """Given its secret, ours derives what OpenSSL does."""
        log = io.StringIO()
        client = self.serve().connect(keyLog=log).client
        secret = bytes.fromhex(log.getvalue().split("EXPORTER_SECRET")[1].split()[1])
        algorithm = hashes.SHA384() if len(secret) == 48 else hashes.SHA256()
        ours = export(algorithm, secret, (1).to_bytes(8, "big") + b"\1a\1b", 40)
        self.assertEqual(client.exportKeyingMaterial(b"a", 40, b"b"), ours)


class Bounds(QuicCase):
    def test_credit(self):
        """Unread streams hold their own window and the connection's."""
        raw, session = self.raw()
        raw.send(4, BIDI + BIG)
        self.assertEqual(session.statistics().bytesReceived, WINDOW)
        for streamID in range(8, 32, 4):
            raw.send(streamID, BIDI + BIG)
        # And the credit that is granted for a close.
        self.assertApproximates(session.statistics().bytesReceived, 4 * WINDOW + 2048, 200)

    def test_streamCount(self):
        """A stream that has ended keeps its place until it is read."""
        raw, session = self.raw()
        for streamID in range(14, 94, 4):
            raw.quic.send_stream_data(streamID, UNI + b"x", True)
        raw.settle()
        self.assertEqual(session.statistics().streamsReceived, 8)
        self.wait(self.wait(session.acceptUnidirectionalStream()).readAll(1))
        raw.settle()
        self.assertEqual(session.statistics().streamsReceived, 9)

    def test_deafPeer(self):
        """Little is handed to aioquic for a peer that acknowledges nothing."""
        raw, session = self.raw(max_data=2**30, max_stream_data=2**30)
        raw.port.stopListening()
        self.wait(session.openUnidirectionalStream()).write(BIG)
        self.net.advance(5)
        sent = sum(session.sendDatagram(bytes(1000)) for _ in range(3000))
        self.assertLess(session.statistics().bytesSent, 100_000)
        self.assertLess(sent, 1100)

    def test_early(self):
        """What comes ahead of its session waits for it, within a limit."""
        raw = RawQuic(self.serve(EchoSession, http3=True, limits=Limits(maxEarlyBytes=1000)))
        raw.quic.send_datagram_frame(b"\x00gram")
        raw.send(0, b"")
        raw.send(4, BIDI + b"early", end=True)
        raw.send(8, BIDI + bytes(1000))
        raw.connect()
        self.assertEqual((raw.data[4], raw.datagrams), (b"early", [b"\x00gram"]))
        self.assertEqual(raw.resets, {8: 0x3994BD84})

    def test_refusedWithEarlyStreams(self):
        factory, decision = SessionFactory(), Deferred()
        factory.buildSession = lambda request: decision
        raw = RawQuic(self.serve(factory, http3=True))
        raw.connect()
        raw.send(4, BIDI + b"early")
        decision.errback(error.SessionRefused(403))
        raw.settle()
        self.assertEqual((raw.statuses, raw.resets), ({0: 403}, {4: GONE}))

    def test_addressValidation(self):
        """Nothing is kept for a first packet, and no reply is larger than what caused it."""
        raw, noise = self.raw()[0], random.Random(2)
        self.assertEqual(raw.packets[0][0] & 0xF0, 0xF0)
        raw.packets.clear()
        for version in (1, 2**32 - 1, 0):
            for size in (30, 1200):
                header = b"\xc0" + w.u32(version) + b"\x08" + noise.randbytes(8) + b"\0\0\x40\x05"
                raw.port.write(header.ljust(size, b"\1"))
        self.net.flush()
        self.assertEqual([len(each) < 200 for each in raw.packets], [True, True])
        for size in range(60):
            raw.packets.clear()
            raw.port.write(noise.randbytes(size))
            self.net.flush()
            self.assertLess(sum(map(len, raw.packets)), max(size, 1))
        self.assertEqual(len(self.net.factory._registry.members), 1)

    def test_connectionLimit(self):
        """TCP and QUIC connections count together."""
        self.serve(http3=True, limits=Limits(maxConnections=1)).connect()
        with self.assertRaises(error.ConnectFailed) as caught:
            self.net.connect(http3="only")
        self.assertIn("server busy", str(caught.exception))

    def test_unusedConnection(self):
        raw = RawQuic(self.serve(http3=True))
        for _ in range(8):
            self.net.advance(10)
            raw.quic.send_ping(0)
            raw.settle()
        self.assertEqual((raw.closeCode, self.net.factory._registry.members), (0x100, {}))

    def test_loss(self):
        """Streams and a close come through whole when a tenth of the packets do not."""
        client, server = self.start()
        dice = random.Random(3)
        for end in self.pair._ends:
            end.write = lambda *args, send=end.write: dice.random() < 0.1 or send(*args)
        near, far = self.streams(server, client)
        near.write(BIG)
        near.finish()
        server.close(5)
        self.assertTrue(self.wait(far.readAll(len(BIG)), within=9) == BIG)
        self.assertEqual(self.wait(client.whenClosed()).code, 5)


class Choosing(QuicCase):
    def test_fallback(self):
        """With UDP dropped, a client that prefers HTTP/3 is on HTTP/2 within a second."""
        for http3, version in ((True, "HTTP/3"), (False, "HTTP/2")):
            client = self.serve(http3=http3, latency=0.05).client(http3="prefer")
            session = self.wait(client.connect("https://localhost/"), within=1)
            self.assertEqual(session.httpVersion, version)
        connecting = self.net.client(http3="only").connect("https://localhost/")
        failure = self.fails(error.ConnectFailed, connecting, within=11)
        self.assertEqual((failure.step, failure.timedOut), ("quic", True))

    def test_resourceTree(self):
        pair = self.serve(None, site=Site(tree()), http3=True).connect("/echo", http3="only")
        self.assertEqual(self.echoed(pair.client, b"x"), b"x")
        self.assertEqual(pair.server.request.webRequest.clientproto, b"HTTP/3")

    def test_certificates(self):
        """Both ends check them as they do on TCP."""
        authority = Issued("authority", ca=True)
        trusted, own = loadTrustRoot(saved(self, authority.pem)), Issued(issuer=authority)
        files = saved(self, own.pem, own.keyPEM())
        self.serve(
            http3=True, certificate=ServerCertificate.fromFiles(files, clientTrustRoot=trusted)
        )

        def connect(user, url="https://localhost/", **trust):
            shown = user and PrivateCertificate.loadPEM(user.pem + user.keyPEM())
            return self.net.client(http3="only", clientCertificate=shown, **trust).connect(url)

        user = Issued("user", authority)
        self.wait(connect(user, trustRoot=trusted))
        (server,) = self.net.factory.openSessions
        self.assertEqual(server.request.peerCertificate.getSubject().commonName, b"user")
        for connecting in (
            lambda: connect(user, "https://other.example/", trustRoot=trusted),
            lambda: connect(user, verify=True),
            lambda: connect(user, certificateHashes=[bytes(32)]),
        ):
            self.assertEqual(self.fails(error.ConnectFailed, connecting()).step, "certificate")
        for stranger in (None, Issued("user")):
            self.assertIn(
                "client certificate", str(self.fails(error.ConnectFailed, connect(stranger)))
            )
        self.assertEqual(self.net.factory.openSessions, [server])

    def test_withoutTheExtra(self):
        """The flag says what to install."""
        self.patch(_http3, "find_spec", lambda name: util.find_spec(f"absent_{name}"))
        message = str(self.assertRaises(SystemExit, makeService, parsed("--http3")))
        self.assertIn("install twisted-webtransport[http3]", message)


class Live(LiveCase):
    async def test_command(self):
        """The command and the proxy use real UDP, and fall back where there is none."""
        issued = Issued()
        key = saved(self, issued.pem, issued.keyPEM())
        origin = await self.twistd("--http3", "-c", key)
        upstream = ["--proxy-http3", "only", "--proxy-ca", key]
        proxy = await self.twistd("--proxy", f"/=https://localhost:{origin.port}/echo", *upstream)
        done = await self.execute(*COMMAND, proxy.url, "-k", "--http3", stdin=BIG)
        self.assertTrue(done.out == BIG, done.err)
        await origin.prints("began in h3")
        done = await self.execute(*COMMAND, f"{origin.url}/echo", "-k", "--http3-only", "--check")
        self.assertRegex(done.text, "ALPN: +h3")
        done = await self.execute(*COMMAND, f"https://127.0.0.1:{freePort()}", "--http3-only")
        self.assertEqual(done.status, 3, done.text)

    async def test_http2NeedsNoExtra(self):
        """Neither the package nor its plugin imports an optional dependency."""
        code = (
            "import sys, twisted_webtransport.testing, twisted_webtransport._cli.tap;"
            "print({'aioquic', 'prometheus_client'} & set(sys.modules))"
        )
        self.assertEqual((await self.execute(sys.executable, "-c", code)).text, "set()\n")
