"""
Tasks await our Deferreds, and hooks run as Tasks. The kit's loop runs them on the fake clock.
"""

import asyncio
import gc
import sys
import warnings

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.trial.unittest import SkipTest

from twisted_webtransport import (
    SessionFactory,
    SessionGroup,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    error,
)
from twisted_webtransport._common.eventloop.fake import FakeTimeLoop

from ..support.case import Case
from ..support.harness import BIG, WINDOW, Harness


class Asyncio(WebTransportSession):
    useAsyncio = True


def withHooks(**hooks):
    return type("Session", (Asyncio,), hooks)


class InTasks(Case, Harness):
    def begin(self, awaitable):
        """Start a Task that awaits it, and let that get as far as it can."""
        task = asyncio.ensure_future(awaitable, loop=FakeTimeLoop.of(self.net.clock))
        self.net.flush()
        return task

    def cancelledTooLate(self, deferred, provoke):
        """Cancel a Task after its Deferred has fired, and before it has woken."""
        task = self.begin(deferred)
        deferred.addCallback(lambda result: task.cancel() and result)
        provoke()
        self.net.flush()
        self.assertTrue(task.cancelled())


class Awaiting(InTasks):
    def test_resultsAndErrors(self):
        client, server = self.start()
        near, far = self.streams(client, server)
        reading, closed = self.begin(far.read()), self.begin(server.whenClosed())
        near.write(b"x")
        self.net.flush()
        self.assertEqual(reading.result(), b"x")
        self.pair.cut()
        self.assertIsInstance(closed.exception(), error.SessionAborted)

    def test_wrappers(self):
        """Code that converts at the border, in either direction, still works."""
        near, far = self.streams(*self.start())
        future = far.read().asFuture(FakeTimeLoop.of(self.net.clock))
        near.write(b"x")
        self.assertEqual(self.wait(Deferred.fromFuture(future)), b"x")

    def test_group(self):
        """A sender waits for a member that is behind."""
        _, server = self.start()
        group = SessionGroup(reactor=self.net.clock)

        async def send():
            await group.add(server)
            while True:
                await group.sendMessage(BIG[:WINDOW])

        sending = self.begin(send())
        self.assertFalse(sending.done())
        sending.cancel()
        self.net.flush()
        self.assertTrue(sending.cancelled())

    def test_service(self):
        """Its stop is made of a DeferredList, which is not ours."""
        client, _ = self.start()
        service = WebTransportService(self.net.factory, [], self.net._certificate)
        stopping = self.begin(service.stopService())
        self.assertFalse(stopping.done())
        client.close()
        self.net.advance(60)
        self.assertIsNone(stopping.result())

    def test_timeout(self):
        """A read that times out is withdrawn in silence, and keeps none of what had come."""
        near, far = self.streams(*self.start())
        near.write(b"a")
        task = self.begin(asyncio.wait_for(far.readExactly(2), 5))
        self.net.advance(5)
        self.assertIsInstance(task.exception(), asyncio.TimeoutError)
        del task
        gc.collect(0)
        self.assertEqual(self.wait(far.read()), b"a")

    def test_cancelledAtEachTurn(self):
        """However soon the cancel follows the await, the next read gets the data."""
        near, far = self.streams(*self.start())

        async def read():
            return await far.read()

        async def cancelAfter(turns):
            task = asyncio.ensure_future(read())
            for _ in range(turns):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])

        for turns in range(4):
            self.begin(cancelAfter(turns)).result()
            near.write(b"%d" % turns)
            self.assertEqual(self.wait(far.read()), b"%d" % turns)

    def test_readTakenBack(self):
        """Each kind of read returns its bytes in order, and they earn credit only once."""
        for read in (lambda s: s.read(), lambda s: s.read(2), lambda s: s.readExactly(2)):
            near, far = self.streams(*self.start())
            self.cancelledTooLate(read(far), lambda near=near: near.write(BIG[:WINDOW]))
            near.write(BIG[WINDOW:])
            near.finish()
            self.assertEqual(self.wait(far.readAll(len(BIG))), BIG)
            self.assertEqual(far._reader._credited, 0)

    def test_lastReadTakenBack(self):
        near, far = self.streams(*self.start())
        near.write(b"all")
        self.cancelledTooLate(far.readAll(9), near.finish)
        self.assertEqual([self.wait(far.read()) for _ in range(2)], [b"all", b""])

    def test_datagramTakenBack(self):
        client, server = self.start()
        sent = [b"1", b"2", b"3"]
        self.cancelledTooLate(server.receiveDatagram(), lambda: [*map(client.sendDatagram, sent)])
        self.assertEqual([self.wait(server.receiveDatagram()) for _ in sent], sent)

    def test_acceptTakenBack(self):
        client, server = self.start()

        def send():
            self.wait(client.openUnidirectionalStream()).write(b"x")

        self.cancelledTooLate(server.acceptUnidirectionalStream(), send)
        self.assertEqual(self.wait(self.wait(server.acceptUnidirectionalStream()).read()), b"x")

    def test_connectUndone(self):
        """A session that nobody will be given is closed."""
        self.serve(WebTransportSession, latency=0.1)
        connecting = self.net.client().connect("https://localhost/")
        self.cancelledTooLate(connecting, lambda: self.net.advance(5))
        self.assertEqual(self.net.factory.openSessions, [])


class Hooks(InTasks):
    def test_echo(self):
        async def echo(session, stream):
            async for chunk in stream:
                await asyncio.sleep(0.001)
                await stream.write(await asyncio.to_thread(bytes, chunk))
            stream.finish()

        client, _ = self.start(withHooks(bidirectionalStreamReceived=echo))
        self.assertEqual(self.echoed(client, BIG), BIG)

    def test_order(self):
        """A plain hook is in a Task too, and does not overtake a coroutine."""
        calls = []

        async def started(session):
            calls.append("started")

        def draining(session):
            calls.append(asyncio.current_task() and "draining")

        class Drains(withHooks(sessionStarted=started, sessionDraining=draining)):
            def _bindDriver(self, driver):
                super()._bindDriver(driver)
                driver.flow.clock.callLater(0, driver.draining)

        self.start(Drains)
        self.assertEqual(calls, ["started", "draining"])

    def test_ordinaryFailures(self):
        """A timeout, a cancel, or a TaskGroup's stream error costs only the stream."""

        async def timesOut(session, stream):
            await asyncio.wait_for(stream.read(), 0.1)

        async def cancelled(session, stream):
            raise asyncio.CancelledError

        async def fails():
            raise error.StreamReset(0)

        async def group(session, stream):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(fails())

        for hook in [timesOut, cancelled] + [group] * (sys.version_info >= (3, 11)):
            client, _ = self.start(withHooks(bidirectionalStreamReceived=hook))
            self.fails(error.StreamReset, self.wait(client.openBidirectionalStream()).read())
            self.assertTrue(client.isOpen)

    def test_foreignDeferred(self):
        async def hook(session, data):
            await Deferred()

        client, _ = self.start(withHooks(datagramReceived=hook))
        client.sendDatagram(b"")
        self.fails(error.SessionAborted, client.whenClosed())
        (logged,) = self.flushLoggedErrors(RuntimeError)
        self.assertIn("asFuture", logged.getErrorMessage())

    def test_startTask(self):
        """Work is cancelled at the end, and one that never began gives no warning."""
        _, server = self.start(Asyncio)
        seen = []

        async def work():
            try:
                await asyncio.sleep(99)
            except asyncio.CancelledError:
                seen.append("cancelled")
                raise

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            server.startTask(work()).cancel()
            handle = server.startTask(work())
            self.net.flush()
            self.pair.cut()
            gc.collect(0)
        self.assertEqual((seen, handle.called, caught), (["cancelled"], True, []))

    def test_factory(self):
        """It accepts, refuses, and is cancelled when it is too slow."""
        cancelled = []

        class Decides(SessionFactory):
            useAsyncio = True

            async def buildSession(self, request):
                try:
                    await asyncio.sleep(999 if request.path == "/slow" else 1)
                except asyncio.CancelledError:
                    cancelled.append(request.path)
                    raise
                if request.path == "/no":
                    raise error.SessionRefused(403)
                return WebTransportSession()

        self.serve(Decides)
        self.assertTrue(self.net.connect().server.isOpen)
        refusal = self.assertRaises(error.SessionRefused, self.net.connect, "/no")
        self.assertEqual(refusal.status, 403)
        self.assertRaises(error.WebTransportError, self.net.connect, "/slow")
        self.net.advance(1)
        self.assertEqual(cancelled, ["/slow"])

    def test_wrongReactor(self):
        if "asyncio" in type(reactor).__module__:
            raise SkipTest("this is the right reactor")
        for sessions in (Asyncio, {"/": Asyncio}):
            refusal = self.assertRaises(ValueError, WebTransportServerFactory, sessions)
            self.assertRegex(str(refusal), "Asyncio.useAsyncio needs .*--reactor=asyncio")
