"""
Freed credit reaches the peer, and a close that succeeds has delivered.
"""

from twisted_webtransport import Limits, WebTransportSession, error

from ..support.harness import BIG, WINDOW, Harness, needs


class Delivery(Harness):
    def test_everyFreedStreamIsGranted(self):
        """However a few streams ended, the whole limit can then be opened at once."""

        def finish(near, far):
            near.finish()
            far.finish()

        def reset(near, far):
            near.reset()
            far.reset()

        def stop(near, far):
            near.stop()
            far.stop()

        for end in (finish, reset, stop):
            client, server = self.start()
            for _ in range(3):
                end(*self.streams(client, server))
            self.net.advance(1)
            for _ in range(8):
                self.successResultOf(client.openBidirectionalStream())

    def test_reportedEndFreesTheStream(self):
        """A read that failed on the stream's end needs no stop, and its bytes can still be had."""
        for read, end, kind in (
            (lambda far: far.readAll(9), "reset", error.StreamReset),
            (lambda far: far.readExactly(9), "reset", error.StreamReset),
            (lambda far: far.readExactly(9), "finish", error.IncompleteRead),
        ):
            client, server = self.start()
            near, far = self.streams(client, server)
            far.finish()
            near.write(b"part")
            self.net.advance(0.1)
            getattr(near, end)()
            self.fails(kind, read(far))
            self.assertEqual(server.statistics().streamsActive, 0)
            self.assertEqual(self.wait(far.read()), b"part")

    def test_smallReadFreesCredit(self):
        """A writer that is out of credit gets whatever has been read, however little."""
        client, server = self.start()
        near, far = self.streams(client, server)
        near.write(BIG)
        self.net.advance(1)
        before = server.statistics().bytesReceived
        self.wait(far.readExactly(100))
        self.net.advance(1)
        self.assertEqual(server.statistics().bytesReceived, before + 100)

    def test_sessionCreditBesideParkedStreams(self):
        """Credit that was freed earlier is granted when the peer comes to need it."""
        client, server = self.start()

        def send(size):
            near, far = self.streams(client, server)
            near.write(bytes(size))
            near.finish()
            self.net.advance(1)
            return far

        self.wait(send(WINDOW - 9).readAll(WINDOW))
        for _ in range(3):
            send(WINDOW - 9)
        self.assertEqual(len(self.wait(send(999).readAll(999))), 999)

    def test_closeNeedsEvidence(self):
        """Data that left us and never arrived fails the close, whether it is cut or times out."""
        for step in (1, -1):
            for cut in (False, True):
                closer, other = self.start()[::step]
                near, _ = self.streams(closer, other)
                self.pair.hold()
                self.wait(near.write(b"last words"))
                near.finish()
                closing = closer.close()
                self.net.advance(5)
                self.assertNoResult(closing)
                if cut:
                    self.pair.cut()
                self.fails(error.SessionAborted, closing, within=6)

    def test_closeAfterALoss(self):
        """A close that comes after the session was cut off with data in doubt fails too."""
        client, server = self.start()
        near, _ = self.streams(client, server)
        self.pair.hold()
        near.write(b"lost")
        self.net.advance(0.1)
        self.pair.cut()
        self.fails(error.SessionAborted, client.close(), within=70)

    def test_slowReaderGetsAll(self):
        """closeTimeout counts only the time in which nothing moves."""
        client, server = self.start()
        near, far = self.streams(client, server)
        near.write(BIG[: 3 * WINDOW])
        near.finish()
        closing, got = client.close(), b""
        while data := self.wait(far.read(10_000)):
            got += data
            self.net.advance(5)
        self.wait(closing)
        self.assertEqual(got, BIG[: 3 * WINDOW])

    @needs("closeReason")
    def test_crossingCloses(self):
        """Data that crosses the peer's close is either read or reported."""
        for lead in (0, 0.01, 0.04):
            self.serve(latency=0.05, **self.serverOptions)
            pair = self.net.connect(**self.clientOptions)
            near, far = self.streams(pair.client, pair.server)
            self.net.advance(1)
            pair.server.close()
            self.net.advance(lead)
            near.write(b"crossing")
            near.finish()
            self.fails(error.SessionEnded, pair.client.close(), within=20)
            self.fails(error.SessionClosed, far.readAll(99))

    @needs("closeReason")
    def test_crossingClosesAtTheStart(self):
        """So it is straight after the handshake, when packets are paced."""
        client, server = self.start()
        server.openBidirectionalStream().addCallback(lambda stream: stream.write(b"hi"))
        client.close()
        self.fails(error.SessionEnded, server.close(), within=20)

    def test_peerClosesOnReadingAll(self):
        """A peer that closes because it has read everything does not fail our close."""

        class Once(WebTransportSession):
            async def bidirectionalStreamReceived(self, stream):
                await stream.readAll(99)
                self.close()

        client, _ = self.start(Once)
        near = self.wait(client.openBidirectionalStream())
        near.write(b"all")
        near.finish()
        self.assertIsNone(self.wait(client.close()))

    def test_unreadRepliesAreBounded(self):
        """A server takes no more requests while their unread answers fill its budget."""
        answered = []

        class Generous(WebTransportSession):
            async def bidirectionalStreamReceived(self, stream):
                answered.append(await stream.readAll(9))
                await stream.write(BIG[:200_000])
                stream.finish()

        self.serve(Generous, limits=Limits(connectionBuffer=2**22), **self.serverOptions)
        limits = Limits(streamWindow=WINDOW, maxStreamWindow=WINDOW)
        client = self.net.connect(limits=limits, **self.clientOptions).client
        opening = [client.openBidirectionalStream() for _ in range(60)]
        for each in opening:
            each.addCallback(lambda stream: (stream.finish(), stream)[1])
        self.net.advance(5)
        self.assertLess(len(answered) * (200_000 - WINDOW), 2**22 + 2**19)
        for each in opening:
            stream = self.wait(each, within=10)
            self.assertEqual(len(self.wait(stream.readAll(200_000), within=10)), 200_000)
