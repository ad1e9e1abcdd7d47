"""
A peer that reads is alive, however slow its link and whatever buffers on the way.
"""

from twisted_webtransport import error

from .cases import MODEM, OUR_CLIENTS, PROXY_BUFFER, RAW_CLIENTS, SLOWEST, casesOf


class SlowReader:
    def assertSurvivesDownload(self, buffer):
        scene = self.start(rate=SLOWEST, buffer=buffer)
        self.sender.send(200_000)
        scene.advance(200)
        scene.expectAlive()
        self.assertEqual(self.receiver.received, 200_000)

    def assertCloseDelivers(self, size):
        self.sender.send(size)
        within = 10 + 2 * size / self.scene.link.rate
        self.scene.expectSuccess(self.sender.close(), "the close", within)
        self.scene.advance(1)
        self.assertEqual(self.receiver.received, size)
        self.assertIsInstance(self.sender.ended, error.SessionClosed)

    def test_download(self):
        """Reading at 1.5 kB/s for twice the idle timeout does not count as silence."""
        self.assertSurvivesDownload(buffer=0)

    def test_downloadBehindProxy(self):
        """Nor does it when a proxy has taken all of the data at once."""
        self.assertSurvivesDownload(buffer=PROXY_BUFFER)

    def test_closeBehindProxy(self):
        """At 256 kbit/s, a close waits for the peer to read what a proxy holds."""
        self.start(rate=MODEM, buffer=PROXY_BUFFER)
        self.assertCloseDelivers(500_000)

    def test_slowestCloseBehindProxy(self):
        """So it does at 1.5 kB/s."""
        self.start(rate=SLOWEST, buffer=PROXY_BUFFER)
        self.assertCloseDelivers(100_000)

    def test_closeAfterLinkSlows(self):
        """So it does when a link that was fast has just dropped to 256 kbit/s."""
        scene = self.start(buffer=PROXY_BUFFER)
        self.sender.send(900_000)
        scene.advance(1)
        scene.link.rate = MODEM
        self.sender.send(500_000)
        scene.expectSuccess(self.sender.close(), "the close", within=60)
        scene.advance(1)
        self.assertEqual(self.receiver.received, 1_400_000)


globals().update(casesOf(SlowReader, OUR_CLIENTS | RAW_CLIENTS))
