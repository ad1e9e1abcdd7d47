"""
Ordinary Twisted protocols on streams.
"""

from io import BytesIO

from twisted.internet.endpoints import connectProtocol
from twisted.internet.error import ConnectError, ConnectionAborted, ConnectionDone, ConnectionLost
from twisted.internet.interfaces import (
    IConsumer,
    IPushProducer,
    ITCPTransport,
)
from twisted.internet.protocol import Factory
from twisted.protocols.basic import FileSender, LineReceiver
from twisted.protocols.wire import Echo
from zope.interface.verify import verifyObject

from examples.calculator import CalculatorSession, Sum, amp
from twisted_webtransport import Limits, error

from ..support.case import Case
from ..support.harness import BIG, WINDOW, Harness, needs
from ..support.protocols import HalfCloseable, Recording


class Transports(Harness, Case):
    def joined(self, near, far, **options):
        client, server = self.start(**options)
        self.port = self.wait(server.serverEndpoint().listen(Factory.forProtocol(lambda: far)))
        self.wait(connectProtocol(client.clientEndpoint(), near))
        self.net.advance(0.1)
        return near, far

    def test_interfaces(self):
        """It has TCP's interfaces, and the session's addresses."""
        near, far = self.joined(Recording(), Recording())
        for interface in (ITCPTransport, IConsumer, IPushProducer):
            verifyObject(interface, near.transport)
        self.assertEqual(near.transport.getHost(), far.transport.getPeer())
        self.assertIs(far.transport.stream.session, self.pair.server)

    def test_lineReceiver(self):
        """Lines arrive, and a close after a write is clean at both ends."""

        class Shouter(LineReceiver):
            def lineReceived(self, line):
                self.sendLine(line.upper())
                if line == b"bye":
                    self.transport.loseConnection()

        near, _ = self.joined(Recording(), Shouter())
        near.transport.writeSequence([b"one\r", b"\nbye\r\nignored\r\n"])
        self.net.advance(0.1)
        self.assertEqual((near.data, near.reason), (b"ONE\r\nBYE\r\n", ConnectionDone))
        self.assertEqual(self.pair.server.statistics().streamsActive, 0)

    def test_amp(self):
        """AMP calls work, and one that is cut off fails."""
        client, _ = self.start(CalculatorSession)
        remote = self.wait(connectProtocol(client.clientEndpoint(), amp.AMP()))
        self.assertEqual(self.wait(remote.callRemote(Sum, a=2, b=3)), {"total": 5})
        calling = remote.callRemote(Sum, a=2, b=3)
        self.pair.cut()
        self.fails(ConnectionLost, calling)

    def test_fileSender(self):
        """A pull producer stops for a paused reader, and a close waits for it."""
        near, far = self.joined(Recording(), Recording())
        far.transport.pauseProducing()
        file = BytesIO(BIG)
        sending = FileSender().beginFileTransfer(file, near.transport)
        near.transport.loseConnection()
        self.net.advance(1)
        self.assertLess(file.tell(), 4 * WINDOW)
        self.assertEqual(far.data, b"")
        far.transport.resumeProducing()
        self.wait(sending)
        self.net.advance(1)
        self.assertTrue(far.data == BIG)
        self.assertEqual((near.reason, far.reason), (ConnectionDone, ConnectionDone))

    def test_largeEcho(self):
        """Two protocols with no producer cannot deadlock."""
        near, _ = self.joined(Recording(), Echo())
        near.transport.write(BIG * 4)
        self.net.advance(1)
        self.assertTrue(near.data == BIG * 4)

    def test_unreadReplies(self):
        """A server stops reading from a peer that provokes replies and does not read them."""
        near, _ = self.joined(Recording(), Echo(), limits=Limits(connectionBuffer=2**20))
        near.transport.pauseProducing()
        near.transport.write(BIG * 8)
        self.net.advance(1)
        self.assertLess(self.pair.server.statistics().bytesReceived, 2 * 2**20)
        near.transport.resumeProducing()
        self.net.advance(1)
        self.assertTrue(near.data == BIG * 8)

    def test_unreadRepliesOfAClient(self):
        """A client cannot stop reading, so it gives up on a server that does the same."""
        _, far = self.joined(Echo(), Recording(), limits=Limits(connectionBuffer=2**20))
        far.transport.pauseProducing()
        far.transport.write(BIG * 8)
        ended = self.fails(error.LimitExceeded, self.pair.client.whenClosed())
        self.assertEqual(ended.limit, "connectionBuffer")

    def test_halfClose(self):
        """Each half is reported, and the other goes on."""
        near, far = self.joined(HalfCloseable(), HalfCloseable())
        near.transport.write(b"question")
        near.transport.loseWriteConnection()
        self.net.advance(0.1)
        self.assertEqual((near.halves, far.halves, far.reason), (("write",), ("read",), None))
        far.transport.write(b"answer")
        far.transport.loseConnection()
        self.net.advance(0.1)
        self.assertEqual((near.data, far.data), (b"answer", b"question"))
        self.assertEqual((near.reason, far.reason), (ConnectionDone, ConnectionDone))

    def test_reasons(self):
        """Nothing but a FIN looks like a clean close."""
        for end, own in (
            (lambda near: near.transport.abortConnection(), ConnectionAborted),
            (lambda near: self.pair.client.close(), ConnectionLost),
            (lambda near: self.pair.cut(), ConnectionLost),
        ):
            near, far = self.joined(Recording(), Recording())
            end(near)
            self.net.advance(0.1)
            self.assertEqual((near.reason, far.reason), (own, ConnectionLost))

    def test_pausedAtTheEnd(self):
        """A paused protocol may read on after a clean close, though not for ever."""
        for resumes in (True, False):
            near, far = self.joined(Recording(), Recording())
            far.transport.pauseProducing()
            near.transport.write(b"last")
            near.transport.loseConnection()
            self.wait(self.pair.client.close())
            if resumes:
                far.transport.resumeProducing()
            self.net.advance(11)
            expected = (b"last", ConnectionDone) if resumes else (b"", ConnectionLost)
            self.assertEqual((far.data, far.reason), expected)

    def test_writeAfterClose(self):
        """A write after the session's close is lost alone, and its producer is stopped."""
        near, far = self.joined(Recording(), Recording())
        near.transport.write(BIG)
        closing = self.pair.client.close()
        near.transport.write(b"late")
        sending = FileSender().beginFileTransfer(BytesIO(BIG), near.transport)
        self.assertIn("stop", str(self.fails(Exception, sending)))
        self.wait(closing, within=9)
        self.net.advance(1)
        self.assertTrue(far.data == BIG)
        self.assertEqual((near.reason, far.reason), (ConnectionLost, ConnectionLost))

    def test_slowReplierAtTheEnd(self):
        """After the peer's close, a protocol that reads slowly and replies gets every byte."""
        clock = None

        class Slow(Recording):
            def dataReceived(self, data):
                super().dataReceived(data)
                self.transport.write(b"ok")
                self.transport.pauseProducing()
                clock.callLater(6, self.transport.resumeProducing)

        near, far = self.joined(Recording(), Slow(), limits=Limits())
        clock = self.net.clock
        near.transport.write(BIG[:250_000])
        self.wait(self.pair.client.close())
        self.net.advance(60)
        self.assertTrue(far.data == BIG[:250_000])
        self.assertEqual(far.reason, ConnectionLost)

    @needs("halfReset")
    def test_writeAfterStop(self):
        """A write that the peer has stopped spares what it sends, until that stalls."""
        client, server = self.start()
        near, stream = self.streams(client, server)
        stream.runProtocol(far := Recording())
        near.stop()
        self.net.advance(1)
        far.transport.write(b"unwanted")
        self.wait(near.write(BIG), within=5)
        self.net.advance(1)
        self.assertTrue(far.data == BIG)
        self.net.advance(11)
        self.assertEqual(far.reason, ConnectionLost)

    def test_unsentIsNotClean(self):
        """A protocol whose peer closed on its unsent data is told so."""
        near, far = self.joined(Recording(), Recording())
        far.transport.pauseProducing()
        near.transport.write(BIG)
        self.net.advance(0.1)
        far.transport.stream.stop(1)
        far.transport.stream.finish()
        self.net.advance(0.1)
        self.assertEqual(near.reason, ConnectionLost)

    def test_brokenProtocol(self):
        """An exception is logged, and ends that stream alone."""
        broken = Recording()
        broken.dataReceived = lambda data: 1 / 0
        near, _ = self.joined(Recording(), broken)
        near.transport.write(b"x")
        self.net.advance(0.1)
        self.assertEqual((near.reason, broken.reason), (ConnectionLost, ZeroDivisionError))
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)
        self.assertNoResult(self.pair.client.whenClosed())

    def test_stopListening(self):
        """Streams wait to be accepted again once the port has stopped."""
        self.joined(Recording(), Recording())
        self.wait(self.port.stopListening())
        near, far = self.streams(self.pair.client, self.pair.server)
        near.write(b"x")
        self.assertEqual(self.wait(far.read()), b"x")

    def test_noProtocol(self):
        """A factory that declines resets the stream."""
        client, server = self.start()
        declining = Factory()
        declining.buildProtocol = lambda address: None
        self.fails(ConnectError, client.clientEndpoint().connect(declining))
        self.fails(error.StreamReset, self.wait(server.acceptBidirectionalStream()).read())


class Kinnear00(Transports):
    serverOptions = {"dialect": "kinnear-00"}
    lacks = ("halfReset",)


class HTTP3(Transports):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}
