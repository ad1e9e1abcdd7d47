"""
A crowd of TCP clients: the backlog, the work in each turn, and running out of descriptors.
"""

import contextlib
import resource
import socket
import ssl
from unittest.mock import Mock

from twisted.internet import tcp
from twisted.internet.endpoints import serverFromString
from twisted.internet.protocol import Factory, Protocol
from twisted.internet.task import Clock
from twisted.internet.testing import MemoryReactor
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import EchoSession
from twisted_webtransport._common.addresses import serverDescription
from twisted_webtransport._server.tcp.accepting import ACCEPTS_PER_TURN
from twisted_webtransport._server.tcp.pacing import FIRST_READS_PER_TURN, OPENING_READS, Pacer

from ..support.certificates import Issued, saved
from ..support.processes import LiveCase


class Backlog(SynchronousTestCase):
    def backlogOf(self, description):
        memory = MemoryReactor()
        serverFromString(memory, serverDescription(description)).listen(Factory())
        [arguments] = memory.tcpServers + memory.unixServers or [memory.sslServers[0][1:]]
        return arguments[2]

    def test_default(self):
        issued = Issued()
        tls = f"ssl:1:privateKey={saved(self, issued.pem, issued.keyPEM())}"
        for each in "tcp:1", r"tcp6:1:interface=\:\:1", "[::1]:1", "haproxy:tcp:1", "unix:a", tls:
            self.assertEqual(self.backlogOf(each), 4096, each)

    def test_stated(self):
        for each in "tcp:1:backlog=50", "tcp:1:127.0.0.1:50", "tcp6:1:50", "unix:a:600:50":
            self.assertEqual(self.backlogOf(each), 50, each)


class Turns(SynchronousTestCase):
    def setUp(self):
        self.reactor, self.clock = MemoryReactor(), Clock()
        self.pacer = Pacer(self.clock)
        self.heard, self.peers = [], []

    def newcomer(self):
        ours, theirs = socket.socketpair()
        self.addCleanup(ours.close)
        self.addCleanup(theirs.close)
        protocol = Protocol()
        connection = tcp.Server(ours, protocol, ("127.0.0.1", 1), Mock(), 0, self.reactor)
        protocol.dataReceived = lambda data: self.heard.append(connection)
        theirs.send(b"hello")
        self.peers.append(theirs)
        return connection, self.pacer.pace(connection)

    def turn(self, crowd):
        """Read whatever the reactor would, run the timers, and return who was heard."""
        self.heard = []
        for each in crowd:
            if each in self.reactor.getReaders():
                with contextlib.suppress(BlockingIOError):
                    each.socket.recv(1, socket.MSG_PEEK)
                    each.doRead()
        for call in list(self.clock.getDelayedCalls()):
            self.clock.calls.remove(call)
            call.func()
        return self.heard

    def test_inOrder(self):
        size = FIRST_READS_PER_TURN
        crowd = [self.newcomer()[0] for _ in range(3 * size)]
        for start in range(0, 4 * size, size):
            self.assertEqual(self.turn(crowd), crowd[start : start + size])
        self.assertEqual(self.clock.getDelayedCalls(), [])

    def test_pausedWhileWaiting(self):
        """Its turn does not undo the pause, and it is heard once it is resumed."""
        crowd = [self.newcomer()[0] for _ in range(2 * FIRST_READS_PER_TURN + 1)]
        self.turn(crowd)
        crowd[-1].pauseProducing()
        self.assertNotIn(crowd[-1], self.turn(crowd) + self.turn(crowd))
        crowd[-1].resumeProducing()
        self.assertEqual(self.turn(crowd), [crowd[-1]])

    def test_begunHandshakesPassTheCrowd(self):
        crowd, newcomers = zip(
            *[self.newcomer() for _ in range(4 * FIRST_READS_PER_TURN)], strict=True
        )
        self.turn(crowd)
        self.assertEqual(
            [newcomers[0].awaitsFirstRead, newcomers[-1].awaitsFirstRead], [False, True]
        )
        self.peers[0].send(b"finished")
        self.assertIn(crowd[0], self.turn(crowd))

    def test_openConnectionsDoNotWait(self):
        connection, newcomer = self.newcomer()
        newcomer.handshakeCompleted()
        for _ in range(OPENING_READS):
            connection.doRead()
        self.assertEqual(connection.doRead.__func__, tcp.Server.doRead)


class Crowds(LiveCase):
    def dial(self, port):
        client = socket.create_connection(("127.0.0.1", port), 5)
        self.addCleanup(client.close)
        return client

    async def test_workInEachTurn(self):
        """More clients than Twisted's backlog connect, and later all say hello at once."""
        port = int(self.listen(EchoSession).rstrip("/").rpartition(":")[2])
        crowd = [self.dial(port) for _ in range(100)]
        members = self.factory._registry.members
        while (before := len(members)) < len(crowd):
            await self.turn()
            self.assertLessEqual(len(members) - before, ACCEPTS_PER_TURN)
        hello = ssl.MemoryBIO()
        with contextlib.suppress(ssl.SSLWantReadError):
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_bio(
                ssl.MemoryBIO(), hello, server_hostname="localhost"
            ).do_handshake()
        hello = hello.read()
        for each in crowd:
            each.send(hello)
        while (before := self.greeted(members)) < len(crowd):
            await self.turn()
            self.assertLessEqual(self.greeted(members) - before, FIRST_READS_PER_TURN)

    def greeted(self, members):
        return sum(each.transport.getHandle().get_cipher_name() is not None for each in members)

    async def exhaust(self, *options):
        route = "--route", "/echo=twisted_webtransport.EchoSession"
        server = await self.twistd(*route, *options)
        pid = int((await server.prints(r"worker (\d+)"))[1]) if options else server.pid
        await self.connect(server.url + "/echo")
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (40, 40))
        crowd = [self.dial(server.port) for _ in range(150)]
        await server.prints("run out of file descriptors; raise ulimit -n")
        self.assertEqual(crowd[-1].recv(1), b"")
        for each in crowd:
            each.close()
        server.signal("TERM")
        await server.prints("(?i)shutting down|SIGTERM")
        self.assertNotIn("EMFILE", server.text)
        self.assertLess(server.text.count("cannot accept"), 20)

    async def test_outOfDescriptors(self):
        await self.exhaust()

    async def test_outOfDescriptorsInWorker(self):
        await self.exhaust("--workers", "1")
