"""
The choice of a congestion controller, and each one under real QUIC connections.
"""

from aioquic.quic.congestion.cubic import CubicCongestionControl
from aioquic.quic.congestion.reno import RenoCongestionControl
from twisted.internet.task import Clock

from twisted_webtransport import EchoSession, WebTransportClient, WebTransportServerFactory
from twisted_webtransport._cli import arguments, tap
from twisted_webtransport._cli.options import Options

from ..support.case import Case
from ..support.harness import Harness

CONTROLLERS = {"reno": RenoCongestionControl, "cubic": CubicCongestionControl}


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
        with self.assertRaisesRegex(ValueError, "^--congestion-control is one of .*'vegas'"):
            self.factoryFor("--congestion-control", "vegas")

    def test_clientOption(self):
        for name in CONTROLLERS:
            given = arguments.parser().parse_args(["--congestion-control", name, "https://a.test"])
            self.assertEqual(arguments.buildClient(Clock(), given)._dialer.congestionControl, name)
