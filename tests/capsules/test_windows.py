"""
How far a stream's window grows, alone and beside other streams.
"""

from twisted_webtransport import Limits

from ..support.case import Case

FIRST = 16384
BLOCK = bytes(1 << 20)


class Windows(Case):
    def start(self, latency):
        pair = self.serve(latency=latency, limits=Limits(streamWindow=FIRST)).connect()
        self.bulk, self.small = (self.wait(pair.client.openBidirectionalStream()) for _ in "ab")
        self.far = self.wait(pair.server.acceptBidirectionalStream())
        self.net.advance(4 * latency)

    def transfer(self, chatting):
        """Read for a while, and return how much the peer can then queue unread."""
        self.bulk.write(BLOCK * 3)
        left = self.far.unreadBytes + self.bulk.unsentBytes
        while left > len(BLOCK):
            if chatting:
                self.small.write(b".")
            left -= len(self.wait(self.far.read()))
        self.net.advance(0.5)
        return self.far.unreadBytes

    def test_besideOthers(self):
        """On a short link a window falls back while another stream is in use, and then returns."""
        self.start(latency=0.00005)
        self.assertGreater(self.transfer(chatting=False), 8 * FIRST)
        self.assertLessEqual(self.transfer(chatting=True), FIRST)
        self.net.advance(2)
        self.assertGreater(self.transfer(chatting=False), 8 * FIRST)

    def test_longLink(self):
        """On a long link it grows beside other streams too."""
        self.start(latency=0.05)
        self.assertGreater(self.transfer(chatting=True), 8 * FIRST)
