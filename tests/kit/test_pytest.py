"""
The testing kit under real pytest.
"""

import re
import sys
from pathlib import Path

from ..support.processes import LiveCase

TESTS = """
import pytest
from twisted.trial.unittest import SynchronousTestCase, TestCase
from twisted_webtransport import SessionFactory, WebTransportSession, error
from twisted_webtransport.testing import Loopback

class Broken(WebTransportSession):
    def datagramReceived(self, data):
        1 / 0

class BrokenEnd(WebTransportSession):
    def sessionEnded(self, reason):
        1 / 0

class BrokenFactory(SessionFactory):
    def buildSession(self, request):
        1 / 0

def provoke(session=Broken):
    net = Loopback(session)
    net.connect().client.sendDatagram(b"")
    net.flush()

def test_hook():
    provoke()

def test_task():
    net = Loopback()
    net.connect().client.startTask(lambda: 1 / 0)
    net.advance(1)

def test_factory():
    with pytest.raises(error.SessionRefused):
        Loopback(BrokenFactory).connect()

def test_expected():
    with pytest.raises(AssertionError, match="datagramReceived failed") as caught:
        provoke()
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    provoke(WebTransportSession)

def test_leavesAFailureBehind():
    Loopback(BrokenEnd).connect().server.abort()

def test_notBlamedForAnother():
    provoke(WebTransportSession)

class Flushing:
    def test_flushed(self):
        provoke()
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

class Synchronous(Flushing, SynchronousTestCase):
    pass

class Asynchronous(Flushing, TestCase):
    pass
"""


class Pytest(LiveCase):
    async def test_hookFailures(self):
        """A hook's failure fails a plain test, and a trial case can still flush it."""
        folder = Path(self.mktemp()).absolute()
        folder.mkdir()
        (folder / "test_app.py").write_text(TESTS)
        (folder / "pytest.ini").write_text("[pytest]\n")
        env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "COLUMNS": "200"}
        done = await self.execute(sys.executable, "-m", "pytest", cwd=folder, env=env)
        failed = re.findall(r"(?m)^FAILED test_app.py::(\w+) .*ZeroDivisionError", done.text)
        self.assertEqual(failed, ["test_hook", "test_task", "test_factory"], done.text)
        self.assertIn("3 failed, 5 passed", done.text)
