"""
Closing, the budget and internal errors on HTTP/2, against raw frames where that shows more.
"""

import socket

from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from twisted_webtransport import EchoSession, Limits, WebTransportSession, error
from twisted_webtransport._http2.capsules import CapsuleConnectStream
from twisted_webtransport._link.tcp import TCPLink
from twisted_webtransport._tls.transport import acknowledgedBytes

from ..support import wire as w
from ..support.case import Case
from ..support.harness import BIG, Harness
from ..support.wire import S3B, S3C, capsule


class Receipts(Case):
    def closing(self):
        """A session that has written and is closing, to a peer that answers no ping."""
        raw, session = self.rawClient()
        raw.answersPings = False
        self.wait(session.openUnidirectionalStream()).write(b"data")
        closing = session.close()
        self.net.flush()
        return raw, closing, next(f[3] for f in raw.frames if f[0] == w.PING)

    def test_pingIsTheEvidence(self):
        """The ping goes between the data and the close, and the peer's end alone is not enough."""
        raw, closing, payload = self.closing()
        self.assertEqual([f[0] for f in raw.frames[-4:]], [w.DATA, w.PING, w.DATA, w.DATA])
        raw.say(end=True)
        self.assertNoResult(closing)
        raw.send(w.frame(w.PING, w.ACK, 0, payload))
        self.successResultOf(closing)

    def test_resetBeforeTheAnswer(self):
        raw, closing, _ = self.closing()
        raw.send(w.frame(w.RST_STREAM, 0, 1, w.u32(w.CANCEL)))
        self.failureResultOf(closing, error.SessionAborted)

    def test_movingLinkIsProgress(self):
        """Window updates keep a close waiting past its timeout, and their end ends it."""
        raw, closing, _ = self.closing()
        for _ in range(5):
            self.net.advance(8)
            raw.send(w.frame(w.WINDOW_UPDATE, 0, 0, w.u32(1)))
        self.assertNoResult(closing)
        self.fails(error.LimitExceeded, closing, within=11)

    def test_failureIsLogged(self):
        """The log has reported a clean close by then, so it must take that back."""
        self.closing()
        self.net.advance(11)
        (line,) = self.logged("close-failed")
        self.assertIn("--close-timeout", line)

    def test_weShowProgress(self):
        """While data trickles in, its sender hears of it."""
        raw, _ = self.rawClient()
        for _ in range(3):
            self.net.advance(2)
            raw.frames.clear()
            raw.say(capsule(S3B, 0, bytes(10_000)))
            self.assertIn((w.WINDOW_UPDATE, 0), [(f[0], f[2]) for f in raw.frames])

    def test_kernelCount(self):
        """Linux says how much the peer's TCP has taken."""
        server = socket.create_server(("127.0.0.1", 0))
        self.socket = socket.create_connection(server.getsockname())
        with server, self.socket, server.accept()[0] as far:
            before = acknowledgedBytes(self)
            if not before:
                self.skipTest("this system does not count acknowledged bytes")
            self.socket.sendall(bytes(5000))
            far.recv(5000, socket.MSG_WAITALL)
            far.sendall(b"!")
            self.socket.recv(1)
            self.assertEqual(acknowledgedBytes(self) - before, 5000)

    def test_closesAreUsefulWork(self):
        """The pings that go with closing never add up to a flood."""
        self.serve(EchoSession, limits=Limits(maxWastedFrames=10))
        client = self.net.client()
        keeper = self.wait(client.connect("https://localhost/"))
        for _ in range(50):
            session = self.wait(client.connect("https://localhost/"))
            self.wait(session.openBidirectionalStream()).write(b"x")
            self.wait(session.close())
        self.assertNoResult(keeper.whenClosed())


class Budget(Harness, Case):
    def test_fullHouse(self):
        """On default limits, all 100 sessions fit."""
        raw, _ = self.rawClient()
        self.assertEqual({raw.connect(n) for n in range(3, 201, 2)}, {200})

    def test_freedBudgetIsGranted(self):
        """A session that the budget held back goes on when another lets go."""
        self.serve(limits=Limits(connectionBuffer=2**21, maxStreams=10))
        client = self.net.client(limits=Limits())
        sessions = [self.wait(client.connect("https://localhost/")) for _ in "12"]
        for session in sessions:
            for _ in range(10):
                self.wait(session.openBidirectionalStream()).write(BIG)
            self.net.advance(1)
        first, second = self.net.factory.openSessions
        before = second.statistics().bytesReceived
        self.assertLess(before + first.statistics().bytesReceived, 2**21)
        first.abort()
        self.net.advance(1)
        self.assertGreater(second.statistics().bytesReceived, 2 * before)

    def test_longLink(self):
        """The budget costs one session on default limits no round trips."""
        pair = self.serve(latency=0.05).connect()
        near, far = self.streams(pair.client, pair.server)
        began = self.net.clock.seconds()
        near.write(bytes(2**25))
        self.wait(far.readExactly(2**25), within=1.0)
        self.assertLess(self.net.clock.seconds() - began, 1.0)

    def test_slowHandlersKeepTheirData(self):
        """What closed sessions delivered stays for handlers that get to it in time."""
        got, clock = [], self.serve().clock

        class Slow(WebTransportSession):
            async def bidirectionalStreamReceived(self, stream):
                await deferLater(clock, 5)
                got.append(len(await stream.readAll(200_000)))

        raw, _ = self.rawClient(sessions=Slow, clock=clock, limits=Limits(connectionBuffer=2**20))
        for streamID in range(1, 41, 2):
            if streamID > 1:
                raw.connect(streamID)
            raw.say(capsule(S3B, 0, bytes(200_000)), capsule(S3C, 0), streamID=streamID, end=True)
        self.net.advance(6)
        self.assertEqual(got, [200_000] * 20)

    def test_stuckHandlersDoNot(self):
        """Until then they count as connections, and after idleTimeout the data is dropped."""
        streams = []

        class Stuck(WebTransportSession):
            def bidirectionalStreamReceived(self, stream):
                streams.append(stream)
                return Deferred()

        raw, _ = self.rawClient(sessions=Stuck, limits=Limits(connectionBuffer=2**20))
        for streamID in range(1, 21, 2):
            if streamID > 1:
                raw.connect(streamID)
            raw.say(capsule(S3B, 0, bytes(200_000)), streamID=streamID, end=True)
        self.net.advance(61)
        self.failureResultOf(streams[0].read(), error.LimitExceeded)


class InternalErrors(Harness, Case):
    def sessions(self):
        client = self.serve(EchoSession).client()
        return [self.wait(client.connect("https://localhost/")) for _ in "12"]

    def breakOnce(self, owner, name):
        def broken(*args):
            patch.restore()
            raise ZeroDivisionError

        patch = self.patch(owner, name, broken)

    def assertNamed(self, session, within=1):
        ended = self.fails(error.SessionAborted, session.whenClosed(), within=within)
        self.assertIn("ZeroDivisionError", str(ended))

    def tearDown(self):
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

    def test_flush(self):
        """An exception in one session's sending ends that session alone."""
        first, second = self.sessions()
        self.breakOnce(CapsuleConnectStream, "pump")
        first.sendDatagram(b"x")
        self.assertNamed(first)
        self.assertEqual(self.echoed(second, b"fine"), b"fine")

    def test_receiving(self):
        first, second = self.sessions()
        theirs = self.net.factory.openSessions[0]
        self.breakOnce(CapsuleConnectStream, "dataReceived")
        first.sendDatagram(b"x")
        self.assertNamed(theirs)
        self.assertEqual(self.echoed(second, b"fine"), b"fine")

    def test_timer(self):
        self.sessions()
        theirs = self.net.factory.openSessions
        ended = [each.whenClosed() for each in theirs]
        self.breakOnce(TCPLink, "probe")
        for each in ended:
            self.fails(error.SessionAborted, each, within=31)

    def test_teardown(self):
        """One session's failure to clean up holds up neither end's close."""
        pair = self.serve().connect()
        self.breakOnce(CapsuleConnectStream, "dropStreams")
        pair.cut()
        for each in (pair.client, pair.server):
            self.failureResultOf(each.whenClosed(), error.SessionAborted)
            self.wait(each.close())
