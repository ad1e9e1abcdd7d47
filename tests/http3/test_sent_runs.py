"""
Sending in runs: packet numbers, the records of runs, losses, and a sender's wake-ups.
"""

from collections import Counter

from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.crypto import CryptoContext
from aioquic.quic.packet_builder import QuicDeliveryState
from aioquic.quic.rangeset import RangeSet
from aioquic.quic.recovery import QuicPacketSpace
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import Limits, WebTransportSession
from twisted_webtransport._http3.quic import keys
from twisted_webtransport._http3.quic.engine import Engine
from twisted_webtransport._http3.quic.mtu import PathMTU
from twisted_webtransport._http3.quic.recovery import Recovery
from twisted_webtransport._http3.quic.runs.record import Run

from ..support.case import Case
from ..support.harness import BIG, Harness
from ..support.quic import ImperfectUDP, RawQuic

ACKED, LOST = QuicDeliveryState.ACKED, QuicDeliveryState.LOST


class Records(SynchronousTestCase):
    """Loss recovery alone. Packet N carries the 1000 bytes from offset 1000 N, in 1040."""

    def setUp(self, algorithm="reno"):
        configuration = QuicConfiguration(congestion_control_algorithm=algorithm)
        self.loss = Recovery(configuration, lambda: None, PathMTU())
        self.loss.handshake_confirmed = True
        self.space = QuicPacketSpace(is_application_data=True)
        self.loss.spaces = [self.space]
        self.fates = []

    def send(self, first, stop, now, fin=False, short=0):
        offsets = range(1000 * first, 1000 * stop - short)

        def note(*fate):
            self.fates.append(fate)

        run = Run(range(first, stop), offsets, fin, 1000, 40, now, note)
        self.loss.runSent(run, self.space)

    def acknowledge(self, now, *ranges):
        ranges = RangeSet(range(*each) for each in ranges)
        self.loss.on_ack_received(ack_rangeset=ranges, ack_delay=0, now=now, space=self.space)

    def test_parts(self):
        """Each packet has its own fate, and only the last has the stream's end."""
        self.send(0, 10, now=1, fin=True, short=300)
        self.acknowledge(1.1, (0, 2), (3, 6), (7, 8))
        self.assertEqual(
            self.fates,
            [
                (ACKED, 0, 2000, False),
                (ACKED, 3000, 6000, False),
                (ACKED, 7000, 8000, False),
                (LOST, 2000, 3000, False),
            ],
        )
        self.assertAlmostEqual(self.loss._rtt_latest, 0.1)
        self.assertEqual(self.loss.bytes_in_flight, 3 * 1040 - 300)
        self.acknowledge(1.1, (6, 10))
        self.assertEqual(self.fates[4:], [(ACKED, 6000, 7000, False), (ACKED, 8000, 9700, True)])
        self.assertEqual((self.loss.bytes_in_flight, self.space.ack_eliciting_in_flight), (0, 0))

    def test_probeTimeout(self):
        """One packet's data is sent again, and not the whole run's."""
        self.send(0, 10, now=1)
        self.loss.on_loss_detection_timeout(now=2)
        self.assertEqual(self.fates, [(LOST, 0, 1000, False)])
        self.assertEqual(self.loss.bytes_in_flight, 9 * 1040)

    def test_persistentCongestion(self):
        """Runs that are lost over a long time leave the smallest window, unless one got through."""
        for arrived, collapses in (([], True), ([(9, 10)], False)):
            self.setUp()
            self.send(0, 5, now=1)
            self.acknowledge(1.1, (0, 5))
            self.send(5, 10, now=2)
            self.send(10, 20, now=4.5)
            self.send(20, 25, now=5)
            self.acknowledge(5.1, *arrived, (20, 25))
            self.assertEqual(self.loss.congestion_window == 2400, collapses)

    def test_windowGrowsAsForSinglePackets(self):
        for algorithm in ("reno", "cubic"):
            windows = []
            for length in (1, 20):
                self.setUp(algorithm)
                self.loss._cc.ssthresh = self.loss._cc.congestion_window = 100_000
                for first in range(0, 200, 20):
                    now = 1 + first / 20
                    for number in range(first, first + 20, length):
                        self.send(number, number + length, now)
                    self.acknowledge(now + 0.5, (0, first + 20))
                windows.append(self.loss.congestion_window)
            self.assertGreater(windows[0], 100_000, algorithm)
            self.assertEqual(windows[0], windows[1], algorithm)


class Transfers(Harness, Case):
    def setUp(self):
        super().setUp()
        self.runs, runSent = [], Recovery.runSent
        self.patch(Recovery, "runSent", lambda *a: self.runs.append(a[1]) or runSent(*a))

    def network(self):
        self.serve(WebTransportSession, http3=True, limits=Limits())
        self.udp = ImperfectUDP(self.net)

    def connected(self):
        self.network()
        self.udp.latency = 0.025
        pair = self.net.connect("/", http3="only")
        return pair.client, pair.server

    def download(self, client, server, data):
        near, far = self.streams(server, client)
        near.write(data)
        near.finish()
        self.assertEqual(self.wait(far.readAll(len(data)), within=60), data)

    def test_noNumberIsUsedTwice(self):
        """Each end seals 0, 1, 2 and so on, through runs, probes, losses and key updates."""
        sealed, seal = {}, CryptoContext.encrypt_packet

        def noting(context, header, payload, number):
            sealed.setdefault(context, []).append((number, context.secret))
            return seal(context, header, payload, number)

        self.patch(CryptoContext, "encrypt_packet", noting)
        self.patch(keys, "_UPDATE_AFTER", 100)
        client, server = self.connected()
        self.download(client, server, BIG[:400_000])
        self.udp.loss, self.udp.jitter = 0.02, 0.002
        server.sendDatagram(b"between")
        self.download(client, server, BIG[:200_000])
        self.assertGreater(sum(len(each.numbers) for each in self.runs), 200)
        for used in sealed.values():
            numbers = [number for number, _ in used]
            self.assertEqual(numbers, sorted(set(numbers)))
        numbers, secrets = zip(*max(sealed.values(), key=len), strict=True)
        self.assertEqual(numbers[-400:], tuple(range(numbers[-400], numbers[-1] + 1)))
        # A run's packets count towards the key's limit.
        self.assertGreaterEqual(len(set(secrets)), 4)
        self.assertLess(max(Counter(secrets).values()), 150)

    def test_plainPeer(self):
        """aioquic as it comes reads a run, to the stream's end."""
        self.network()
        raw = RawQuic(self.net)
        raw.connect()
        raw.send(4, b"\x40\x41\x00")
        stream = self.wait(self.net.factory.openSessions[0].acceptBidirectionalStream())
        stream.write(BIG[:200_000])
        stream.finish()
        raw.settle()
        self.assertEqual((raw.data[4], 4 in raw.ended), (BIG[:200_000], True))
        self.assertTrue(self.runs[-1].fin)

    def test_narrowingInMidRun(self):
        """A path that stops carrying full packets is noticed, and the transfer goes on."""
        client, server = self.connected()
        self.download(client, server, BIG[:200_000])
        self.assertEqual(self.runs[-1].dataSize + self.runs[-1].overhead, 1452)
        self.udp.largest = 1300
        self.download(client, server, BIG[:100_000])
        self.assertLess(server.maxDatagramSize, 1300)

    def test_fewerFlushes(self):
        """A paced sender asks for packets far less often, and is hardly slower."""
        results = []
        for usesRuns in (False, True):
            self.patch(Engine, "usesRuns", usesRuns)
            client, server = self.connected()
            quic, asked = server._sessionDriver.carrier._connection.quic, []
            build = quic.datagrams_to_send
            quic.datagrams_to_send = lambda now, a=asked, b=build: a.append(now) or b(now)
            began = self.net.clock.seconds()
            self.download(client, server, BIG[:600_000])
            results.append((len(asked), self.net.clock.seconds() - began))
        (oldCount, oldTime), (newCount, newTime) = results
        self.assertLess(newCount, oldCount / 2)
        self.assertLess(newTime, oldTime * 1.15)
