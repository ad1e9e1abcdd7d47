"""
The testing kit's controls.
"""

from twisted_webtransport import EchoSession, error

from ..support.case import Case
from ..support.harness import BIG, Harness


class Controls(Harness, Case):
    def test_holdOneWay(self):
        """What is held arrives on release, and the other direction flows."""
        client, server = self.start()
        self.pair.hold(toClient=False)
        client.sendDatagram(b"up")
        server.sendDatagram(b"down")
        up = server.receiveDatagram()
        self.assertEqual(self.wait(client.receiveDatagram()), b"down")
        self.assertNoResult(up)
        self.pair.release()
        self.assertEqual(self.successResultOf(up), b"up")

    def test_starveCredit(self):
        """A writer waits, though its peer is reading, until credit is restored."""
        near, far = self.streams(*self.start())
        self.pair.starveCredit()
        writing, reading = near.write(BIG), far.readExactly(len(BIG))
        self.net.advance(5)
        self.assertNoResult(writing)
        self.pair.restoreCredit()
        self.assertTrue(self.wait(reading) == BIG)

    def test_stuck(self):
        """Waiting for what never comes fails the test, without hanging it."""
        client, _ = self.start()
        self.assertIn("still waiting", str(self.fails(AssertionError, client.receiveDatagram())))

    def test_latency(self):
        """An echo takes one round trip."""
        client = self.serve(EchoSession, latency=0.1).connect().client
        began = self.net.clock.seconds()
        client.sendDatagram(b"")
        self.wait(client.receiveDatagram())
        self.assertAlmostEqual(self.net.clock.seconds() - began, 0.2)

    def test_longLink(self):
        """Connecting works however slow the link, within the client's own deadlines."""
        pair = self.serve(EchoSession, latency=1.0).connect()
        pair.cut()
        self.fails(error.SessionAborted, pair.client.whenClosed())
