"""
Datagrams and their queues.
"""

from twisted.internet.defer import Deferred

from twisted_webtransport import (
    EchoSession,
    Limits,
    WebTransportSession,
)

from ..support.harness import BIG, Harness, needs


class Datagrams(Harness):
    @needs("datagrams")
    def test_datagrams(self):
        """They come back whole, from empty to the largest."""
        client, _ = self.start(EchoSession)
        for data in (b"", b"one", BIG[: client.maxDatagramSize]):
            self.assertTrue(client.sendDatagram(data))
            self.assertEqual(self.wait(client.receiveDatagram()), data)
        self.assertFalse(client.sendDatagram(BIG[: client.maxDatagramSize + 1]))
        self.assertEqual(client.statistics().datagramsDroppedOutgoing, 1)

    @needs("datagrams")
    def test_queuesAreBounded(self):
        """Both queues drop when full, and count it."""
        client, server = self.start(limits=Limits(datagramBuffer=5000))
        sent = sum(client.sendDatagram(bytes(930)) for _ in range(20))
        self.assertEqual((sent, client.statistics().datagramsDroppedOutgoing), (5, 15))
        self.net.advance(0.1)
        client.sendDatagram(bytes(930))
        self.net.advance(0.1)
        statistics = server.statistics()
        self.assertEqual(
            (statistics.datagramsReceived, statistics.datagramsDroppedIncoming), (5, 1)
        )

    @needs("datagrams")
    def test_slowHandlers(self):
        """Datagram hooks that never finish cannot pile up."""

        class Slow(WebTransportSession):
            def datagramReceived(self, data):
                return Deferred()

        client, server = self.start(Slow, limits=Limits(datagramBuffer=5000))
        for _ in range(20):
            client.sendDatagram(b"x")
        self.net.advance(0.1)
        self.assertEqual(server.statistics().datagramsDroppedIncoming, 15)
