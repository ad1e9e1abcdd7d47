"""
Whether a session is open, and work that ends with it.
"""

from twisted.internet.defer import CancelledError, Deferred, gatherResults, inlineCallbacks
from twisted.internet.task import deferLater

from twisted_webtransport import WebTransportSession, error

from ..support.case import Case
from ..support.harness import BIG, Harness


class IsOpen(Case, Harness):
    def test_life(self):
        """It is true from the start until close is called, or the session ends."""
        self.assertIs(WebTransportSession().isOpen, False)
        client, server = self.start()
        self.streams(client, server)[0].write(BIG)
        self.assertEqual((client.isOpen, server.isOpen), (True, True))
        client.close()
        self.net.advance(1)
        self.assertEqual((client.isOpen, server.isOpen), (False, True))
        self.pair.cut()
        self.assertIs(server.isOpen, False)

    def test_subclassHasTheNames(self):
        """A subclass's own isOpen and startTask stay its own."""

        class Own(WebTransportSession):
            def __init__(self):
                self.isOpen = self.startTask = "mine"

        client, server = self.start(Own)
        self.wait(client.close())
        self.assertEqual((server.isOpen, server.startTask), ("mine", "mine"))


class Tasks(Case, Harness):
    def setUp(self):
        super().setUp()
        self.client, self.server = self.start()
        self.seen = []

    async def tick(self, each=lambda: None):
        try:
            while True:
                self.seen.append("tick")
                each()
                await deferLater(self.net.clock, 1)
        except CancelledError:
            self.seen.append("cancelled")
            raise

    def test_cancelledAtTheEnd(self):
        """Each form of work is cancelled, in silence, and its Deferred then fires."""
        outer = self

        class Awaitable:
            def __await__(self):
                return outer.tick().__await__()

        gathered = gatherResults([Deferred.fromCoroutine(self.tick())], consumeErrors=True)
        forms = (self.tick, self.tick(), Deferred.fromCoroutine(self.tick()), Awaitable(), gathered)
        tasks = [self.server.startTask(each) for each in forms]
        self.net.advance(1.5)
        self.assertNoResult(tasks[0])
        self.client.close()
        self.net.advance(5)
        self.assertEqual(self.seen, ["tick"] * 10 + ["cancelled"] * 5)
        self.assertEqual([self.successResultOf(each) for each in tasks], [None] * 5)

    def test_endsItsOwnSession(self):
        """A task that ends the session, on its first step or a later one, is cancelled too."""
        for steps in (1, 2):
            self.seen, (_, server) = [], self.start()
            server.startTask(self.tick(lambda s=server, n=steps: len(self.seen) == n and s.abort()))
            self.net.advance(5)
            self.assertEqual(self.seen, ["tick"] * steps + ["cancelled"])

    def test_cancelOne(self):
        """Cancelling a task's Deferred stops that task, and the session goes on."""
        task = self.server.startTask(self.tick)
        task.cancel()
        self.net.advance(5)
        self.assertEqual((self.seen, self.server.isOpen), (["tick", "cancelled"], True))
        self.assertIsNone(self.successResultOf(task))

    def test_afterTheEnd(self):
        """Nothing starts after the end, and what has started already is cancelled."""
        self.pair.cut()
        self.successResultOf(self.server.startTask(self.tick))
        self.successResultOf(self.server.startTask(self.tick()))
        self.wait(self.server.startTask(Deferred.fromCoroutine(self.tick())))
        self.assertEqual(self.seen, ["tick", "cancelled"])

    def test_failure(self):
        """A task's failure is logged, and aborts the session."""

        @inlineCallbacks
        def later():
            yield deferLater(self.net.clock, 0.5)
            raise ZeroDivisionError

        for work in (lambda: 1 / 0, later):
            _, server = self.start()
            self.wait(server.startTask(work))
            self.assertIn("a task", str(self.fails(error.SessionAborted, server.whenClosed())))
            self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

    def test_failureInCleanUp(self):
        """A bug in what a task does once cancelled is logged."""
        self.server.startTask(Deferred().addErrback(lambda _: 1 / 0))
        self.pair.cut()
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

    def test_notWork(self):
        """What can be neither awaited nor called is refused at the call."""
        self.assertIn("a coroutine", str(self.assertRaises(TypeError, self.server.startTask, None)))

    def test_hooksGoOn(self):
        """A hook is not cancelled by the end."""
        outer = self

        class Ticking(WebTransportSession):
            def sessionStarted(self):
                return outer.tick()

        self.start(Ticking)
        self.pair.cut()
        self.net.advance(2.5)
        self.assertEqual(self.seen, ["tick"] * 3)
