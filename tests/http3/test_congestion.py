"""
The choice of a congestion controller, and each one under real QUIC connections.
"""

from aioquic.quic.congestion.cubic import CubicCongestionControl
from aioquic.quic.congestion.reno import RenoCongestionControl
from twisted.internet.task import Clock

from twisted_webtransport import EchoSession, Limits, WebTransportClient, WebTransportServerFactory
from twisted_webtransport._cli import arguments, tap
from twisted_webtransport._cli.options import Options
from twisted_webtransport._http3.quic.congestion import BBR

from ..support.case import Case
from ..support.harness import BIG, Harness
from ..support.quic import ImperfectUDP

CONTROLLERS = {"reno": RenoCongestionControl, "cubic": CubicCongestionControl, "bbr": BBR}


def controllerOf(session):
    return session._sessionDriver.carrier._connection.quic._loss._cc


class Choice(Harness, Case):
    def test_eachEndChoosesItsOwn(self):
        for name, kind in CONTROLLERS.items():
            self.serve(EchoSession, http3=True, congestionControl=name)
            pair = self.net.connect("/", http3="only")
            self.assertIsInstance(controllerOf(pair.server), kind)
            self.assertIsInstance(controllerOf(pair.client), RenoCongestionControl)
            self.serve(EchoSession, http3=True)
            pair = self.net.connect("/", http3="only", congestionControl=name)
            self.assertIsInstance(controllerOf(pair.server), RenoCongestionControl)
            self.assertIsInstance(controllerOf(pair.client), kind)

    def test_unknownName(self):
        for name in ("vegas", "throughput", None, ["reno"]):
            for make, first in (
                (WebTransportServerFactory, EchoSession),
                (WebTransportClient, Clock()),
            ):
                with self.assertRaisesRegex(ValueError, "^congestionControl is one of reno, cubic"):
                    make(first, congestionControl=name)

    def factoryFor(self, *words):
        options = Options()
        options.parseOptions(words)
        return tap.buildFactory(options, Clock(), None)

    def test_serverOption(self):
        self.assertEqual(self.factoryFor()._acceptor.congestionControl, "reno")
        for name in CONTROLLERS:
            factory = self.factoryFor("--http3", "--congestion-control", name)
            self.assertEqual(factory._acceptor.congestionControl, name)

    def test_unknownOption(self):
        """It is refused before any worker starts."""
        for more in ([], ["--workers", "2"]):
            options = Options()
            options.parseOptions(["--congestion-control", "vegas", *more])
            with self.assertRaisesRegex(ValueError, "^--congestion-control is one of .*'vegas'"):
                tap.buildService(options, Clock())

    def clientFor(self, *words):
        given = arguments.parser().parse_args([*words, "https://a.test"])
        return arguments.buildClient(Clock(), given)

    def test_clientOption(self):
        for name in CONTROLLERS:
            client = self.clientFor("--http3", "--congestion-control", name)
            self.assertEqual(client._dialer.congestionControl, name)

    def test_withoutHTTP3(self):
        """Both commands refuse a choice that could have no effect."""
        options = Options()
        options.parseOptions(["--congestion-control", "bbr"])
        with self.assertRaisesRegex(ValueError, "^--congestion-control needs --http3"):
            tap.buildService(options, Clock())
        with self.assertRaisesRegex(ValueError, "^--congestion-control needs --http3"):
            self.clientFor("--congestion-control", "bbr")


class Downloads(Harness, Case):
    def download(self, name, data, **conditions):
        """How many seconds it takes on a path of 50 ms."""
        self.serve(http3=True, limits=Limits(), congestionControl=name)
        vars(ImperfectUDP(self.net)).update(latency=0.025, **conditions)
        self.pair = self.net.connect("/", http3="only", congestionControl=name)
        began = self.net.clock.seconds()
        near, far = self.streams(self.pair.server, self.pair.client)
        near.write(data)
        near.finish()
        self.assertEqual(self.wait(far.readAll(len(data)), within=60), data)
        return self.net.clock.seconds() - began

    def test_randomLoss(self):
        """BBR is far quicker than Reno, follows the packets' size, and forgets what it has sent."""
        reno = self.download("reno", BIG[:300_000], loss=0.03)
        self.assertLess(self.download("bbr", BIG[:300_000], loss=0.03), reno / 3)
        self.net.advance(3)
        controller = controllerOf(self.pair.server)
        self.assertGreater(controller.packetSize, 1200)
        self.assertEqual((controller.bytes_in_flight, controller._meter._sends), (0, {}))

    def test_badPath(self):
        """Each controller delivers everything through loss and reordering together."""
        for name in ("cubic", "bbr"):
            self.download(name, BIG[:100_000], loss=0.1, jitter=0.02)
