"""
How a server's UDP port shares each turn of the reactor among connections and newcomers.
"""

import socket
from collections import Counter

from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import QuicErrorCode, QuicProtocolVersion
from twisted.internet.address import IPv4Address
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import (
    EchoSession,
    Limits,
    ServerCertificate,
    WebTransportServerFactory,
    WebTransportSession,
)
from twisted_webtransport._http3 import backlog, listener, newcomers
from twisted_webtransport._http3.sockets.routing import Router

from ..support.case import Case
from ..support.harness import Harness
from ..support.quic import SERVER, ImperfectUDP, RawQuic

CERTIFICATE = ServerCertificate.development()
PACKET = (bytes(744), SERVER)


class Busy:
    """A connection whose packets each take `cost` seconds."""

    def __init__(self, clock, cost=0.0):
        self.clock, self.cost, self.batches = clock, cost, []

    def packetsReceived(self, packets, until):
        batch = []
        for each in packets:
            batch.append(each)
            self.clock.rightNow += self.cost
            if self.clock.seconds() >= until:
                break
        self.batches.append(batch)
        return len(batch)

    @property
    def sizes(self):
        return [len(each) for each in self.batches]


class Backlogs(SynchronousTestCase):
    def setUp(self):
        self.clock = Clock()
        self.backlog = backlog.Backlog(self.clock)

    def waiting(self, count, cost=0.0):
        connection = Busy(self.clock, cost)
        for _ in range(count):
            self.backlog.add(connection, PACKET)
        return connection

    def serveAll(self):
        while self.backlog:
            self.backlog.serve()

    def test_alone(self):
        """A lone connection gets long batches, in order."""
        connection = Busy(self.clock)
        packets = [(b"%d" % each, SERVER) for each in range(600)]
        for each in packets:
            self.backlog.add(connection, each)
        self.serveAll()
        self.assertEqual(connection.batches, [packets[:256], packets[256:512], packets[512:]])

    def test_costlyPackets(self):
        """They end a turn early, and sooner still for a second after another has been served."""
        flood = self.waiting(1000, cost=0.0006)
        self.backlog.serve()
        bystander = self.waiting(1)
        self.backlog.serve()
        self.assertEqual(bystander.sizes, [1])
        self.backlog.serve()
        self.clock.advance(1)
        self.backlog.serve()
        self.assertEqual(flood.sizes, [17, 2, 2, 17])

    def test_outOfTime(self):
        """One that used all its time goes behind one that came meanwhile, and is still served."""
        flood = self.waiting(10, cost=0.02)
        self.backlog.serve()
        bystander = self.waiting(1)
        self.backlog.serve()
        # The flood's packet outlasts the turn, so the bystander can only have come first.
        self.assertEqual((flood.sizes, bystander.sizes), ([1, 1], [1]))

    def test_manyConnections(self):
        """Those that one turn leaves out come first in the next."""
        crowd = [self.waiting(32) for _ in range(20)]
        self.backlog.serve()
        self.assertEqual([each.sizes for each in crowd], [[16]] * 16 + [[]] * 4)
        self.backlog.serve()
        self.assertEqual([each.sizes for each in crowd], [[16, 16]] * 12 + [[16]] * 8)

    def test_repeatsTogether(self):
        """In a crowd, the few packets that each has waiting are still handled in one batch."""
        crowd = [self.waiting(5) for _ in range(1000)]
        self.serveAll()
        self.assertEqual([each.sizes for each in crowd], [[5]] * 1000)

    def test_limits(self):
        """Each queue is bounded, and so is their sum, but everyone has a little room."""
        self.patch(backlog, "_MOST_BYTES_EACH", 100_000)
        self.patch(backlog, "_MOST_BYTES", 150_000)
        for _ in range(2):
            crowd = [self.waiting(200) for _ in range(3)]
            self.serveAll()
            self.assertEqual([sum(each.sizes) for each in crowd], [100, 50, 17])


class Newcomers(SynchronousTestCase):
    """aioquic's own clients arrive at a listener. The test case is the listener's transport."""

    def listen(self, router=None, **limits):
        self.clock, self.clients, self.heard = Clock(), {}, Counter()
        self.factory = WebTransportServerFactory(
            EchoSession, limits=Limits(**limits), reactor=self.clock
        )
        self.listener = self.factory._http3Listener(CERTIFICATE, router)
        self.listener.makeConnection(self)

    def getHost(self):
        return IPv4Address("UDP", *SERVER)

    def write(self, data, address):
        self.heard[address] += 1
        self.clients[address].receive_datagram(data, SERVER, self.clock.seconds())

    def turn(self):
        """Run the listener's next turn, but not those that it asks for."""
        call = self.listener._nextTurn
        function, arguments = call.func, call.args
        call.cancel()
        function(*arguments)

    def send(self, address):
        for data, _ in self.clients[address].datagrams_to_send(self.clock.seconds()):
            self.listener.datagramReceived(data, address)

    def arrive(self, count, host="127.0.0.1", **options):
        """Make clients that have had their Retry, and return their addresses."""
        addresses = [(host, 1024 + len(self.clients) + each) for each in range(count)]
        for address in addresses:
            configuration = QuicConfiguration(alpn_protocols=["h3"], verify_mode=0, **options)
            self.clients[address] = QuicConnection(configuration=configuration)
            self.clients[address].connect(SERVER, self.clock.seconds())
            self.send(address)
        self.turn()
        return addresses

    def crowd(self, count, **options):
        """Have clients answer their Retry all at once, and run one turn."""
        addresses = self.arrive(count, **options)
        for address in addresses:
            self.send(address)
        self.turn()
        return addresses

    @property
    def accepted(self):
        return len(set(self.listener.connections.values()))

    @property
    def refused(self):
        closes = [each._close_event for each in self.clients.values() if each._close_event]
        return sum(each.error_code == QuicErrorCode.CONNECTION_REFUSED for each in closes)

    @property
    def logged(self):
        return self.factory._acceptor.log.counts

    def test_paced(self):
        """Four handshakes begin in a turn."""
        self.listen()
        self.crowd(10)
        for expected in (4, 8):
            self.assertEqual(self.accepted, expected)
            self.turn()
        self.assertEqual((self.accepted, self.listener._nextTurn), (10, None))

    def test_expected(self):
        """A retiring worker can tell who has a Retry, who waits, and who has yet to ask."""
        self.listen(Router(None, 0, None, []))
        self.arrive(1)
        self.clock.advance(9)
        self.assertTrue(self.listener.expectsClients)
        self.clock.advance(2)
        self.assertFalse(self.listener.expectsClients)
        self.crowd(5)
        self.assertTrue(self.listener.expectsClients)
        self.turn()
        self.assertFalse(self.listener.expectsClients)
        members = self.factory._acceptor.registry.members
        self.assertEqual([each.awaitsFirstRequest for each in members], [True] * 5)

    def test_readAndServe(self):
        """A read is followed by a turn at once, unless one is due anyway."""
        self.listen()
        addresses = self.arrive(6)
        self.listener.readAndServe(lambda: [self.send(each) for each in addresses])
        self.assertEqual(self.accepted, 4)
        self.listener.readAndServe(lambda: None)
        self.assertEqual(self.accepted, 4)
        self.turn()
        self.assertEqual(self.accepted, 6)

    def test_retriesArePaced(self):
        """Strangers get a bounded number of answers in a turn, from a bounded queue."""
        self.patch(listener, "_MOST_ANSWERS_IN_A_TURN", 3)
        self.patch(listener, "_MOST_STRANGERS_BYTES", 5 * 1200)
        self.listen()
        self.arrive(8)
        self.assertEqual(self.heard.total(), 3)
        self.clock.advance(0)
        self.assertEqual(self.heard.total(), 5)

    def test_repeats(self):
        """A client that keeps sending has one place, and few of its packets are kept."""
        self.patch(newcomers, "_MOST_NEWCOMERS", 5)
        self.patch(listener, "_MOST_HANDSHAKES_IN_A_TURN", 1)
        self.listen()
        last = self.crowd(5)[-1]
        for _ in range(10):
            self.clients[last]._loss.reschedule_data(now=0)
            self.send(last)
        self.turn()
        waiting = self.listener._newcomers.find(self.clients[last]._peer_cid.cid)
        self.assertEqual(len(waiting.datagrams), 6)
        self.clock.advance(0)
        self.assertEqual((self.accepted, self.refused), (5, 0))
        self.assertTrue(self.clients[last]._handshake_complete)

    def test_full(self):
        """Those that do not fit are refused and logged, in either version of QUIC."""
        self.patch(newcomers, "_MOST_NEWCOMERS", 2)
        for version in (QuicProtocolVersion.VERSION_1, QuicProtocolVersion.VERSION_2):
            self.listen()
            self.crowd(5, supported_versions=[version])
            self.assertEqual((self.accepted, self.refused), (2, 3))
            self.assertEqual(self.logged, {("connection-failed", ""): 3})

    def test_oneAddress(self):
        """It cannot take every place."""
        self.patch(newcomers, "_MOST_NEWCOMERS", 3)
        self.listen(maxConnectionsPerAddress=2)
        for address in self.arrive(5) + self.arrive(1, "127.0.0.2"):
            self.send(address)
        self.turn()
        self.assertEqual((self.accepted, self.refused), (3, 3))
        self.assertEqual(self.logged, {("limit", "maxConnectionsPerAddress"): 3})

    def test_stale(self):
        """Those that have probably given up get no handshake."""
        self.listen()
        self.crowd(7)
        self.clock.rightNow += 10.1
        self.turn()
        self.assertEqual((self.accepted, self.refused), (4, 3))

    def keepTrying(self, *intervals):
        """Two clients wait, and the second repeats itself after each interval. Return it."""
        self.listen()
        self.patch(listener, "_MOST_HANDSHAKES_IN_A_TURN", 1)
        paused = self.patch(self.listener, "_answerNewcomers", lambda: None)
        _, trying = self.crowd(2)
        for seconds in intervals:
            self.clock.rightNow += seconds
            self.clients[trying]._loss.reschedule_data(now=0)
            self.send(trying)
            self.turn()
        paused.restore()
        return self.clients[trying]

    def test_stillTrying(self):
        """One that keeps sending keeps its place, where a silent one loses it."""
        client = self.keepTrying(1, 2, 4, 8)
        self.clock.rightNow += 9.9
        self.turn()
        self.assertEqual((self.accepted, self.refused), (1, 1))
        self.assertTrue(client._handshake_complete)

    def test_stoppedTrying(self):
        """Its silence counts from its last packet."""
        self.keepTrying(1, 2)
        self.clock.rightNow += 10.1
        self.turn()
        self.assertEqual((self.accepted, self.refused), (0, 2))

    def test_longestWait(self):
        """Trying holds a place for only so long."""
        self.keepTrying(8, 8, 8, 6.1)
        self.turn()
        self.assertEqual((self.accepted, self.refused), (0, 2))

    def test_longHandshakeTimeout(self):
        """A silent client may wait for as long as a handshake may take."""
        self.listen(handshakeTimeout=60)
        self.crowd(7)
        self.clock.rightNow += 59
        self.turn()
        self.assertEqual((self.accepted, self.refused), (7, 0))

    def test_sizeProbesWait(self):
        """A new connection tries no larger packet while others wait, and does so afterwards."""
        self.patch(listener, "_MOST_HANDSHAKES_IN_A_TURN", 1)
        self.listen()
        first = self.crowd(4)[0]
        [connection] = set(self.listener.connections.values())
        self.send(first)
        self.turn()
        self.assertTrue(connection.quic._handshake_confirmed)
        self.assertIsNone(connection.quic._mtu._probe)
        self.clock.advance(0.01)
        self.clients[first].send_ping(0)
        self.send(first)
        self.turn()
        self.assertIsNotNone(connection.quic._mtu._probe)

    def test_waitIsNotCharged(self):
        """The handshake's timeout starts when the wait ends."""
        self.listen(handshakeTimeout=2)
        self.crowd(5)
        self.clock.advance(5)
        self.clock.advance(1.9)
        self.assertEqual(self.accepted, 1)
        self.clock.advance(0.2)
        self.assertEqual(self.accepted, 0)

    def test_shutdown(self):
        """Those who wait are refused, some in each turn, and shutdown can wait for that."""
        self.listen()
        self.crowd(9)
        self.patch(listener, "_MOST_ANSWERS_IN_A_TURN", 3)
        self.factory.drain()
        answered = self.factory._whenNoNewcomers()
        self.turn()
        self.assertEqual(self.refused, 3)
        self.assertNoResult(answered)
        self.turn()
        self.assertEqual(self.refused, 5)
        self.successResultOf(answered)

    def test_portClosed(self):
        """Those who wait are refused, and no timer is left, even if more packets come."""
        self.listen()
        late = self.arrive(1)[0]
        self.crowd(6)
        self.listener.doStop()
        self.send(late)
        self.assertEqual((self.refused, self.clock.getDelayedCalls()), (2, []))

    def test_passedOn(self):
        """Packets from another worker wait in the same queues."""
        inbox, outbox = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.addCleanup(inbox.close)
        self.addCleanup(outbox.close)
        router, other = (Router(Clock(), number, inbox, [outbox]) for number in (0, 1))
        other.setRunning([0, 1])
        other.add(None)
        self.listen(router)
        for address in self.arrive(6):
            for data, _ in self.clients[address].datagrams_to_send(0):
                other.passOn(None, router.prefix, data, address)
        router.doRead()
        self.assertEqual(self.accepted, 0)
        self.turn()
        self.assertEqual(self.accepted, 4)

    if not hasattr(socket, "AF_UNIX"):
        test_passedOn.skip = "workers need UNIX sockets"


class Sessions(Harness, Case):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}

    def test_costlyDatagrams(self):
        """A flood's slow hooks end its turn, so a datagram that came behind it is not last."""
        heard = []
        case = self

        class Slow(EchoSession):
            def datagramReceived(self, data):
                heard.append(data[:1])
                case.net.clock.rightNow += 0.002

        flooder, _ = self.start(Slow, limits=Limits())
        bystander = self.net.connect("/", http3="only").client
        self.net.advance(1)
        for _ in range(8):
            flooder.sendDatagram(b"f" * 1000)
        bystander.sendDatagram(b"b")
        self.net.advance(1)
        self.assertEqual(b"".join(heard), b"fbfffffff")


class LongWaits(Harness, Case):
    """A server that is far behind has read a client's packets, and not yet handled them."""

    def setUp(self):
        ImperfectUDP(self.serve(WebTransportSession, http3=True, limits=Limits()))
        self.raw = RawQuic(self.net)
        self.assertEqual(self.raw.connect(), 200)
        [self.session] = self.net.factory.openSessions
        self.listener = self.net._udp.listener
        self.behind = self.patch(self.listener, "_scheduleTurn", lambda: None)

    def catchUp(self):
        self.behind.restore()
        self.listener.readAndServe(lambda: None)
        self.net.flush()

    def test_notTakenForLoss(self):
        """It sends no probes for data whose acknowledgement is in its own queue."""
        self.session.sendDatagram(b"once")
        self.raw.settle()
        self.assertEqual(self.raw.datagrams, [b"\0once"])
        self.raw.packets.clear()
        self.net.advance(5)
        self.catchUp()
        self.assertEqual(self.raw.packets, [])

    def test_realLoss(self):
        """What is really lost is sent again as soon as the waiting packets have had their turn."""
        self.raw.quic.send_ping(0)
        self.raw.settle()
        self.net._udp.loss = 1
        stream = self.wait(self.session.openUnidirectionalStream())
        stream.write(b"again")
        self.net.advance(5)
        self.net._udp.loss = 0
        self.catchUp()
        self.raw.settle()
        self.assertIn(b"again", b"".join(self.raw.data.values()))

    def test_oneTimer(self):
        """A timer that was put off is not doubled by a flush, and so none outlives the close."""
        connection = self.session._sessionDriver.carrier._connection
        self.catchUp()
        # By now the timer is set for the idle timeout.
        self.net.advance(2)
        self.behind.patch()
        self.raw.quic.send_ping(0)
        self.raw.settle()
        # After a pause of the process, the timer fires before it is due.
        connection._timer.reset(0)
        self.net.advance(0)
        self.session.sendDatagram(b"x")
        self.net.advance(0)
        self.catchUp()
        connection.close()
        waking = [each for each in self.net.clock.getDelayedCalls() if "_wake" in repr(each)]
        self.assertEqual(waking, [])

    def test_notTakenForSilence(self):
        """The client is not ended, though the wait is longer than the idle timeout."""
        self.raw.quic.send_ping(0)
        self.raw.settle()
        for _ in range(3 * int(Limits().idleTimeout)):
            self.net.advance(1)
        self.catchUp()
        self.assertTrue(self.session.isOpen)
