"""
Pings among the data, and the backlogs that stand in for them.
"""

import contextlib
import socket
from types import SimpleNamespace

from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._link.backlog import SocketBacklog
from twisted_webtransport._link.pings import Pings
from twisted_webtransport._link.receipts import TunnelBacklog
from twisted_webtransport._tls.transport import acknowledgedBytes


class Spacing(SynchronousTestCase):
    def setUp(self):
        self.sent = []
        self.clock = Clock()
        self.pings = Pings(self.clock, self.sent.append)

    def transfer(self, rate, seconds):
        """To a peer that answers each ping as it comes to it."""
        while self.clock.seconds() < seconds:
            self.pings.wrote(size := self.pings.room())
            self.clock.advance(size / rate)
            self.assertTrue(self.pings.answerReceived(self.sent[-1]))

    def test_answersInABunch(self):
        for _ in range(30):
            self.pings.wrote(8192)
        self.clock.advance(160)
        self.assertEqual({self.pings.answerReceived(each) for each in self.sent}, {True})
        self.assertEqual(self.pings.room(), 8192)

    def test_slowReader(self):
        self.transfer(1500, 60)
        self.assertEqual(self.pings.room(), 8192)

    def test_fastReader(self):
        """Pings thin out, and close up again after a quiet second."""
        self.transfer(10**7, 1)
        self.assertEqual(self.pings.room(), 256 * 1024)
        self.clock.advance(1.1)
        self.assertEqual(self.pings.room(), 8192)

    def test_veryFastReader(self):
        """With one ping in flight at a time, the pace is measured at half of what it is."""
        self.transfer(10**8, 4)
        self.assertApproximates(10**8 / self.pings.room(), 2 * 64, 3)

    def test_peerThatAnswersNone(self):
        for _ in range(2000):
            self.pings.wrote(8192)
        self.assertEqual(len(self.sent), 1000)

    def test_onlyAwaitedAnswersCount(self):
        """An answer stands for the earlier pings, so each is free once at most."""
        called = []
        self.pings.whenAnswered(self.pings.send(), lambda: called.append(1))
        self.pings.send()
        answers = [self.sent[1], self.sent[0], self.sent[1], (3).to_bytes(8, "big"), b""]
        outcomes = [self.pings.answerReceived(each) for each in answers]
        self.assertEqual((outcomes, called), ([True, False, False, False, False], [1]))


class Backlogs(SynchronousTestCase):
    def test_socket(self):
        """Bytes that the next hop takes at once prove nothing. A queue that drains does."""
        server = socket.create_server(("127.0.0.1", 0))
        self.socket = socket.create_connection(server.getsockname())
        with server, self.socket, server.accept()[0] as far:
            if not acknowledgedBytes(self):
                self.skipTest("this system does not count acknowledged bytes")
            backlog = SocketBacklog(self)
            self.socket.sendall(bytes(5000))
            self.assertEqual([backlog.hasMoved(), backlog.hasMoved()], [False, False])
            self.socket.setblocking(False)
            written = 5000
            with contextlib.suppress(BlockingIOError):
                while True:
                    written += self.socket.send(bytes(65536))
            backlog.hasMoved()
            far.recv(written, socket.MSG_WAITALL)
            self.assertEqual([backlog.hasMoved(), backlog.hasMoved()], [True, False])

    def test_tunnel(self):
        """The connection's progress counts only until the next hop has the tunnel's bytes."""
        sent = []
        outer = SimpleNamespace(
            pings=Pings(Clock(), sent.append), progress=0, checkBacklog=lambda: None
        )
        backlog = TunnelBacklog(outer)
        backlog.receipts.dataSent()
        self.assertEqual([backlog.hasMoved(), backlog.hasMoved()], [False, False])
        outer.progress += 1
        self.assertTrue(backlog.hasMoved())
        outer.pings.answerReceived(sent[0])
        outer.progress += 1
        self.assertFalse(backlog.hasMoved())
