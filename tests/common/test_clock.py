"""
A step of the wall clock, either way, ends and freezes nothing.
"""

import gc
import subprocess
import sys
import time
import weakref

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.error import AlreadyCalled, AlreadyCancelled
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.internet.task import Clock, deferLater
from twisted.trial.unittest import TestCase
from zope.interface.verify import verifyObject

from twisted_webtransport import (
    EchoSession,
    Limits,
    WebTransportClient,
    WebTransportServerFactory,
    WebTransportService,
)
from twisted_webtransport._common.clock import steadyClock

from ..support.raw import CERTIFICATE


class Stepping(TestCase):
    def setUp(self):
        self.clock = steadyClock(reactor)
        self.offset = 0
        self.patch(reactor, "seconds", lambda: time.time() + self.offset)

    def step(self, seconds):
        """Trial's own timeout moves with the step. Call this once the test has begun to wait."""
        self.offset += seconds
        for call in reactor.getDelayedCalls():
            if "timeout" in repr(call).lower():
                call.delay(max(seconds, 0))
                reactor.callFromThread(call.reset, 10)

    def pause(self, seconds=0):
        return deferLater(self.clock, seconds)


class Timers(Stepping):
    def test_fakeClock(self):
        """A fake clock is used as it is, and a reactor has one steady clock."""
        fake = Clock()
        self.assertIs(steadyClock(fake), fake)
        self.assertIs(steadyClock(reactor), self.clock)
        self.assertIs(steadyClock(self.clock), self.clock)

    async def test_interface(self):
        """Timers take arguments, and can be moved and cancelled, as the reactor's can."""
        clock, fired = self.clock, Deferred()
        timer = clock.callLater(100, fired.callback, result="fired")
        cancelled = clock.callLater(0, self.fail)
        verifyObject(IReactorTime, clock)
        verifyObject(IDelayedCall, timer)
        cancelled.cancel()
        self.assertRaises(AlreadyCancelled, cancelled.cancel)
        due = timer.getTime()
        timer.delay(5)
        self.assertEqual(timer.getTime(), due + 5)
        self.assertIn(timer, clock.getDelayedCalls())
        timer.reset(0)
        self.assertEqual(await fired, "fired")
        self.assertEqual((timer.active(), cancelled.active()), (False, False))
        self.assertRaises(AlreadyCalled, timer.reset, 1)

    async def test_keepsNothing(self):
        """A timer that has fired lets go of its arguments, with no garbage collection."""
        gc.disable()
        self.addCleanup(gc.enable)
        argument = Clock()
        gone, timer = weakref.ref(argument), self.clock.callLater(0, id, argument)
        del argument
        await self.pause(0.001)
        self.assertEqual((timer.active(), gone()), (False, None))

    async def test_forward(self):
        """A step forward moves neither the time nor a timer."""
        await self.pause()
        before, timer = self.clock.seconds(), self.clock.callLater(100, self.fail)
        self.step(3600)
        await self.pause(0.001)
        self.assertLess(self.clock.seconds() - before, 100)
        timer.cancel()

    async def test_back(self):
        """Timers that were set before a step back fire in order, with no I/O to wake them."""
        await self.pause()
        for _ in range(2):
            order = []
            waits = [
                self.pause(x).addCallback(lambda _, x=x, o=order: o.append(x)) for x in (0.02, 0)
            ]
            self.step(-3600)
            await waits[0]
            self.assertEqual(order, [0, 0.02])


ON_ASYNCIO = """
import time
from twisted.internet import asyncioreactor
asyncioreactor.install()
from twisted.internet import reactor
from twisted_webtransport._common.clock import steadyClock

def step():
    reactor.seconds = lambda: time.time() - 3600
    clock.callLater(3000, print, "early")
    clock.callLater(0.01, reactor.stop)

clock = steadyClock(reactor)
clock.callLater(0, step)
reactor.run()
"""


class OtherReactors(TestCase):
    def test_asyncio(self):
        """A step back among timers does not make the asyncio reactor spin on those set next."""
        done = subprocess.run([sys.executable, "-c", ON_ASYNCIO], capture_output=True, timeout=20)
        self.assertEqual((done.returncode, done.stdout, done.stderr), (0, b"", b""))


class Sessions(Stepping):
    async def test_bothVersions(self):
        """Sessions on both versions of HTTP go on after each step, and the server stops."""
        limits = Limits(drainTimeout=0)
        factory = WebTransportServerFactory(EchoSession, limits=limits)
        server = WebTransportService(factory, "tcp:0:interface=127.0.0.1", CERTIFICATE, http3=True)
        server.startService()
        self.addCleanup(server.stopService)
        url, sessions = f"https://127.0.0.1:{server.addresses[0].port}/", []
        for http3 in ("off", "only"):
            client = WebTransportClient(reactor, verify=False, http3=http3)
            self.addCleanup(client.close)
            sessions.append(await client.connect(url))
        for seconds in (3600, -7200):
            streams = [await each.openBidirectionalStream() for each in sessions]
            for stream in streams:
                stream.write(bytes(100_000))
                stream.finish()
            self.step(seconds)
            for stream in streams:
                self.assertEqual(await stream.readAll(100_000), bytes(100_000))
        for each in sessions:
            self.assertTrue(0 <= each.statistics().duration < 3600)
