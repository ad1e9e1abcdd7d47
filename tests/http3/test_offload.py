"""
Runs of UDP packets in one system call, and what happens where there are none.
"""

import errno
import os
import socket
import sys
from unittest import skipUnless

from twisted.internet import reactor
from twisted.internet.protocol import DatagramProtocol
from twisted.trial.unittest import SkipTest, SynchronousTestCase, TestCase

from twisted_webtransport._http3.sockets import offload, port
from twisted_webtransport._http3.sockets.udp import UDP

PACKETS = [bytes([n]) * size for n, size in enumerate((1200, 1200, 1200, 700, 1300, 1300))]
EVERY_1200 = (socket.IPPROTO_UDP, 103, (1200).to_bytes(2, sys.byteorder))


class Runs(SynchronousTestCase):
    def lengths(self, *sizes):
        return [len(run) for run in offload.runsOf([bytes(size) for size in sizes])]

    def test_sizes(self):
        """A smaller packet ends a run, and a larger one starts the next."""
        self.assertEqual(self.lengths(), [])
        self.assertEqual(self.lengths(40, 90, 90, 50, 50, 90, 91), [1, 3, 1, 1, 1])

    def test_longest(self):
        """The kernel takes 64 packets, within the size of one datagram."""
        self.assertEqual(self.lengths(*[100] * 70), [64, 6])
        self.assertEqual(self.lengths(*[1452] * 70), [45, 25])


class Heard(DatagramProtocol):
    noisy = False

    def __init__(self):
        self.packets = []

    def datagramReceived(self, data, address):
        self.packets.append(data)
        self.address = address


class Watched:
    """A socket that notes its calls, and can refuse runs."""

    def __init__(self, real, refusal=None):
        self.real, self.refusal, self.calls = real, refusal, []

    def __getattr__(self, name):
        self.calls.append(name)
        return getattr(self.real, name)

    def sendmsg(self, buffers, *rest):
        self.calls.append(len(buffers))
        if self.refusal and len(buffers) > 1:
            raise OSError(self.refusal, os.strerror(self.refusal))
        return self.real.sendmsg(buffers, *rest)


@skipUnless(sys.platform == "linux", "it needs UDP_SEGMENT, and all of 127.0.0.0/8")
class RealSockets(TestCase):
    def setUp(self):
        self.far = socket.socket(type=socket.SOCK_DGRAM)
        self.addCleanup(self.far.close)
        self.far.bind(("127.0.0.1", 0))
        self.far.settimeout(5)
        if not offload.canSendRuns(self.far):
            raise SkipTest("the kernel has no UDP_SEGMENT")

    def listen(self, host="127.0.0.1"):
        return self.watch(port.listenAsServer(reactor, 0, Heard(), host))

    def inherit(self, host):
        bound = socket.socket(type=socket.SOCK_DGRAM)
        bound.bind((host, 0))
        made = port.InheritedPort(bound, Heard(), reactor)
        made.startListening()
        return self.watch(made)

    def watch(self, made):
        self.addCleanup(made.stopListening)
        made.socket = Watched(made.socket)
        return made

    def calls(self, near, address, source="127.0.0.1"):
        """The system calls that send the packets, which must arrive as they were."""
        near.socket.calls.clear()
        port.sendPackets(near, PACKETS, address)
        heard = [self.far.recvfrom(9000) for _ in PACKETS]
        self.assertEqual([data for data, _ in heard], PACKETS)
        self.assertEqual({host for _, (host, _) in heard}, {source})
        return [each for each in near.socket.calls if each != "getsockopt"]

    def hear(self, near, host="127.0.0.1"):
        """How many reads it takes to get a run of four packets, and find no more."""
        address = (host, near.getHost().port)
        self.far.sendmsg(PACKETS[:4], [EVERY_1200], 0, address)
        near.socket.calls.clear()
        while len(near.protocol.packets) < 4:
            near.doRead()
        self.assertEqual(near.protocol.packets, PACKETS[:4])
        return near.socket.calls.count("recvmsg")

    def test_server(self):
        """Its own port or an inherited one reads runs, and sends them from the address dialled."""
        for make in (self.listen, self.inherit):
            for host in ("127.0.0.2", "0.0.0.0"):
                near = make(host)
                self.assertLess(self.hear(near, "127.0.0.2"), 4)
                self.assertEqual(self.calls(near, near.protocol.address, "127.0.0.2"), [4, 2])

    def test_client(self):
        """Its connected port sends runs."""
        near = self.watch(UDP(reactor).connect(self.far.getsockname(), Heard()))
        self.assertEqual(self.calls(near, self.far.getsockname()), [4, 2])

    def test_withoutOffload(self):
        """On another platform, or a kernel that lacks the options, each packet has its call."""
        for absent in ({"_HAS_OFFLOAD": False}, {"_UDP_SEGMENT": 998, "_UDP_GRO": 999}):
            patches = [self.patch(offload, *each) for each in absent.items()]
            near = self.listen()
            self.assertGreater(self.hear(near), 4)
            self.assertEqual(self.calls(near, near.protocol.address), [1] * 6)
            for each in patches:
                each.restore()

    def test_refused(self):
        """A refused run goes packet by packet. Only a device's refusal ends the trying."""
        for refusal, later in ((errno.EMSGSIZE, [4, 2]), (errno.EIO, [1] * 6)):
            near = self.listen()
            self.hear(near)
            near.socket.refusal = refusal
            self.assertEqual(self.calls(near, near.protocol.address)[:5], [4, 1, 1, 1, 1])
            near.socket.refusal = None
            self.assertEqual(self.calls(near, near.protocol.address), later)

    def test_hugePacket(self):
        """It is cut to Twisted's size, which is all that one worker can pass to another."""
        near = self.listen()
        self.far.sendto(bytes(30_000), ("127.0.0.1", near.getHost().port))
        while not near.protocol.packets:
            near.doRead()
        self.assertEqual(near.protocol.packets, [bytes(8192)])
