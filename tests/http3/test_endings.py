"""
What a page needs of HTTP/3: time to hear each ending, many streams, and a shared path.
"""

from twisted.internet.task import LoopingCall

from twisted_webtransport import Limits, WebTransportSession, error
from twisted_webtransport._cli.tap import _limits

from ..support import wire as w
from ..support.case import Case
from ..support.harness import BIG
from ..support.options import parsed
from ..support.quic import RawQuic
from ..support.raw import CONNECT

BIDI, UNI = b"\x40\x41\x00", b"\x40\x54\x00"
GONE, CANCELLED = 0x170D7B68, 0x10C


class PageCase(Case):
    def open(self, origin="https://server.example.com", **limits):
        """A raw client, which is a page if it has an Origin, and the server's session."""
        raw = RawQuic(self.serve(WebTransportSession, http3=True, limits=Limits(**limits)))
        fields = {**CONNECT, "origin": origin}
        raw.statuses[0] = None
        raw.http.send_headers(0, [(k.encode(), v.encode()) for k, v in fields.items() if v])
        raw.settle()
        self.assertEqual(raw.statuses[0], 200)
        return raw, self.net.factory.openSessions[0]

    def passes(self, raw, seconds):
        end = self.net.clock.seconds() + seconds
        while self.net.clock.seconds() < end:
            raw.settle()


class LastMessage(PageCase):
    def sayGoodbye(self, raw, session):
        stream = self.wait(session.openUnidirectionalStream())
        stream.write(b"goodbye")
        stream.finish()
        closing = session.close(7, "done")
        self.passes(raw, 0.1)
        self.assertEqual(raw.data[15], UNI + b"goodbye")
        return closing

    def test_page(self):
        """The close follows the last acknowledgement by 200 ms, and succeeds."""
        raw, session = self.open()
        closing = self.sayGoodbye(raw, session)
        self.assertEqual(raw.ended, {15})
        self.passes(raw, 0.15)
        self.assertTrue(raw.data[0].endswith(w.close(7, b"done")))
        raw.http.send_data(0, b"", True)
        raw.settle()
        self.wait(closing)

    def test_program(self):
        """A client with no Origin is not kept waiting."""
        raw, session = self.open(origin=None)
        self.sayGoodbye(raw, session)
        self.assertEqual(raw.ended, {0, 15})

    def test_oldData(self):
        """Nor is a page that has had its data for a while."""
        raw, session = self.open()
        self.wait(session.openUnidirectionalStream()).write(b"news")
        self.passes(raw, 0.3)
        session.close()
        raw.settle()
        self.assertEqual(raw.ended, {0})

    def test_shortCloseTimeout(self):
        """The wait is never what makes a close time out."""
        raw, session = self.open(closeTimeout=0.15)
        self.sayGoodbye(raw, session)
        self.assertTrue(raw.data[0].endswith(w.close(7, b"done")))

    def test_pageClosesFirst(self):
        """A page that has read all and closes ends the wait, and our close succeeds."""
        raw, session = self.open()
        closing = self.sayGoodbye(raw, session)
        raw.http.send_data(0, w.close(1), True)
        raw.settle()
        self.successResultOf(closing)


class Shutdown(PageCase):
    def shutDown(self):
        raw, _ = self.open(drainTimeout=0)
        stopped = self.net.factory.drain()
        raw.settle()
        self.assertTrue(raw.data[0].endswith(w.close(0, b"the server is shutting down")))
        raw.http.send_data(0, b"", True)
        self.passes(raw, 0.1)
        self.assertIsNone(raw.closeCode)
        self.assertNoResult(stopped)
        return raw, stopped

    def test_connectionOutlastsClose(self):
        """The connection ends a moment after the page has answered the close."""
        raw, stopped = self.shutDown()
        self.passes(raw, 0.15)
        self.assertEqual(raw.closeCode, 0x100)
        self.successResultOf(stopped)

    def test_pageHangsUp(self):
        """If the page hangs up, shutdown ends at once and leaves no timer."""
        raw, stopped = self.shutDown()
        raw.quic.close(0x100)
        raw.settle()
        self.successResultOf(stopped)
        self.net.factory.doStop()
        self.assertEqual(self.net.clock.getDelayedCalls(), [])


class Abort(PageCase):
    def test_page(self):
        """A page loses its connection, and gets no reset to mistake for the application's."""
        raw, session = self.open()
        raw.send(4, BIDI)
        reading = self.wait(session.acceptBidirectionalStream()).read()
        session.abort()
        raw.settle()
        self.assertEqual((raw.closeCode, raw.resets, raw.stops), (CANCELLED, {}, {}))
        self.assertNotIn("connection", str(self.fails(error.SessionAborted, reading)))

    def test_program(self):
        """Any other client keeps its connection."""
        raw, session = self.open(origin=None)
        raw.send(4, BIDI)
        session.abort()
        raw.settle()
        self.assertEqual((raw.closeCode, raw.resets), (None, {0: CANCELLED, 4: GONE}))

    def test_byPage(self):
        """A page that ends its session, either way, can have another at once."""
        for end in (
            lambda raw: raw.quic.reset_stream(0, CANCELLED),
            lambda raw: raw.http.send_data(0, w.close(1), True),
        ):
            raw, _ = self.open()
            end(raw)
            raw.settle()
            self.assertEqual(raw.connect(4), 200)

    def test_resetIsNamed(self):
        """The error gives the code of a page's reset, and its name if it has one."""
        for code, words in (CANCELLED, "0x10c (H3_REQUEST_CANCELLED)"), (7, "0x7"):
            raw, session = self.open()
            raw.quic.reset_stream(0, code)
            raw.settle()
            ending = self.fails(error.SessionAborted, session.whenClosed())
            self.assertEqual(str(ending), f"the peer reset the session with {words}")


class StreamLimit(PageCase):
    def admitted(self, **limits):
        raw, session = self.open(**limits)
        for count in range(1010):
            raw.quic.send_stream_data(14 + 4 * count, UNI + b"x", True)
        self.passes(raw, 0.1)
        return session.statistics().streamsReceived

    def test_default(self):
        """On the defaults, a page may have 1,000 streams open."""
        self.assertEqual(self.admitted(idleTimeout=30), 1000)

    def test_plugin(self):
        """The plugin's defaults allow as many, and its option holds."""
        self.assertEqual(self.admitted(**vars(_limits(parsed()))), 1000)
        self.assertEqual(self.admitted(**vars(_limits(parsed("--max-streams", 100)))), 100)

    def test_log(self):
        """The log does not name the limit before it is reached."""
        raw, _ = self.open()
        for count, lines in ((999, 0), (1000, 1)):
            for index in range(count)[-1 if lines else 0 :]:
                raw.quic.send_stream_data(14 + 4 * index, UNI + b"x", True)
            self.passes(raw, 0.1)
            self.assertEqual(len(self.logged("limit")), lines)

    def test_explicit(self):
        """A number that the user gives holds, even if it is HTTP/2's default."""
        self.assertEqual(self.admitted(maxStreams=100), 100)

    def test_smallBudget(self):
        """The default still yields to the memory bound."""
        self.assertEqual(self.admitted(connectionBuffer=2**20), 32)


class Sharing(Case):
    def connect(self):
        """A 50 ms path that carries 250 kB/s to the client, with a queue of 50 ms."""
        pair = self.serve(http3=True, latency=0.025).connect(http3="only")
        clock, port = self.net.clock, pair._ends[1]
        send, free = port.write, 0

        def write(data, address=None):
            nonlocal free
            if (wait := max(0, free - clock.seconds())) < 0.05:
                free = clock.seconds() + wait + len(data) / 250_000
                clock.callLater(wait, send, data)

        port.write = write
        self.datagrams = []
        pair.client.datagramReceived = self.datagrams.append
        return pair.client, pair.server

    def flood(self, session):
        loop = LoopingCall(lambda: [session.sendDatagram(bytes(1100)) for _ in range(10)])
        loop.clock = self.net.clock
        loop.start(0.01)

    def test_replyInFlood(self):
        """A reply gets through datagrams that are offered at four times the path's rate."""
        client, server = self.connect()
        self.flood(server)
        self.net.advance(1)
        self.assertGreater(len(self.datagrams), 150)

        async def reply():
            stream = await server.openUnidirectionalStream()
            stream.write(bytes(65536))
            stream.finish()
            return await (await client.acceptUnidirectionalStream()).readAll(65536)

        self.assertEqual(len(self.wait(reply(), within=0.9)), 65536)

    def test_halves(self):
        """When both want the whole path, each has about half."""
        client, server = self.connect()
        self.wait(server.openUnidirectionalStream()).write(BIG)
        self.wait(client.acceptUnidirectionalStream()).readAll(len(BIG))
        self.flood(server)
        self.net.advance(2)
        for size in (client.statistics().bytesReceived, 1100 * len(self.datagrams)):
            self.assertApproximates(size, 220_000, 50_000)
