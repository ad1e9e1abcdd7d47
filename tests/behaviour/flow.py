"""
Credit, back-pressure and fairness.
"""

from twisted_webtransport import (
    Limits,
    error,
)

from ..support.harness import BIG, WINDOW, Harness


class Flow(Harness):
    def test_creditFollowsReading(self):
        """An unread stream takes one window; reading lets the writer go on."""
        client, server = self.start()
        near, far = self.streams(client, server)
        writing = near.write(BIG)
        self.net.advance(1)
        self.assertNoResult(writing)
        self.assertApproximates(server.statistics().bytesReceived, WINDOW, 8)
        self.assertEqual(far.unreadBytes + near.unsentBytes, len(BIG))
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=10), BIG)
        self.successResultOf(writing)

    def test_unreadStreamStallsNothing(self):
        """Beside a full, unread stream, others and datagrams go on."""
        client, server = self.start()
        stuck, _ = self.streams(client, server)
        stuck.write(BIG)
        near, far = self.streams(client, server)
        near.write(BIG)
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=10), BIG)
        if "datagrams" not in self.lacks:
            client.sendDatagram(b"too")
            self.assertEqual(self.wait(server.receiveDatagram()), b"too")

    def test_backPressureFromTheLink(self):
        """With credit to spare, a link that takes nothing still stops the writer."""
        client, server = self.start(limits=Limits(streamWindow=2**22))
        near, far = self.streams(client, server)
        self.pair.hold()
        writing = near.write(BIG)
        self.net.advance(0.1)
        self.assertNoResult(writing)
        self.assertLess(client.statistics().bytesSent, 300_000)
        self.pair.release()
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=10), BIG)

    def race(self, streams, far):
        """How far the second stream has got when the first is done."""
        for each in streams:
            each.write(BIG)
        second = far[1].readExactly(len(BIG))
        progress = (
            far[0]
            .readExactly(len(BIG))
            .addCallback(
                lambda _: sum(s.statistics().bytesReceived for s in {f.session for f in far})
            )
        )
        total = self.wait(progress, within=30)
        self.wait(second, within=30)
        return total / len(BIG) - 1

    def test_fairStreams(self):
        """Streams of equal priority take turns."""
        client, server = self.start(limits=Limits(streamWindow=2**22))
        near, far = zip(*(self.streams(client, server) for _ in "12"), strict=True)
        self.assertGreater(self.race(near, far), 0.8)

    def test_priority(self):
        """A stream of higher priority goes first."""
        client, server = self.start(limits=Limits(streamWindow=2**22))
        near, far = zip(*(self.streams(client, server) for _ in "12"), strict=True)
        near[0].priority = 1
        self.assertLess(self.race(near, far), 0.2)

    def test_fairSessions(self):
        """Sessions take turns, whatever their streams' priorities."""
        self.serve(limits=Limits(streamWindow=2**22), **self.serverOptions)
        client = self.net.client(**self.clientOptions)
        sessions = [self.wait(client.connect("https://localhost/")) for _ in "12"]
        ends = map(self.streams, sessions, self.net.factory.openSessions)
        near, far = zip(*ends, strict=True)
        near[0].priority = 9
        self.assertGreater(self.race(near, far), 0.8)

    def test_windowsGrow(self):
        """On a long link the window grows, up to its cap."""
        limits = Limits(streamWindow=WINDOW, maxStreamWindow=4 * WINDOW)
        self.serve(limits=limits, latency=0.05, **self.serverOptions)
        pair = self.net.connect(**self.clientOptions)
        near, far = self.streams(pair.client, pair.server)
        near.write(BIG * 3)
        self.wait(far.readExactly(2 * len(BIG)), within=30)
        self.net.advance(5)
        unread = pair.server.statistics().bytesReceived - 2 * len(BIG)
        self.assertTrue(2 * WINDOW <= unread <= 4 * WINDOW, unread)
        self.assertApproximates(pair.server.statistics().roundTripTime, 0.1, 0.03)

    def test_flushed(self):
        """A reset that waits for whenFlushed comes after all that was written."""
        client, server = self.start()
        near, far = self.streams(client, server)
        self.wait(near.whenFlushed())
        near.write(BIG)
        self.assertEqual(near.unsentBytes, len(BIG))
        near.whenFlushed().addCallback(lambda _: near.reset(7))
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=30), BIG)
        self.assertEqual(self.fails(error.StreamReset, far.read()).code, 7)
        self.assertEqual(near.unsentBytes, 0)
        self.failureResultOf(near.whenFlushed(), error.StreamReset)
