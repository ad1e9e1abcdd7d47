"""
HTTP/3 on paths that reorder, lose and limit packets, across restarts, and on several addresses.
"""

import errno
import os
import socket
import sys
from random import Random
from unittest import skipUnless

from aioquic.quic import connection
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.error import CannotListenError, ConnectionLost
from twisted.internet.protocol import DatagramProtocol
from twisted.internet.testing import MemoryReactor
from twisted.python.failure import Failure
from twisted.trial.unittest import SkipTest, TestCase

from twisted_webtransport import (
    EchoSession,
    Limits,
    ServerCertificate,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    connect,
    error,
)
from twisted_webtransport._http3.quic.reset import ResetTokens
from twisted_webtransport._http3.sockets import port
from twisted_webtransport._http3.sockets.udp import UDP

from ..support.case import Case
from ..support.harness import BIG, Harness
from ..support.quic import SERVER, ImperfectUDP, RawQuic
from ..support.raw import CERTIFICATE


def quicOf(session):
    return session._sessionDriver.carrier._connection.quic


class NetworkCase(Harness, Case):
    def network(self, sessions=WebTransportSession, latency=0.025, **conditions):
        self.serve(sessions, http3=True, limits=Limits())
        self.udp = ImperfectUDP(self.net)
        vars(self.udp).update(latency=latency, **conditions)

    def over(self, *args, **conditions):
        self.network(*args, **conditions)
        self.pair = self.net.connect("/", http3="only")
        return self.pair.client, self.pair.server

    def download(self, client, server, data=BIG):
        """How many seconds it takes."""
        began = self.net.clock.seconds()
        near, far = self.streams(server, client)
        near.write(data)
        near.finish()
        self.assertEqual(self.wait(far.readAll(len(data)), within=60), data)
        return self.net.clock.seconds() - began


class Reordering(NetworkCase):
    def test_jitter(self):
        """Jitter of 2 ms, or of 15, costs a download little."""
        steady = self.download(*self.over())
        for jitter, most in ((0.002, 1.5), (0.015, 3)):
            self.assertLess(self.download(*self.over(jitter=jitter)), most * steady, jitter)

    def test_longJitter(self):
        """Packets that are later than an eighth of a round trip soon stop being sent twice."""
        client, server = self.over(jitter=0.025)
        link, sent = self.udp.links[0].other, []
        self.patch(link, "write", lambda data, write=link.write: (sent.append(data), write(data)))
        self.download(client, server)
        self.assertLess(sum(map(len, sent)), 1.05 * len(BIG))

    def test_packetsAheadOfTheirKeys(self):
        """A packet that overtakes the handshake is dropped, which is no sign of congestion."""
        for seed in range(12):
            client, server = self.over(jitter=0.002, _random=Random(seed))
            self.download(client, server, BIG[:60_000])
            self.assertIsNone(quicOf(server)._loss._cc.ssthresh, seed)

    def test_lossIsStillCongestion(self):
        """On a path that reorders too, real loss is repaired and keeps the window small."""
        client, server = self.over(jitter=0.002, loss=0.03)
        self.download(client, server, BIG[:400_000])
        self.assertLess(quicOf(server)._loss.congestion_window, 40_000)


class Sizes(NetworkCase):
    def test_search(self):
        """Each end finds the largest step that the path carries, and lost probes cost no window."""
        for largest, found in (
            (1200, 1200),
            (1240, 1232),
            (1252, 1252),
            (1400, 1372),
            (9000, 1452),
        ):
            client, server = self.over(EchoSession, largest=largest)
            self.net.advance(3)
            for each in (client, server):
                self.assertEqual(each.maxDatagramSize, found - 31)
                self.assertIsNone(quicOf(each)._loss._cc.ssthresh)
            for data in (BIG[: found - 31], b"next"):
                self.assertTrue(client.sendDatagram(data))
                self.assertEqual(self.wait(client.receiveDatagram()), data)
            self.assertEqual(self.echoed(client, BIG[:20_000]), BIG[:20_000])

    def test_firstDatagram(self):
        """The largest that a page sends may be the first thing in a session, with no probe yet."""

        class Greeting(WebTransportSession):
            def sessionStarted(self):
                self.sendDatagram(BIG[:1224])

        self.network(Greeting, latency=0, largest=1255)
        raw = RawQuic(self.net)
        self.assertEqual(raw.connect(), 200)
        self.assertEqual(raw.datagrams, [b"\0" + BIG[:1224]])
        client, server = self.over(largest=1232)
        self.assertTrue(client.sendDatagram(BIG[:1189]))
        self.assertEqual(self.wait(server.receiveDatagram(), within=0.03), BIG[:1189])

    def test_peersLimit(self):
        """No packet is larger than the peer's max_udp_payload_size."""
        push = connection.push_quic_transport_parameters

        def limited(buffer, parameters):
            parameters.max_udp_payload_size = 1300
            push(buffer, parameters)

        self.patch(connection, "push_quic_transport_parameters", limited)
        self.network(latency=0)
        raw = RawQuic(self.net)
        raw.connect()
        self.assertEqual(max(map(len, raw.packets)), 1280)

    def test_narrowing(self):
        """A download outlives a path's narrowing, and the old size is found again later."""
        client, server = self.over()
        self.net.advance(1)
        self.udp.largest = 1200
        self.download(client, server, BIG[:100_000])
        self.net.advance(3)
        self.assertEqual(server.maxDatagramSize, 1169)
        self.udp.largest = 1500
        self.net.advance(700)
        self.assertEqual(server.maxDatagramSize, 1421)

    def test_newAddress(self):
        """A client that moves is on another path, whose size is not yet known."""
        client, server = self.over()
        self.net.advance(1)
        link = self.udp.links[0]
        link._address = ("127.0.0.9", link.getHost().port)
        client.sendDatagram(b"moved")
        self.wait(server.receiveDatagram())
        self.net.flush()
        self.assertEqual(server.maxDatagramSize, 1249)
        self.net.advance(1)
        self.assertEqual(server.maxDatagramSize, 1421)

    def test_narrowingAmidSmallPackets(self):
        """It is noticed even though small packets arrive, so that no probe timeout comes."""
        _, server = self.over()
        self.net.advance(1)
        self.udp.largest = 1300
        for size in (1400, 900) * 100:
            server.sendDatagram(bytes(size))
            self.net.advance(0.01)
        self.assertEqual(server.maxDatagramSize, 1249)

    def test_queuedDatagramThatNoLongerFits(self):
        """It is dropped, and those behind it go."""
        client, server = self.over()
        self.net.advance(1)
        self.udp.largest = 1200
        for _ in range(30):
            self.assertTrue(server.sendDatagram(bytes(1400)))
        server.sendDatagram(b"last")
        self.assertEqual(self.wait(client.receiveDatagram(), within=10), b"last")


class Heard(list):
    def datagramReceived(self, data, address):
        self.append(data)


class Resets(NetworkCase):
    def restart(self, certificate=None):
        for link in self.udp.links:
            link.other.held = True
        for each in set(self.udp.listener.connections.values()):
            each.close()
        for link in self.udp.links:
            link.other._unsent.clear()
            link.other.held = False
        self.udp.listen(self.net.factory._http3Listener(certificate or self.net._certificate))

    def answers(self, *packets):
        near = self.udp.connect(SERVER, heard := Heard())
        for each in packets:
            near.write(each)
        self.net.advance(0.1)
        return heard

    def test_restart(self):
        """The next packet after a restart ends the session, with the first id or a later one."""
        for changes in (0, 1):
            client, _ = self.over()
            self.net.advance(1)
            for _ in range(changes):
                quicOf(client).change_connection_id()
            self.restart()
            client.sendDatagram(b"anyone?")
            ended = self.fails(error.SessionAborted, client.whenClosed(), within=0.06)
            self.assertIn("stateless reset", str(ended))

    def test_otherKey(self):
        """A reset from a server with another key is ignored."""
        client, _ = self.over()
        self.net.advance(1)
        self.restart(ServerCertificate.development())
        client.sendDatagram(b"anyone?")
        ended = self.fails(error.SessionAborted, client.whenClosed(), within=200)
        self.assertNotIn("stateless reset", str(ended))

    def test_token(self):
        """A reset ends with the token that aioquic's own client was given, which is this port's."""
        self.network(latency=0)
        given = RawQuic(self.net).quic._peer_cid
        packet = b"\x40" + given.cid + bytes(50)
        self.assertNotIn(given.stateless_reset_token, b"".join(self.answers(packet)))
        self.restart()
        self.assertEqual(self.answers(packet)[0][-16:], given.stateless_reset_token)
        elsewhere = ResetTokens(self.net._certificate._identity.key, "127.0.0.1 444")
        self.assertNotEqual(elsewhere.token(given.cid), given.stateless_reset_token)

    def test_issuedIDsAreKnownAtOnce(self):
        """A client may use an id in its very next packet."""
        client, server = self.over()
        self.net.advance(1)
        quicOf(client).change_connection_id()
        client.sendDatagram(b"retire one")
        self.wait(server.receiveDatagram())
        self.net.flush()
        issued = [each.cid for each in quicOf(server)._host_cids if each.was_issued]
        self.assertEqual([each in self.udp.listener.connections for each in issued], [True] * 8)

    def test_sizes(self):
        """A reset looks like a short packet, and is smaller than its cause, so a loop dies."""
        self.network(latency=0)
        heard = self.answers(*(b"\x40" * size for size in (0, 1, 21, 22, 43, 1200)), bytes(99))
        self.assertEqual([(len(x), x[0] >> 6) for x in heard], [(21, 1), (42, 1), (43, 1)])

    def test_rate(self):
        """At most 1,000 go in a second."""
        self.network(latency=0)
        self.assertEqual(len(self.answers(*[b"\x40" * 50] * 1500)), 1000)


@skipUnless(sys.platform == "linux", "it needs IP_PKTINFO, and all of 127.0.0.0/8")
class RealSockets(TestCase):
    timeout = 20

    async def dial(self, endpoint, host):
        factory = WebTransportServerFactory(EchoSession)
        service = WebTransportService(factory, endpoint, CERTIFICATE, http3=True)
        try:
            service.startService()
        except CannotListenError:
            raise SkipTest("no IPv6") from None
        self.addCleanup(service.stopService)
        self.server = service._udpPorts[0]
        url = f"https://{host}:{service.addresses[0].port}/"
        limits = Limits(handshakeTimeout=3)
        session = await connect(reactor, url, verify=False, http3="only", limits=limits)
        self.addCleanup(lambda: (session.close(), session.whenClosed())[1])
        await self.echo(session)
        return session

    async def echo(self, session):
        session.sendDatagram(b"hello")
        self.assertEqual(await session.receiveDatagram(), b"hello")

    async def test_wildcard(self):
        """Our client hears only the address that it dialled, and the answer comes from there."""
        await self.dial("tcp:0", "127.0.0.2")

    async def test_dualStack(self):
        """An IPv6 wildcard does the same for both families."""
        for host in ("127.0.0.2", "[::1]"):
            await self.dial(r"tcp6:0:interface=\:\:", host)

    async def test_withoutPacketInfo(self):
        """Where the platform has none, the host's first address still works."""
        self.patch(port, "_HAS_PKTINFO", False)
        await self.dial("tcp:0", "127.0.0.1")
        self.assertNotIsInstance(self.server, port.ServerPort)

    def test_otherReactors(self):
        """One that is not built on file descriptors is asked for its own kind of port."""
        other, protocol = MemoryReactor(), DatagramProtocol()
        other.listenUDP = lambda *arguments: arguments
        self.assertEqual(port.listenAsServer(other, 1, protocol, "::"), (1, protocol, "::"))

    async def test_dontFragment(self):
        """Both ends' sockets are in IP_PMTUDISC_PROBE."""
        session = await self.dial("tcp:0", "127.0.0.1")
        for each in (self.server, session._sessionDriver.carrier._connection._transport):
            self.assertEqual(each.getHandle().getsockopt(socket.IPPROTO_IP, 10), 3)

    async def test_packetTooBig(self):
        """A client's port reads on after that ICMP error, however the reactor meets it."""
        heard, protocol = Deferred(), DatagramProtocol()
        protocol.datagramReceived = lambda data, address: heard.callback(data)
        far = self.boundSocket()
        near = UDP(reactor).connect(far.getsockname(), protocol)
        self.addCleanup(near.stopListening)

        def tooBig(self, size):
            raise OSError(errno.EMSGSIZE, os.strerror(errno.EMSGSIZE))

        patch = self.patch(port._Socket, "recvfrom", tooBig)
        near.doRead()
        patch.restore()
        near.socket._error = errno.EMSGSIZE
        reactor.removeReader(near)
        near.connectionLost(Failure(ConnectionLost()))
        far.sendto(b"still here", ("127.0.0.1", near.getHost().port))
        self.assertEqual(await heard, b"still here")

    def boundSocket(self):
        made = socket.socket(type=socket.SOCK_DGRAM)
        self.addCleanup(made.close)
        made.bind(("127.0.0.1", 0))
        return made
