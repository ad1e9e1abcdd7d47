"""
What an operator expects of the command: JSON logs, --workers auto, Ctrl-C and named mistakes.
"""

import json
import os
import signal
import sys
from pathlib import Path

from twisted.internet.task import Clock
from twisted.logger import Logger, capturedLogs
from twisted.python.failure import Failure
from twisted.scripts.twistd import ServerOptions
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._cli import tap
from twisted_webtransport._cli.operations.jsonlog import formatAsJSON
from twisted_webtransport._cli.operations.processors import usableProcessors

from ..support.options import parsed
from ..support.processes import LiveCase, folderWith

LINUX_ONLY = None if sys.platform == "linux" else "--workers needs Linux"


class Mistakes(SynchronousTestCase):
    def complaint(self, *arguments, before=()):
        """What twistd exits with."""
        options = tap.Options()
        options.parent = ServerOptions()
        options.parent.update(before)
        return str(self.assertRaises(SystemExit, options.parseOptions, list(arguments)))

    def test_usage(self):
        for text, *arguments in [
            ("--wrokers not recognized; did you mean --workers?", "--wrokers", "2"),
            ("did you mean --worker-timeout or --workers?", "--worker", "2"),
            ("--port requires argument", "--port"),
            ("twistd's own options before", "--nodaemon"),
            ("'4433' is neither an option", "4433"),
        ]:
            line = self.complaint(*arguments)
            self.assertIn(text, line)
            self.assertNotIn("\n", line)

    def test_asJSON(self):
        line = json.loads(self.complaint("--log-json", before={"syslog": True}))
        self.assertEqual(line["kind"], "start-failed")
        self.assertIn("--syslog", line["message"])

    def test_repeats(self):
        """The last value wins under any spelling. Options that are meant to repeat are quiet."""
        with capturedLogs() as events:
            options = parsed("-p", 1, "--port=2", "--por", 3, "--listen", "a", "--listen", "b")
        self.assertEqual(options["port"], 3)
        self.assertEqual([(x["option"], x["count"]) for x in events], [("--port", 3)])

    def test_patterns(self):
        patterns = ["/a/*", "/a/{room}", "/a/<room>", "/a/:room", "/a/(.+)", "/a$"]
        paths = [*patterns, "/a", "/v1/a:watch", "/a.b"]
        arguments = [f"--route={each}=twisted_webtransport:EchoSession" for each in paths]
        with capturedLogs() as events:
            tap.buildService(parsed(*arguments), Clock())
        self.assertEqual([x["path"] for x in events if x["kind"] == "route-pattern"], patterns)

    def test_importErrors(self):
        """The line named is the application's own, not that of a library which it called."""
        folder = folderWith(
            self,
            {
                "wrong_key.py": "import os\n\nos.environ['NO_SUCH_URL']",
                "wrong_nested.py": "import wrong_key",
                "wrong_syntax.py": "\ndef (",
                "wrong_import.py": "import no_such_module",
                "wrong_call.py": "import wrong_library\nwrong_library.fail()",
                "site-packages/wrong_library.py": "def fail(): raise RuntimeError",
            },
        )
        self.patch(sys, "path", [*sys.path, str(folder), str(folder / "site-packages")])
        for name, kind, place in [
            ("wrong_nested:A", "KeyError", "wrong_key.py, line 3: 'NO_SUCH_URL'"),
            ("wrong_syntax:A", "SyntaxError", "wrong_syntax.py, line 2"),
            ("wrong_import.A", "ModuleNotFoundError", "wrong_import.py, line 1"),
            ("wrong_call:A", "RuntimeError", "wrong_call.py, line 2"),
        ]:
            for argument in f"--route=/a={name}", f"--site={name}":
                error = self.assertRaises(ValueError, tap.buildService, parsed(argument), Clock())
                self.assertIn(f"{kind} at {folder / place}", str(error))


class Processors(SynchronousTestCase):
    skip = LINUX_ONLY

    def setUp(self):
        self.patch(os, "sched_getaffinity", lambda pid: set(range(8)))

    def count(self, membership, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        return usableProcessors(folderWith(self, {"proc/self/cgroup": membership, **files}))

    def test_version2(self):
        """The lowest quota on the way to the top counts, unless the affinity is lower still."""
        for own, parent, expected in [
            ("max", "max", 8),
            (250000, "max", 3),
            (400000, 10000, 1),
            (1600000, "max", 8),
        ]:
            files = {"a/b/cpu.max": f"{own} 100000\n", "a/cpu.max": f"{parent} 100000\n"}
            self.assertEqual(self.count("0::/a/b\n", files), expected)

    def test_version1(self):
        for quota, expected in (-1, 8), (100000, 2):
            files = {"cpu/cpu.cfs_quota_us": f"{quota}\n", "cpu/cpu.cfs_period_us": "50000\n"}
            self.assertEqual(self.count("5:cpuset:/\n4:cpu,cpuacct:/docker/1\n", files), expected)

    def test_noCgroups(self):
        self.assertEqual(usableProcessors(Path(self.mktemp())), 8)

    def test_option(self):
        for processors, expected in (3, 3), (200, 64):
            self.patch(tap, "usableProcessors", lambda count=processors: count)
            self.assertEqual(tap._workerCount("auto"), expected)


class Formatting(SynchronousTestCase):
    def test_awkwardFields(self):
        """No field breaks the line, or takes the place of one of its own keys."""
        events, circle = [], []
        circle.append(circle)
        fields = {"text": "a\n\u2028\udc80", "nan": float("nan"), "circle": circle, "time": 1}
        Logger("n", observer=events.append).failure("{text}", Failure(KeyError("k")), **fields)
        text = formatAsJSON({**events[0], "log_time": 1.5})
        self.assertEqual(len(text.encode("ascii").splitlines()), 1)
        line = json.loads(text, parse_constant=self.fail)
        self.assertIn("KeyError: 'k'", line.pop("traceback"))
        own = {"time": "1970-01-01T00:00:01.500+00:00", "level": "critical", "namespace": "n"}
        rest = {"text": fields["text"], "nan": "nan", "circle": "[[...]]"}
        self.assertEqual(line, {**own, "message": fields["text"], **rest})


APPLICATION = """
import logging
from twisted.logger import Logger
from twisted_webtransport import EchoSession

logging.basicConfig()
print("loading")

class Noisy(EchoSession):
    def sessionDraining(self):
        logging.warning("from logging")
        try:
            1 / 0
        except ZeroDivisionError:
            Logger().failure("while draining")
"""


class Running(LiveCase):
    async def interrupt(self, first, *options):
        """Every line is JSON. SIGTERM leaves a drain alone, and Ctrl-C ends it."""
        self.addCleanup(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        # A server would inherit SIG_IGN from tests that run in the background.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        folder = folderWith(self, {"noisy.py": APPLICATION})
        options = ("--log-json", "--route", "/=noisy:Noisy", "--drain-timeout", 600, *options)
        server = await self.twistd(*options, before=["--pidfile=pid"], cwd=folder)
        session = await self.connect(server.url)
        server.signal(first)
        await server.prints("while draining")
        server.signal("TERM")
        stream = await session.openBidirectionalStream()
        stream.write(b"still")
        self.assertEqual(await stream.readExactly(5), b"still")
        self.assertTrue((folder / "pid").exists())
        server.signal("INT")
        self.assertEqual((await server.ended()).status, -signal.SIGINT)
        await session.whenClosed().addErrback(lambda _: None)
        self.assertFalse((folder / "pid").exists())
        lines = [json.loads(each) for each in server.text.splitlines()]
        messages = {each["message"] for each in lines}
        self.assertLessEqual({"loading", "WARNING:root:from logging"}, messages)
        [failure] = [each for each in lines if "traceback" in each]
        self.assertRegex(failure["traceback"], r"(?s)noisy\.py.*ZeroDivisionError: division by")
        return failure

    async def test_oneProcess(self):
        await self.interrupt("INT")

    async def test_workers(self):
        self.assertIn("worker", await self.interrupt("TERM", "--workers", 1))

    async def test_olderSupervisor(self):
        """A plan with no version gets a report that asks for a restart, on descriptor 4."""
        command = ["sh", "-c", '"$0" -m twisted_webtransport._cli.workers 4>&1', sys.executable]
        worker = await self.execute(*command, stdin=b'{"number": 0}')
        name, arguments = json.loads(worker.out)
        self.assertEqual((name, worker.status), ("failed", 1))
        self.assertIn("restart the server", arguments["why"])

    test_workers.skip = test_olderSupervisor.skip = LINUX_ONLY
