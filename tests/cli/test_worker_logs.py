"""
Log events, from a worker to its supervisor.
"""

import json
import os
from pathlib import Path

from twisted.internet.testing import StringTransport
from twisted.logger import Logger, capturedLogs, eventAsJSON, eventAsText, formatEvent
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._cli.workers import logs


class Forwarding(SynchronousTestCase):
    def setUp(self):
        self.path = Path(self.mktemp())
        file = self.path.open("wb")
        self.addCleanup(file.close)
        self.log = Logger("app", observer=logs.LogSender(file.fileno()))

    def received(self):
        receiver = logs.LogReceiver(42)
        receiver.makeConnection(StringTransport())
        with capturedLogs() as events:
            receiver.dataReceived(self.path.read_bytes())
        return events

    def test_fields(self):
        fields = {"user": {"id": 7, "roles": ["a", None]}, "peer": {"__class_uuid__": "{x}"}}
        self.log.warn("{user[id]} at {rate:.1f} {text}", rate=0.25, text="{x}\n", **fields)
        [event] = self.received()
        self.assertEqual({name: event[name] for name in fields}, fields)
        self.assertEqual(formatEvent(event), "[42] 7 at 0.2 {x}\n")
        self.assertEqual((event["log_namespace"], event["log_level"].name), ("app", "warn"))

    def test_failure(self):
        try:
            raise KeyError("no such room")
        except KeyError:
            self.log.failure("oops")
        [event] = self.received()
        self.assertEqual(len(self.flushLoggedErrors()), 1)
        self.assertEqual(event["log_failure"].type.__name__, "KeyError")
        self.assertRegex(eventAsText(event), r"(?s)oops.*in test_failure.*KeyError: 'no such room'")
        self.assertEqual(json.loads(eventAsJSON(event))["log_failure"]["value"], "'no such room'")

    def test_limits(self):
        # Trial's own workers cannot pass on a log line of the real limit's size.
        self.patch(logs, "MOST_CHARACTERS", 5000)
        loop = []
        loop.append(loop)
        self.log.info("{big}", big="x" * (logs.MOST_CHARACTERS + 1), loop=loop, small=1)
        [event] = self.received()
        self.assertEqual((event["small"], {"big", "loop"} & set(event)), (1, set()))
        self.assertEqual(
            event["workerText"][logs.MOST_CHARACTERS :],
            " (cut short) (2 of this event's fields could not be sent)",
        )

    def test_loggingDuringWrite(self):
        """As a signal handler may, between two parts of a long line."""
        write, interruptions = os.write, ["inner"]

        def writeSome(descriptor, data):
            written = write(descriptor, data[:20])
            if interruptions:
                self.log.info(interruptions.pop())
            return written

        self.patch(os, "write", writeSome)
        self.log.info("outer")
        self.assertEqual([each["workerText"] for each in self.received()], ["outer", "inner"])

    def test_mixedLines(self):
        self.log.info("after")
        self.path.write_bytes(b'["log", {"lev\n' + self.path.read_bytes())
        lost, after = self.received()
        self.assertEqual((lost["kind"], after["workerText"]), ("log-lost", "after"))
