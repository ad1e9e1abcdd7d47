"""
Mistakes with asyncio, threads and generators name their remedy.
"""

import asyncio
import warnings
from concurrent.futures import ThreadPoolExecutor

from twisted.internet import reactor
from twisted.internet.defer import Deferred, inlineCallbacks
from twisted.internet.protocol import Protocol
from twisted.internet.threads import blockingCallFromThread, deferToThread
from twisted.python import threadable

from twisted_webtransport import (
    EchoSession,
    ReconnectingSessionService,
    SessionFactory,
    WebTransportClient,
    WebTransportSession,
    error,
)

from ..support.case import Case
from ..support.harness import BIG, Harness
from ..support.processes import LiveCase


def inLoop(coroutine):
    loop = asyncio.new_event_loop()
    try:
        return loop.run_until_complete(coroutine)
    finally:
        loop.close()


class InATask(Case, Harness):
    def test_awaitingOurs(self):
        """Each kind of Deferred that is still waiting tells a Task on a stray loop the remedy."""
        session, server = self.start()
        near, far = self.streams(session, server)
        client = self.net.client()
        self.wait(client.connect("https://localhost/"))
        service = ReconnectingSessionService(self.net.client(), "https://localhost/")
        service.startService()
        waiting = [
            near.read(),
            near.write(BIG),
            far.runProtocol(Protocol()),
            [session.openUnidirectionalStream() for _ in range(99)][-1],
            session.receiveDatagram(),
            session.whenClosed(),
            session.startTask(Deferred()),
            server.close(),
            client.close(),
            self.net.client().connect("https://localhost/"),
            service.whenConnected(),
        ]

        async def wait(deferred):
            await deferred

        for each in waiting:
            refusal = self.assertRaises(RuntimeError, inLoop, wait(each))
            self.assertIn("--reactor=asyncio", str(refusal))
            each.addErrback(lambda _: None)

    def test_whatWorkedStillDoes(self):
        """A Task may await a result that is there, and may start a coroutine of Twisted's."""
        near, far = self.streams(*self.start())

        async def read():
            return await far.read()

        async def task():
            reading = Deferred.fromCoroutine(read())
            await near.write(b"x")
            return self.wait(reading)

        self.assertEqual(inLoop(task()), b"x")

    def test_startTaskCancelsAFuture(self):
        """An asyncio Task given to startTask is cancelled at the end, in silence."""

        async def main():
            _, server = self.start()
            task = asyncio.ensure_future(asyncio.Event().wait())
            server.startTask(task)
            self.pair.cut()
            await asyncio.wait([task], timeout=5)
            return task.cancelled()

        self.assertTrue(inLoop(main()))


class InAHook(Case, Harness):
    def failure(self, kind, hook):
        client, _ = self.start(type("Session", (WebTransportSession,), {"datagramReceived": hook}))
        client.sendDatagram(b"")
        self.fails(error.SessionAborted, client.whenClosed())
        (logged,) = self.flushLoggedErrors(kind)
        return logged.getErrorMessage()

    def test_awaitingAsyncio(self):
        """With a loop or without, the logged error names useAsyncio."""

        async def sleeps(session, data):
            await asyncio.sleep(1)

        async def waits(session, data):
            await asyncio.wait_for(asyncio.Future(), 1)

        async def withALoop():
            # From a plain callback, as on the asyncio reactor.
            loop, said = asyncio.get_running_loop(), []
            for hook in (sleeps, waits):
                loop.call_soon(lambda h=hook: said.append(self.failure(RuntimeError, h)))
            await asyncio.sleep(0)
            return said

        messages = [self.failure(RuntimeError, sleeps), *inLoop(withALoop())]
        self.assertEqual(["useAsyncio" in each for each in messages], [True] * 3)

    def test_awaitingAsyncioInAFactory(self):
        class Sleeps(SessionFactory):
            async def buildSession(self, request):
                await asyncio.sleep(1)

        self.assertRaises(error.SessionRefused, self.serve(Sleeps).connect)
        (logged,) = self.flushLoggedErrors(RuntimeError)
        self.assertIn("useAsyncio", logged.getErrorMessage())

    def test_otherErrorsAreUnchanged(self):
        """A RuntimeError that is not asyncio's gets no advice."""

        def hook(session, data):
            raise RuntimeError("mine")

        self.assertEqual(self.failure(RuntimeError, hook), "mine")

    def test_generators(self):
        """A generator of either kind is named, with its remedy, and works once decorated."""

        def bare(session, data):
            yield session.sendDatagram(b"ran")

        async def asynchronous(session, data):
            yield

        self.assertRegex(self.failure(TypeError, bare), "bare is a generator.*@inlineCallbacks")
        self.assertRegex(self.failure(TypeError, asynchronous), "asynchronous is .* write await")
        hooks = {"datagramReceived": inlineCallbacks(bare)}
        client, _ = self.start(type("Session", (WebTransportSession,), hooks))
        client.sendDatagram(b"")
        self.assertEqual(self.wait(client.receiveDatagram()), b"ran")


class LoopbackInAThread(Case, Harness):
    def test_noWarning(self):
        """A fake network may be driven from any thread, though a reactor runs in another."""
        self.patch(threadable, "ioThread", threadable.getThreadID())
        client, _ = self.start(EchoSession)
        with ThreadPoolExecutor(1) as pool, warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            self.assertEqual(pool.submit(self.echoed, client, b"x").result(), b"x")


class Threads(LiveCase):
    async def test_warned(self):
        """A call from a thread warns at its own line, and one passed to the reactor does not."""
        url = self.listen(EchoSession)
        client = WebTransportClient(reactor, verify=False)
        self.addCleanup(client.close)
        session = await client.connect(url)
        stream = await session.openBidirectionalStream()
        calls = [
            lambda: session.sendDatagram(b""),
            lambda: stream.write(b"x"),
            lambda: stream.read(),
            lambda: session.openUnidirectionalStream(),
            lambda: session.close(),
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*callFromThread", RuntimeWarning, __name__)
            for call in [*calls, lambda: client.connect(url)]:
                await self.assertFailure(deferToThread(call), RuntimeWarning)
            self.assertTrue(await deferToThread(lambda: session.isOpen and session.request.path))
            for call in calls:
                await deferToThread(blockingCallFromThread, reactor, call)
