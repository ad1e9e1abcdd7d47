"""
How a supervisor watches, launches and retires workers, with no real worker.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

from twisted.internet.address import IPv4Address
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import EchoSession, Limits, WebTransportServerFactory
from twisted_webtransport._cli import tap
from twisted_webtransport._cli.workers import launch, retirement
from twisted_webtransport._cli.workers.watchdog import Watchdog
from twisted_webtransport._http3 import newcomers


class Watching(SynchronousTestCase):
    def setUp(self):
        self.clock, self.events = Clock(), []
        # Not a Clock itself, so that a jump counts as a pause.
        reactor = SimpleNamespace(seconds=self.clock.seconds, callLater=self.clock.callLater)
        self.watchdog = Watchdog(
            reactor, 30, lambda: self.events.append("ping"), lambda: self.events.append("silent")
        )

    def elapse(self, seconds):
        self.clock.pump([0.25] * int(4 * seconds))

    def test_silence(self):
        self.elapse(31.25)
        self.watchdog.answered()
        self.elapse(60)
        self.assertEqual(self.events, ["ping", "silent"])

    def test_slowAnswers(self):
        for _ in range(3):
            self.elapse(30.75)
            self.watchdog.answered()
        self.assertEqual(self.events, ["ping"] * 3)

    def test_pausedMachine(self):
        self.elapse(2)
        self.clock.advance(3600)
        self.elapse(2)
        self.assertEqual(self.events, ["ping"])

    def test_option(self):
        self.assertEqual([tap._workerTimeout(x) for x in ("0", "30", "2m")], [0, 30, 120])
        for text in ("soon", "-1", "nan", "inf"):
            self.assertIn(
                "--worker-timeout", str(self.assertRaises(ValueError, tap._workerTimeout, text))
            )

    def test_stop(self):
        self.elapse(2)
        self.watchdog.stop()
        self.watchdog.answered()
        self.assertEqual(self.clock.getDelayedCalls(), [])


class Retiring(SynchronousTestCase):
    def setUp(self):
        self.clock, self.drained = Clock(), []
        self.factory = WebTransportServerFactory(EchoSession, reactor=self.clock)
        retirement.afterArrivals(self.factory, lambda: self.drained.append(self.clock.seconds()))

    def arrive(self, protocol):
        connection = self.factory.buildProtocol(IPv4Address("TCP", "192.0.2.1", 1))
        transport = StringTransport()
        transport.setTcpNoDelay = lambda _: None
        transport.negotiatedProtocol = protocol
        connection.makeConnection(transport)
        return connection

    def assertWaitsFor(self, protocol, request):
        connection = self.arrive(protocol)
        self.clock.pump([1] * 4)
        connection.handshakeCompleted()
        self.clock.pump([1] * 4)
        connection.dataReceived(request)
        self.clock.pump([1] * 4)
        self.assertEqual(self.drained, [9])

    def test_http11(self):
        self.assertWaitsFor(b"http/1.1", b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")

    def test_http2(self):
        preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes.fromhex("000000 04 00 00000000")
        self.assertWaitsFor(b"h2", preface + bytes.fromhex("000006 01 05 00000001 828784 010161"))

    def test_http3Line(self):
        """The longest wait in line still leaves time for a handshake and a preface."""
        for timeout, inLine in (10, newcomers._LONGEST_WAIT), (90, 90):
            longest = retirement.longestWait(Limits(handshakeTimeout=timeout), http3=True)
            self.assertEqual(longest, 2 + inLine + 2 * timeout)

    def test_nobody(self):
        self.clock.pump([1] * 4)
        self.assertEqual(self.drained, [2])

    def test_neverAsks(self):
        self.arrive(b"http/1.1").handshakeCompleted()
        self.clock.pump([1] * 40)
        self.assertEqual(self.drained, [32])


class Launching(SynchronousTestCase):
    if sys.platform != "linux":
        skip = "--workers needs Linux"

    def test_link(self):
        """The shell or --rundir can name the link, and a stale $PWD is not believed."""
        root = Path(self.temporaryFolder())
        (root / "one").mkdir()
        (link := root / "current").symlink_to("one")
        os.chdir(link)
        self.patch(sys, "path", ["", f"{root}/one/src", "/lib"])
        self.patch(sys, "executable", f"{root}/one/venv/python")
        for shells, rundir, folder in (
            (link, ".", link),
            ("", link, link),
            (root, ".", root / "one"),
        ):
            self.patch(os, "environ", {"PWD": str(shells)})
            plan = launch.locate(str(rundir))
            self.assertEqual(plan["folder"], str(folder))
            self.assertEqual(plan["python"], f"{folder}/venv/python")
            self.assertEqual(plan["path"], [".", "src", "/lib"])
            pinned = launch.pinRelease(plan)
            self.assertEqual(pinned["folder"], f"{root}/one")
            self.assertEqual(pinned["python"], f"{root}/one/venv/python")
            self.assertIn(pinned["rundir"], (".", f"{root}/one"))

    def temporaryFolder(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.addCleanup(os.chdir, os.getcwd())
        return os.path.realpath(folder.name)

    def test_groups(self):
        """The trial has the user's groups, and none of the caller's."""
        import pwd

        self.patch(pwd, "getpwuid", lambda _: SimpleNamespace(pw_name="app", pw_gid=70))
        self.patch(os, "getgrouplist", lambda name, gid: [gid, 80])
        self.patch(launch, "commandFor", lambda plan: ["python"])
        uid, asked = os.getuid() + 1, {}

        def refuse(command, **options):
            asked.update(options)
            raise PermissionError

        self.patch(subprocess, "Popen", refuse)
        for given, gid in (None, 70), (71, 71):
            self.assertRaises(ValueError, launch.runTrial, {}, uid, given)
            credentials = [asked[each] for each in ("user", "group", "extra_groups")]
            self.assertEqual(credentials, [uid, gid, [gid, 80]])
