"""
BBR and its parts, on a simulated bottleneck.
"""

import random
from math import inf
from statistics import mean

from aioquic.quic.congestion.base import create_congestion_control
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._http3.quic.congestion import BBR, bbr
from twisted_webtransport._http3.quic.congestion.bbr import State
from twisted_webtransport._http3.quic.congestion.delivery import DeliveryMeter

from ..support.bottleneck import Bottleneck


class Meter(SynchronousTestCase):
    def test_runInParts(self):
        """A run that is acknowledged and lost in parts is measured by its bytes, and forgotten."""
        meter = DeliveryMeter()
        meter.onSent(1.0, 10_000, alreadyInFlight=0)
        meter.onAcknowledged(1.5, 1.0, 4_000)
        self.assertEqual(meter.takeSample(minRTT=0.5).rate, 8_000)
        self.assertEqual(meter.onLost(1.0, 1_000).inFlight, 10_000)
        meter.onAcknowledged(2.0, 1.0, 5_000)
        sample = meter.takeSample(minRTT=0.5)
        self.assertEqual((sample.rate, sample.acknowledged), (9_000, 5_000))
        self.assertIsNone(meter.takeSample(minRTT=0.5))
        self.assertEqual(meter._sends, {})

    def test_bunchedAcknowledgements(self):
        """The rate is never more than that at which the bytes were sent."""
        meter = DeliveryMeter()
        meter.onSent(0.0, 1_000, alreadyInFlight=0)
        meter.onSent(2.0, 1_000, alreadyInFlight=1_000)
        meter.onAcknowledged(3.0, 0.0, 1_000)
        meter.onSent(4.0, 1_000, alreadyInFlight=1_000)
        meter.onAcknowledged(4.5, 2.0, 1_000)
        meter.onAcknowledged(4.5, 4.0, 1_000)
        self.assertEqual(meter.takeSample(minRTT=0.5).rate, 2_000 / 4)


class Registry(SynchronousTestCase):
    def test_nameIsOurOwn(self):
        made = create_congestion_control("twisted_webtransport.bbr", max_datagram_size=1200)
        self.assertIsInstance(made, BBR)


class LinkCase(SynchronousTestCase):
    def start(self, *names, megabits=4, **path):
        self.patch(bbr, "random", random.Random(0))
        self.link = Bottleneck(megabits, **path)
        self.flow, *_ = [self.link.add(name) for name in names]
        self.bbr = self.flow.controller

    def statesOver(self, seconds):
        states = []
        for _ in range(int(seconds / 0.01)):
            self.link.run(0.01)
            if [self.bbr.state] != states[-1:]:
                states.append(self.bbr.state)
        return states


class Alone(LinkCase):
    def test_states(self):
        """It starts up, probes for bandwidth, and after five seconds measures the round trip."""
        self.start("bbr", queue=4)
        states = self.statesOver(6)
        self.assertEqual(states[:2], [State.STARTUP, State.DRAIN])
        self.assertEqual(set(states), set(State))
        self.assertIsNot(states[-1], State.PROBE_RTT)
        self.assertApproximates(self.bbr.model.maxBandwidth / self.link.rate, 1, 0.05)
        self.assertApproximates(self.bbr.model.rtt.minimum, 0.05, 0.005)

    def test_deepQueue(self):
        """It fills the link, and leaves the queue nearly empty."""
        self.start("bbr", queue=8)
        self.link.run(1)
        self.assertGreater(self.link.run(4)[0], 0.95)
        self.assertLess(mean(self.link.waits), 0.015)

    def test_shallowQueue(self):
        self.start("bbr", queue=0.2)
        self.assertGreater(self.link.run(6)[0], 0.85)
        self.assertGreater(self.flow.received / self.flow.sent, 0.96)
        self.assertLess(self.bbr.model.bounds.longTermInFlight, 2 * self.link.rate * self.link.rtt)

    def test_randomLoss(self):
        used = {}
        for name in ("reno", "bbr"):
            self.start(name, megabits=40, loss=0.01)
            self.link.run(1)
            (used[name],) = self.link.run(1)
        self.assertGreater(used["bbr"], 8 * used["reno"])

    def test_bandwidthChanges(self):
        self.start("bbr", megabits=2, queue=2)
        self.link.run(2)
        self.link.rate *= 2
        self.link.run(4)
        self.assertGreater(self.link.run(1)[0], 0.85)
        self.link.rate /= 4
        self.link.run(8)
        self.assertApproximates(self.bbr.model.maxBandwidth / self.link.rate, 1, 0.1)

    def test_longerPath(self):
        """The old, shorter round trip is forgotten."""
        self.start("bbr", megabits=1, queue=4)
        self.link.run(1)
        self.link.rtt = 0.2
        self.link.run(16)
        self.assertGreater(self.link.run(2)[0], 0.8)
        self.assertGreater(self.bbr.model.rtt.minimum, 0.2)

    def test_outage(self):
        self.start("bbr")
        self.link.run(1)
        self.link.loss = 1
        self.link.run(2)
        self.link.loss = 0
        self.link.run(4)
        self.assertGreater(self.link.run(1)[0], 0.7)

    def test_quietSender(self):
        """Neither a pause nor a trickle makes it forget the bandwidth, or overrun the queue."""
        for offered in (0, 20_000):
            self.start("bbr", queue=2)
            self.link.run(1.5)
            self.flow.offer(offered)
            self.link.run(20)
            self.assertGreater(self.bbr.model.maxBandwidth, 0.95 * self.link.rate)
            self.flow.offer(inf)
            self.assertGreater(self.link.run(1)[0], 0.75)
            self.assertLess(max(self.link.waits), 0.08)

    def test_trickleDoesNotEndStartup(self):
        self.start("bbr")
        self.flow.offer(30_000)
        self.assertEqual(self.statesOver(3), [State.STARTUP])

    def test_reorderingIsUndone(self):
        """Packets that seemed lost, but were only late, leave no bound behind."""
        self.start("bbr", queue=20)
        while self.bbr.state is not State.UP:
            self.link.run(0.01)
        self.link.run(0.06)
        self.link.rtt += 0.06
        self.link.run(0.005)
        self.link.rtt -= 0.06
        bounds = []
        for _ in range(60):
            self.link.run(0.005)
            bounds.append(self.bbr.model.bounds.longTermInFlight)
        self.assertLess(min(bounds), inf)
        self.assertEqual(bounds[-1], inf)


class Sharing(LinkCase):
    def share(self, *names, **path):
        self.start(*names, megabits=3, **path)
        self.link.run(3)
        first, second = self.link.run(9)
        self.assertGreater(first + second, 0.85)
        return first / (first + second)

    def test_besideReno(self):
        for queue in (0.25, 1, 4):
            self.assertApproximates(self.share("bbr", "reno", queue=queue), 0.5, 0.25, queue)

    def test_besideItself(self):
        self.assertApproximates(self.share("bbr", "bbr"), 0.5, 0.15)
