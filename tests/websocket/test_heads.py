"""
The opening handshake's HTTP/1.1, with the headers that h11 alone would reject.
"""

from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._websocket import heads


class HeadTests(SynchronousTestCase):
    def test_acceptance(self):
        """The key and its answer are RFC 6455's example."""
        request = [(b"sec-websocket-key", b"dGhlIHNhbXBsZSBub25jZQ==")]
        self.assertEqual(
            heads.formatAcceptance(request, [(b"x", b"a\vb")]),
            b"HTTP/1.1 101 Switching Protocols\r\nconnection: Upgrade\r\nupgrade: websocket\r\n"
            b"sec-websocket-accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\nx: a b\r\n\r\n",
        )

    def test_refusal(self):
        """Any status can refuse, with no body."""
        for status in (300, 304, 431, 599):
            first, *lines = heads.formatRefusal(status, [(b"x", b"a\fb")]).lower().split(b"\r\n")
            self.assertTrue(first.startswith(b"http/1.1 %d " % status))
            self.assertCountEqual(
                lines, [b"connection: close", b"content-length: 0", b"x: a b", b"", b""]
            )

    def test_everyByte(self):
        """No byte in a header's value stops a request or a response, or splits the header."""
        for byte in (bytes([each]) for each in range(256)):
            value = b"a b" if byte in b"\0\n\v\f\r" else b"a%sb" % byte
            self.assertEqual(
                heads.formatRequest(b"/?q", [(b"host", b""), (b"x", b"a%sb" % byte)]),
                b"GET /?q HTTP/1.1\r\nhost: \r\nx: %s\r\n\r\n" % value,
            )
            head = heads.parseResponse(b"HTTP/1.1 403 a%sb\r\nX: a%sb\r\n\r\n" % (byte, byte))
            self.assertEqual((head.status, head.fields), (403, [(b"x", value)]))

    def test_sloppyResponse(self):
        """Bad lines are dropped, a long one is kept, and the frames after the head are intact."""
        head = heads.parseResponse(
            b"HTTP/1.1 101\r\nBad Name: 1\r\nContent-Length: many\r\nTransfer-Encoding: gzip\r\n"
            b"X: %s\r\n\r\n\x82\x02\0\n" % (b"a" * 70000)
        )
        self.assertEqual(head, heads.ResponseHead(101, [(b"x", b"a" * 70000)], b"\x82\x02\0\n"))

    def test_notAResponse(self):
        """An incomplete head is waited for, and one that is not HTTP has no status."""
        self.assertIsNone(heads.parseResponse(b"HTTP/1.1 101 OK\r\n"))
        for data in (b"hello\r\n\r\n", b"\r\n\r\n", b"HTTP/1.1 099 No\r\n\r\n"):
            self.assertIsNone(heads.parseResponse(data).status)
