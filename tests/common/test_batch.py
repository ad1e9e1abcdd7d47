"""
Calls that share a timer.
"""

from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._common.batch import SLICE_CALLS, SLICE_SECONDS, batchOf


class Batches(SynchronousTestCase):
    def setUp(self):
        self.clock, self.calls = Clock(), []
        self.batch = batchOf(self.clock)

    def first(self):
        self.calls.append(1)

    def second(self):
        self.calls.append(2)

    def test_oneTimer(self):
        """All users of a clock share a timer, and each is called once, in order."""
        for each in (self.first, self.second, self.first):
            batchOf(self.clock).add(each)
        self.assertEqual((len(self.clock.getDelayedCalls()), self.calls), (1, []))
        self.clock.advance(0)
        self.assertEqual(self.calls, [1, 2])

    def test_discard(self):
        """The timer goes with the last call, and comes back with the next."""
        self.batch.add(self.first)
        self.batch.add(self.second)
        self.batch.discard(self.first)
        self.assertEqual(len(self.clock.getDelayedCalls()), 1)
        self.batch.discard(self.second)
        self.assertEqual(self.clock.getDelayedCalls(), [])
        self.batch.add(self.second)
        self.clock.advance(0)
        self.assertEqual(self.calls, [2])

    def test_addedMeanwhile(self):
        """A call that is added during a run waits behind what the reactor already has."""
        self.batch.add(lambda: self.batch.add(self.second))
        self.clock.callLater(0, self.first)
        self.clock.advance(0)
        self.assertEqual(self.calls, [1, 2])

    def test_failure(self):
        """One call's failure is logged, and costs the others nothing."""
        self.batch.add(lambda: 1 / 0)
        self.batch.add(self.first)
        self.clock.advance(0)
        self.assertEqual((self.calls, len(self.flushLoggedErrors(ZeroDivisionError))), ([1], 1))

    def test_runAfter(self):
        """What the work adds runs as it ends, even by an exception, and leaves no timer."""
        self.batch.add(self.first)
        work = lambda: (self.batch.add(self.second), self.calls.append(0), 1 / 0)  # noqa: E731
        self.assertRaises(ZeroDivisionError, self.batch.runAfter, work)
        self.assertEqual((self.calls, self.clock.getDelayedCalls()), ([0, 1, 2], []))

    def test_slices(self):
        """A turn runs one slice, and the rest follow in order."""
        for number in range(SLICE_CALLS + 5):
            self.batch.add(lambda number=number: self.calls.append(number))
        self.batch.runAfter(lambda: None)
        self.assertEqual(len(self.calls), SLICE_CALLS)
        self.clock.advance(0)
        self.assertEqual(self.calls, list(range(SLICE_CALLS + 5)))

    def test_costlyCalls(self):
        """A slice ends early once its time is used."""
        self.batch.add(lambda: setattr(self.clock, "rightNow", 2 * SLICE_SECONDS))
        self.batch.add(self.first)
        self.batch.runAfter(lambda: None)
        self.assertEqual(self.calls, [])
        self.clock.advance(0)
        self.assertEqual(self.calls, [1])
