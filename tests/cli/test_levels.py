"""
The levels of Python's logging, under --log-json.
"""

import logging
from io import StringIO

from twisted.logger import capturedLogs, formatEvent
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._cli.operations.jsonlog import outputLogged
from twisted_webtransport._cli.operations.levels import keepLoggingLevels


class Levels(SynchronousTestCase):
    def test_eachRecordOnce(self):
        """A record keeps its level with a handler or none, and other streams are left alone."""
        self.patch(logging.lastResort, "filters", [])
        self.patch(logging.root, "handlers", [])
        logger, file = logging.getLogger("shop"), StringIO()
        self.patch(logger, "handlers", [])
        logger.setLevel(logging.INFO)
        with capturedLogs() as events, outputLogged():
            keepLoggingLevels()
            logger.warning("{bare}")
            logger.addHandler(logging.StreamHandler())
            logger.addHandler(logging.StreamHandler(file))
            keepLoggingLevels()
            logger.info("configured")
        self.assertEqual(
            [(each["log_namespace"], each["log_level"].name, formatEvent(each)) for each in events],
            [("shop", "warn", "{bare}"), ("shop", "info", "configured")],
        )
        self.assertEqual(file.getvalue(), "configured\n")
