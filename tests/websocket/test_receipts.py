"""
The receipts that a server gives a page, against raw bytes.
"""

from twisted_webtransport import EchoSession, Limits, WebTransportSession, error

from ..support import websocket as ws
from ..support import wire as w
from ..support.case import Case
from ..support.harness import Harness
from ..support.raw import dial
from ..support.wire import S3C, capsule

REQUEST = bytes.fromhex("ad7a2b64 00")
DATAGRAM = bytes.fromhex("00 01 78")


class Receipts(Harness, Case):
    def opened(self, sessions=EchoSession, **options):
        self.serve(sessions, websocket=True, **options)
        raw = ws.RawWebSocket(self.net.clock)
        raw.tcp = dial(self.net, raw, b"http/1.1", "127.0.0.1")
        raw.send(ws.upgrade("/", ws.OURS))
        raw.say(ws.CREDIT)
        raw.messages()
        return raw, self.net.factory.openSessions[0]

    def assertEnded(self, raw, session, kind, text, code):
        self.assertIn(text, str(self.fails(kind, session.whenClosed())))
        self.assertEqual(raw.closeCode, code)

    def test_bytesAndTime(self):
        raw, _ = self.opened()
        raw.say(REQUEST)
        self.assertEqual(raw.heard(), [(ws.RECEIPT, len(ws.CREDIT) + 5, 0)])
        self.net.clock.advance(0.25)
        raw.say(REQUEST)
        self.assertEqual(raw.heard(), [(ws.RECEIPT, len(ws.CREDIT) + 10, 250)])

    def test_oneAnswersMany(self):
        raw, _ = self.opened()
        raw.say(REQUEST * 50)
        self.assertEqual(raw.heard(), [(ws.RECEIPT, len(ws.CREDIT) + 250, 0)])

    def test_flood(self):
        raw, session = self.opened(limits=Limits(maxWastedFrames=50))
        raw.say(REQUEST * 200)
        self.assertEnded(raw, session, error.LimitExceeded, "requests for receipts", 1008)

    def test_requestsAmongDataAreNoFlood(self):
        raw, session = self.opened(limits=Limits(maxWastedFrames=50))
        raw.say((DATAGRAM + REQUEST) * 200)
        self.assertIn((ws.RECEIPT, len(ws.CREDIT) + 1600, 0), raw.heard())
        self.assertNoResult(session.whenClosed())

    def test_malformed(self):
        raw, session = self.opened()
        raw.say(capsule(ws.RECEIPT_REQUEST, b"x"))
        self.assertEnded(raw, session, error.MalformedCapsule, "RECEIPT_REQUEST", 1002)

    def test_beforeTheClose(self):
        """The stream's end that makes the application close is confirmed too."""

        class Closing(WebTransportSession):
            async def unidirectionalStreamReceived(self, stream):
                await stream.readAll(10)
                self.close()

        raw, _ = self.opened(Closing)
        raw.say(REQUEST)
        last = capsule(S3C, b"\x02bye") + REQUEST
        raw.say(last)
        receipt, close = raw.heard()[-2:]
        self.assertEqual(receipt, (ws.RECEIPT, len(ws.CREDIT) + 5 + len(last), 0))
        self.assertEqual(close[0], w.CLOSE)
