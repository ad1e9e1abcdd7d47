"""
Bytes modelled on what is known of peers. No peer's own code runs here.

proxygen, Safari, erlang-webtransport and later webtransport-py are covered by
nothing else. The quirks of Node and Firefox also show in tests/interop.
"""

from twisted_webtransport import EchoSession, error

from ..support import wire as w
from ..support.case import Case
from ..support.raw import RawClient
from ..support.wire import S3B, S3C, capsule


class Modelled(Case):
    def assertEchoes(self, raw, data, fin):
        raw.say(capsule(data, 0, b"one "), capsule(fin, 0, b"two"), capsule(w.DATAGRAM, b"d"))
        echo = [(w.DATAGRAM, b"d"), (data, 0, b"one two"), (fin, 0, b"")]
        self.assertEqual([each for each in raw.heard() if each[0] != w.MAX_BIDI], echo)


class Proxygen(Modelled):
    """From its source: 3C is FIN, 0x2b61-66, and a Reliable Size of 0."""

    def test_asClient(self):
        raw, session = self.rawClient(sessions=EchoSession)
        self.assertEqual([dict(raw.settings[0])[each] for each in (8, 0x2B60)], [1, 1])
        self.assertEchoes(raw, S3B, S3C)
        raw.say(capsule(S3B, 4, b"sent"), capsule(w.RESET, 4, 5, 0))
        self.assertEqual([each[:3] for each in raw.heard(w.RESET)], [(w.RESET, 4, 5)])
        self.assertEqual(session.dialect, "draft-14")

    def test_asServer(self):
        """Its SETTINGS are also those of draft-15, which has the other FIN."""
        raw, session = self.rawServer(settings={8: 1, 0x2B60: 1, **w.CREDIT})
        self.assertEqual([dict(raw.settings[0])[each] for each in (8, 0x2B60)], [1, 1])
        stream = self.wait(session.openBidirectionalStream())
        stream.finish()
        self.assertEqual(raw.heard(), [(S3B, 0, b""), (S3C, 0, b"")])
        raw.say(capsule(S3C, 0, b"all at once"))
        self.assertEqual(self.wait(stream.readAll(99)), b"all at once")


class Safari(Modelled):
    """From others' reports: 0x2b61-65, as Node sends. That 3C is FIN is inferred."""

    def test_asClient(self):
        raw = RawClient(self.serve(EchoSession), w.SAYS["node"])
        self.assertEqual(raw.connect(extra={"origin": "https://server.example.com"}), 200)
        self.assertEchoes(raw, S3B, S3C)


class Erlang(Modelled):
    """From its source: 3C is FIN, and it reads only resets of two fields."""

    def test_asClient(self):
        raw, _ = self.rawClient(sessions=EchoSession)
        self.assertEchoes(raw, S3B, S3C)

    def test_resets(self):
        """We read its resets. It can read ours only if draft-05 is pinned."""
        for pin, expected in (("auto", (w.RESET, 0, 5, 0)), ("draft-05", (w.RESET, 0, 5))):
            raw = RawClient(self.serve(EchoSession, dialect=pin))
            raw.connect()
            raw.say(capsule(S3B, 0), capsule(w.RESET, 0, 5))
            self.assertEqual(raw.heard(w.RESET), [expected])


class LaterWebTransportPy(Modelled):
    """From its source: 3B is FIN, and it sends 0x2b60-67."""

    settings = {8: 1, 0x2B60: 1, **w.CREDIT, 0x2B67: 1}

    def test_asClient(self):
        raw, session = self.rawClient(sessions=EchoSession, settings=self.settings)
        self.assertEchoes(raw, S3C, S3B)
        raw.send(w.frame(w.RST_STREAM, 0, 1, w.u32(w.NO_ERROR)))
        self.assertEqual(self.wait(session.whenClosed()).code, 0)

    def test_asServer(self):
        raw, session = self.rawServer(settings=self.settings)
        self.wait(session.openBidirectionalStream()).finish()
        self.assertEqual(raw.heard(), [(S3C, 0, b""), (S3B, 0, b"")])


class Node(Case):
    def test_grantOnItsOwnStream(self):
        """Credit for a stream that only Node sends on is ignored."""
        raw, session = self.rawClient("node")
        raw.say(capsule(S3B, 3, b"x"), capsule(w.MAX_STREAM_DATA, 3, 100), capsule(S3C, 3))
        self.assertEqual(
            self.wait(self.wait(session.acceptUnidirectionalStream()).readAll(9)), b"x"
        )

    def test_stopAfterItsFin(self):
        """Node frees a stream of ours only when it is stopped."""
        raw, session = self.rawServer("node")
        stream = self.wait(session.openBidirectionalStream())
        raw.say(capsule(S3B, 1, b"x"), capsule(S3C, 1))
        self.assertEqual(raw.heard(w.STOP), [(w.STOP, 1, 0)])
        self.assertEqual(self.wait(stream.readAll(9)), b"x")

    def test_noDrainCapsule(self):
        """Node would stop granting credit, so a shutdown sends it a capsule that it skips."""
        for dialect, capsules in (("node", [(0x2D7A78AE,)]), ("draft-14", [(w.DRAIN,)])):
            raw, session = self.rawClient(dialect)
            self.net.factory.drain()
            self.assertEqual((raw.heard(), raw.goAways), (capsules, [(1, w.NO_ERROR)]))
            self.successResultOf(session.whenDraining())

    def test_unstatedWindow(self):
        """We pass its stated session window only on Node's marks, and with no grant in sight."""
        for repeats, sent in ((True, 300), (False, 100)):
            raw, session = self.rawServer(settings={**w.SAYS["node"], 0x2B61: 100})
            stream = self.wait(session.openBidirectionalStream())
            raw.say(capsule(w.MAX_STREAM_DATA, 1, 2**20) * repeats)
            stream.write(bytes(300))
            self.net.advance(1)
            self.assertEqual(session.statistics().bytesSent, sent)


class Firefox(Case):
    def test_sessionRequestAsGet(self):
        """It would crash on a body, so the request is refused for it to retry."""
        raw = RawClient(self.serve(), {})
        self.assertIsNone(raw.get(1, extra={"sec-webtransport-http3-draft02": "1"}))
        self.assertEqual(raw.resets, {1: w.REFUSED_STREAM})

    def test_stopBeforeData(self):
        """A stop can be the first word on a stream."""
        raw, session = self.rawClient(settings={4: 65535})
        raw.say(capsule(w.STOP, 0, 3), capsule(S3B, 0, b"x"))
        stream = self.wait(session.acceptBidirectionalStream())
        self.assertEqual(self.wait(stream.read()), b"x")
        self.fails(error.StreamStopped, stream.write(b"y"))
