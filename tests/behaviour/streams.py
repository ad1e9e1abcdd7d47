"""
Opening, reading, writing and ending streams.
"""

from twisted.internet.defer import CancelledError, Deferred, gatherResults

from twisted_webtransport import (
    EchoSession,
    Limits,
    error,
)

from ..support.harness import BIG, Harness, needs


class Streams(Harness):
    def test_bidirectional(self):
        """Either end can open one, and each direction ends on its own."""
        client, server = self.start()
        for opener, acceptor in ((client, server), (server, client)):
            near, far = self.streams(opener, acceptor)
            near.write(b"question")
            near.finish()
            self.assertEqual(self.wait(far.readAll(99)), b"question")
            far.write(BIG)
            far.finish()
            self.assertEqual(self.wait(near.readAll(len(BIG)), within=10), BIG)
            self.assertEqual(self.wait(near.read()), b"")
        self.assertEqual([each.statistics().streamsActive for each in (client, server)], [0, 0])

    @needs("unidirectionalStreams")
    def test_unidirectional(self):
        """Either end can open one, and it goes one way."""
        client, server = self.start()
        for opener, acceptor in ((client, server), (server, client)):
            near = self.wait(opener.openUnidirectionalStream())
            near.write(BIG)
            near.finish()
            far = self.wait(acceptor.acceptUnidirectionalStream())
            self.assertEqual(self.wait(far.readAll(len(BIG)), within=10), BIG)
            self.assertRaises(error.NotSupported, near.read)
            self.assertRaises(error.NotSupported, far.write, b"x")

    def test_echo(self):
        """A transfer far past every window comes back whole, as does an empty one."""
        client, _ = self.start(EchoSession)
        self.assertEqual(self.echoed(client, BIG), BIG)
        self.assertEqual(self.echoed(client, b""), b"")
        statistics = client.statistics()
        self.assertEqual((statistics.bytesSent, statistics.bytesReceived), (len(BIG), len(BIG)))

    @needs("unidirectionalStreams")
    def test_echoUnidirectional(self):
        """The echo answers on a new stream as bytes arrive, and mirrors a reset."""
        client, _ = self.start(EchoSession)
        out = self.wait(client.openUnidirectionalStream())
        out.write(b"one")
        back = self.wait(client.acceptUnidirectionalStream())
        self.assertEqual(self.wait(back.read()), b"one")
        out.reset(9)
        self.assertEqual(self.fails(error.StreamReset, back.read()).code, 9)

    def test_reads(self):
        """Each kind of read takes what it says, and one that fails takes nothing."""
        near, far = self.streams(*self.start())
        near.write(b"abcdefgh" + BIG)
        near.finish()
        self.assertEqual(self.wait(far.read(3)), b"abc")
        self.assertEqual(self.wait(far.readExactly(5)), b"defgh")
        self.fails(error.ReadLimitExceeded, far.readAll(100))
        short = self.fails(error.IncompleteRead, far.readExactly(len(BIG) + 1), within=10)
        self.assertEqual(short.available, len(BIG))

        async def rest():
            return b"".join([chunk async for chunk in far])

        self.assertEqual(self.wait(rest()), BIG)

    def test_cancelRead(self):
        """A read that times out loses no bytes; only one read waits at a time."""
        near, far = self.streams(*self.start())
        near.write(b"abc")
        reading = far.readExactly(6).addTimeout(0.5, self.net.clock)
        self.assertRaises(RuntimeError, far.read)
        self.assertEqual(type(self.fails(Exception, reading)).__name__, "TimeoutError")
        near.write(b"def")
        self.assertEqual(self.wait(far.readExactly(6)), b"abcdef")

    def test_misuse(self):
        """Mistakes are raised at the call."""
        near, _ = self.streams(*self.start())
        self.assertRaises(TypeError, near.write, "text")
        self.assertRaises(ValueError, near.read, 0)
        self.assertRaises(ValueError, near.reset, -1)
        near.finish()
        self.assertRaises(RuntimeError, near.write, b"late")

    def test_reset(self):
        """The reader gets what came, then the code; never a clean end."""
        near, far = self.streams(*self.start())
        near.write(b"part")
        self.net.advance(0.1)
        near.reset(0xFFFF_FFFF)
        self.net.advance(0.1)
        self.assertEqual(self.fails(error.StreamReset, far.readAll(99)).code, 0xFFFF_FFFF)
        self.assertEqual(self.wait(far.read()), b"part")
        self.fails(error.StreamReset, far.read())
        self.fails(error.StreamReset, near.write(b"more"))

    def test_echoMirrorsReset(self):
        """The echo returns a reset with its code."""
        client, _ = self.start(EchoSession)
        stream = self.wait(client.openBidirectionalStream())
        stream.write(b"x")
        self.wait(stream.read())
        stream.reset(42)
        self.assertEqual(self.fails(error.StreamReset, stream.read()).code, 42)

    def test_stop(self):
        """A stop fails the peer's waiting write with its code."""
        near, far = self.streams(*self.start())
        writing = near.write(BIG)
        self.net.advance(0.1)
        far.stop(7)
        self.assertEqual(self.fails(error.StreamStopped, writing).code, 7)
        self.assertEqual(self.fails(error.StreamStopped, near.whenFinished()).code, 7)
        self.fails(error.StreamStopped, far.read())

    @needs("halfReset")
    def test_otherDirectionLives(self):
        """A reset or a stop spares the other direction."""
        client, server = self.start()
        for stopping in (False, True):
            near, far = self.streams(client, server)
            far.stop(1) if stopping else near.reset(1)
            self.net.advance(0.1)
            far.write(b"still here")
            far.finish()
            self.assertEqual(self.wait(near.readAll(99)), b"still here")

    def test_crossing(self):
        """Resets and stops that cross data or FIN harm nothing, and free all credit."""
        client, server = self.start()
        for number in range(24):
            near, far = self.streams(client, server)
            self.pair.hold()
            near.write(BIG[:30000])
            if number % 2:
                near.finish()
            self.net.flush()
            far.stop(1)
            far.reset(2)
            near.stop(3)
            near.reset(4)
            self.net.flush()
            self.pair.release()
            self.net.advance(0.5)
        near, far = self.streams(client, server)
        near.write(BIG)
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=10), BIG)

    def test_manyStreams(self):
        """Far more streams than the limit go through, as earlier ones end."""
        self.serve(EchoSession, limits=Limits(maxStreams=4, maxSessions=1), **self.serverOptions)
        client = self.net.connect(**self.clientOptions).client

        async def one(data):
            stream = await client.openBidirectionalStream()
            stream.write(data)
            stream.finish()
            return await stream.readAll(9)

        sent = [b"%d" % n for n in range(60)]
        everything = gatherResults([Deferred.fromCoroutine(one(each)) for each in sent])
        self.assertEqual(self.wait(everything, within=10), sent)

    def test_openWaits(self):
        """An open waits for the peer's limit, and a cancelled one takes no place."""
        client, server = self.start()
        opens = [server.openBidirectionalStream() for _ in range(30)]
        self.net.advance(0.1)
        done = sum(each.called for each in opens)
        self.assertIn(done, self.streamsAtOnce)
        opens[done].cancel()
        self.failureResultOf(opens[done], CancelledError)
        near, far = self.wait(opens[0]), self.wait(client.acceptBidirectionalStream())
        near.finish()
        far.finish()
        self.net.advance(0.5)
        self.assertEqual([each.called for each in opens[done + 1 : done + 3]], [True, False])
        for each in opens[done + 2 :]:
            each.addErrback(lambda failure: failure.trap(CancelledError)).cancel()

    streamsAtOnce = (8,)
