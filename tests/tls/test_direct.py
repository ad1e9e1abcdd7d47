"""
The short cuts through Twisted's transports, on real sockets. The peer is OpenSSL alone,
and the tests play the reactor, so each knows just what has been sent.
"""

import contextlib
import random
import select
import socket
import struct
from unittest.mock import Mock, patch

from OpenSSL import SSL
from twisted.internet import tcp
from twisted.internet.error import ConnectionLost
from twisted.internet.protocol import Factory, Protocol
from twisted.internet.testing import MemoryReactorClock
from twisted.protocols.policies import ProtocolWrapper, WrappingFactory
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.python.failure import Failure
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._tls.direct import enableDirectIO, writeNow
from twisted_webtransport._tls.transport import keepLatencyLow

from ..support.raw import CERTIFICATE

NOISE = random.Random(0).randbytes(1 << 19)


class Recorder(Protocol):
    paused = False
    reason = None

    def connectionMade(self):
        self.received = []
        self.transport.registerProducer(self, True)

    def dataReceived(self, data):
        self.received.append(data)

    def connectionLost(self, reason):
        self.reason = reason

    def pauseProducing(self):
        self.paused = True

    def resumeProducing(self):
        self.paused = False

    def stopProducing(self):
        pass


class Link:
    def __init__(
        self, case, above=lambda factory: factory, below=lambda factory: factory, adopt=True
    ):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.peer = socket.create_connection(listener.getsockname())
            own, address = listener.accept()
        for each in (own, self.peer):
            case.addCleanup(each.close)
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reactor, self.protocol = MemoryReactorClock(), Recorder()
        factory = above(Factory.forProtocol(lambda: self.protocol))
        outer = below(TLSMemoryBIOFactory(CERTIFICATE, False, factory, self.reactor))
        protocol = outer.buildProtocol(None)
        self.tcp = tcp.Server(own, protocol, address, None, 0, self.reactor)
        protocol.makeConnection(self.tcp)
        self.transport = self.protocol.transport
        self.tls = SSL.Connection(SSL.Context(SSL.TLS_METHOD))
        self.tls.set_connect_state()
        with contextlib.suppress(SSL.WantReadError):
            self.tls.do_handshake()
        self.deliver(self.records())
        self.tcp.doWrite()
        self.tls.bio_write(self.peer.recv(1 << 16))
        self.tls.do_handshake()
        self.deliver(self.records())
        self.tcp.doWrite()
        if adopt:
            enableDirectIO(self.transport)

    def records(self, *messages):
        for each in messages:
            self.tls.sendall(each)
        return self.tls.bio_read(1 << 20)

    def deliver(self, records):
        self.tcp.protocol.dataReceived(records)

    def turn(self):
        self.reactor.advance(0)
        return self.tcp.doWrite() if self.tcp in self.reactor.getWriters() else None

    def read(self, size, turning=False):
        got = b""
        while len(got) < size:
            try:
                got += self.tls.recv(size - len(got))
            except SSL.WantReadError:
                if turning:
                    self.turn()
                assert select.select([self.peer], [], [], 5)[0], "nothing was sent"
                self.tls.bio_write(self.peer.recv(1 << 20))
        return got

    @property
    def waiting(self):
        return self.tcp in self.reactor.getWriters()


class Writing(SynchronousTestCase):
    def test_atOnce(self):
        """A write of several records reaches the peer with no turn of the reactor."""
        link = Link(self)
        writeNow(link.transport, NOISE[:40000])
        self.assertFalse(link.waiting)
        self.assertEqual(link.read(40000), NOISE[:40000])

    def test_again(self):
        """A writer that goes on is paused, however much room the socket has."""
        link = Link(self)
        writeNow(link.transport, NOISE[:127000], again=True)
        self.assertTrue(link.protocol.paused)
        self.assertEqual(link.read(127000, turning=True), NOISE[:127000])
        self.assertFalse(link.protocol.paused)

    def test_partialSend(self):
        """What the socket did not take follows, ahead of later writes."""
        link = Link(self)
        link.tcp.SEND_LIMIT, real = 1000, link.tcp.socket
        with patch.object(link.tcp, "socket", Mock(send=lambda data: real.send(data[:1000]))):
            writeNow(link.transport, NOISE[:5000])
        self.assertTrue(link.waiting)
        link.turn()
        writeNow(link.transport, NOISE[5000:5010])
        self.assertEqual(link.read(5010, turning=True), NOISE[:5010])

    def test_fullSocket(self):
        """A peer that does not read pauses the writer, and later gets all in order."""
        link, written = Link(self), b""
        link.tcp.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
        while not link.protocol.paused:
            self.assertLess(len(written), 1 << 24)
            writeNow(link.transport, data := NOISE[len(written) % 997 :][:30000])
            written += data
        self.assertEqual(link.read(len(written), turning=True), written)
        self.assertFalse(link.protocol.paused)

    def test_backlogStaysWithUs(self):
        """However large its buffer, the kernel takes little that it cannot send."""
        if not hasattr(socket, "TCP_NOTSENT_LOWAT"):
            self.skipTest("the system has no such option")
        link, written = Link(self), 0
        link.peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        keepLatencyLow(link.transport)
        while not link.protocol.paused:
            writeNow(link.transport, NOISE[:30000])
            written += 30000
        self.assertLess(written, 600_000)

    def test_socketTakesNothing(self):
        """Nothing is lost when the very first send would block."""
        link = Link(self)
        with patch.object(link.tcp, "socket", Mock(send=Mock(side_effect=BlockingIOError))):
            writeNow(link.transport, b"all")
        self.assertTrue(link.waiting)
        self.assertEqual(link.read(3, turning=True), b"all")

    def test_afterTwistedsWrites(self):
        """It overtakes neither what TLS is gathering nor what TCP is holding."""
        link = Link(self)
        link.transport.write(b"a")
        writeNow(link.transport, b"b")
        self.assertEqual(link.read(2, turning=True), b"ab")
        link.transport.write(b"c")
        link.reactor.advance(0)
        writeNow(link.transport, b"d")
        link.transport.write(b"e")
        self.assertEqual(link.read(3, turning=True), b"cde")

    def test_huge(self):
        """A huge write is Twisted's to encrypt."""
        link = Link(self)
        writeNow(link.transport, NOISE)
        self.assertTrue(link.protocol.paused)
        self.assertEqual(link.read(len(NOISE), turning=True), NOISE)

    def test_reset(self):
        """A send that fails raises nothing, and the reactor then finds the connection lost."""
        link = Link(self)
        link.peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        link.peer.close()
        select.select([link.tcp], [], [], 5)
        writeNow(link.transport, b"late")
        self.assertIsInstance(link.turn(), ConnectionLost)

    def test_tlsFails(self):
        """If TLS refuses a write, the connection ends with its reason."""
        link = Link(self)
        link.transport.getHandle().set_shutdown(SSL.SENT_SHUTDOWN)
        writeNow(link.transport, b"late")
        self.assertTrue(link.tcp.disconnecting)
        link.tcp.connectionLost(Failure(link.turn() or ConnectionLost()))
        self.assertIsInstance(link.protocol.reason.value, SSL.Error)

    def test_aborted(self):
        """Nothing is sent once the socket has been aborted, or lost."""
        link, sent = Link(self), []
        link.tcp.writeSomeData = sent.append
        link.tcp.abortConnection()
        writeNow(link.transport, b"late")
        link.reactor.advance(0)
        self.assertIsNotNone(link.protocol.reason)
        writeNow(link.transport, b"later")
        self.assertEqual(sent, [])

    def test_wrappers(self):
        """A wrapper above TLS or below it sees every write."""
        for where in ("above", "below"):
            seen = []

            class Watcher(ProtocolWrapper):
                def write(self, data, seen=seen):
                    seen.append(data)
                    super().write(data)

            class Watching(WrappingFactory):
                protocol = Watcher

            link = Link(self, **{where: Watching})
            seen.clear()
            writeNow(link.transport, b"hello")
            self.assertEqual(len(seen), 1)
            self.assertEqual(link.read(5, turning=True), b"hello")

    def test_otherNames(self):
        """A Twisted that has renamed what we look at does the writing itself."""
        link = Link(self, adopt=False)
        del link.transport._aggregator
        enableDirectIO(link.transport)
        writeNow(link.transport, b"hello")
        self.assertFalse(link.waiting)
        self.assertEqual(link.read(5, turning=True), b"hello")


class Reading(SynchronousTestCase):
    def test_together(self):
        """Whole records come in one piece, and a part of one waits for its rest."""
        link = Link(self)
        records = link.records(b"a", NOISE[:40000], b"z")
        link.deliver(records[:-5])
        link.deliver(records[-5:])
        self.assertEqual(link.protocol.received, [b"a" + NOISE[:40000], b"z"])

    def test_otherBuffers(self):
        """A transport below TLS may deliver a bytearray, as Twisted's own TLS allows."""
        link = Link(self)
        link.deliver(bytearray(link.records(b"a")))
        self.assertEqual(link.protocol.received, [b"a"])

    def test_largeReads(self):
        """One read of the socket takes more than Twisted's 64 KiB."""
        link, asked = Link(self), []
        link.tcp.socket = Mock(recv=lambda size: asked.append(size) or link.records(b"a"))
        link.tcp.doRead()
        self.assertEqual((asked, link.protocol.received), ([126_000], [b"a"]))

    def test_bounded(self):
        """However much has arrived, a piece is about 128 KiB at most."""
        link = Link(self)
        link.deliver(link.records(NOISE))
        self.assertEqual(b"".join(link.protocol.received), NOISE)
        self.assertEqual(max(map(len, link.protocol.received)), 1 << 17)

    def test_abortedMeanwhile(self):
        """Nothing more is delivered once the protocol has aborted."""
        link, received = Link(self), []
        link.protocol.dataReceived = lambda data: (
            received.append(data),
            link.transport.abortConnection(),
        )
        link.deliver(link.records(NOISE))
        link.deliver(link.records(b"late"))
        self.assertEqual(received, [NOISE[: 1 << 17]])

    def test_closeNotify(self):
        """The data before a close arrives, and then the connection closes."""
        link = Link(self)
        records = link.records(b"a", b"b")
        link.tls.shutdown()
        link.deliver(records + link.records())
        self.assertEqual(link.protocol.received, [b"ab"])
        self.assertTrue(link.tcp.disconnecting)

    def test_corrupt(self):
        """The data before a bad record arrives, and the connection ends with OpenSSL's reason."""
        link = Link(self)
        records = link.records(b"a", b"b", b"c")
        link.deliver(records[:-1] + bytes([records[-1] ^ 1]))
        self.assertEqual(link.protocol.received, [b"ab"])
        self.assertTrue(link.tcp.disconnecting)
        link.tcp.connectionLost(Failure(ConnectionLost()))
        self.assertIn("bad record mac", str(link.protocol.reason.value))
