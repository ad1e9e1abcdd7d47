"""
The command makes full collections only when memory grows. The library leaves the collector alone.
"""

import ast
import gc
import weakref
from pathlib import Path

from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

import twisted_webtransport
from twisted_webtransport._cli import collector


class Cycle:
    def __init__(self):
        self.itself = self


class Policy(SynchronousTestCase):
    def setUp(self):
        self.addCleanup(gc.set_threshold, *gc.get_threshold())
        self.clock, self.sessions, self.blocks = Clock(), [], 1000
        self.patch(collector, "_allocatedBlocks", lambda: self.blocks)
        self.service = collector.FullCollections(self.clock, self.sessions)

    def collectionsAfter(self, sessions, blocks):
        """How many full collections the next check makes."""
        made = []
        patch = self.patch(gc, "collect", lambda generation=2: made.append(generation))
        self.sessions[:], self.blocks = range(sessions), blocks
        self.clock.advance(1)
        patch.restore()
        return made.count(2)

    def test_youngObjectsDoNotPileUp(self):
        """Steady churn frees as much as it makes, so Python would start no collection itself."""
        self.service.startService()
        made = []
        self.patch(gc, "collect", made.append)
        self.clock.pump([1, 1])
        self.assertEqual(made, [1, 1])

    def test_sessionsExplainMemory(self):
        """A crowd may come, go and come again with no full collection."""
        self.service.startService()
        for sessions in (10, 5000, 10_000, 10_000, 0, 10_000):
            self.assertEqual(self.collectionsAfter(sessions, 1000 + 500 * sessions), 0)

    def test_growthIsCollected(self):
        """Growth by half causes one collection, and what that leaves is the new measure."""
        self.service.startService()
        steps = [(100, 10_000), (100, 15_000), (100, 15_001), (100, 22_000), (100, 23_000)]
        self.assertEqual([self.collectionsAfter(*each) for each in steps], [0, 0, 1, 0, 1])

    def test_oneMoreSessionExcusesLittle(self):
        self.service.startService()
        self.collectionsAfter(100, 10_000)
        self.assertEqual(self.collectionsAfter(101, 20_000), 1)

    def test_oldCycleIsFreed(self):
        """An application's cycle is freed though it has reached the oldest generation."""
        self.service.startService()
        cycle = Cycle()
        gc.collect(1)
        gone = weakref.ref(cycle)
        del cycle
        gc.collect(1)
        self.assertIsNotNone(gone())
        self.blocks *= 2
        self.clock.advance(1)
        self.assertIsNone(gone())

    def test_stop(self):
        """Only the oldest generation's threshold changes, and only until the service stops."""
        before = gc.get_threshold()
        self.service.startService()
        self.assertEqual(gc.get_threshold(), (*before[:2], 2**31 - 1))
        self.service.stopService()
        self.assertEqual((gc.get_threshold(), self.clock.getDelayedCalls()), (before, []))

    def test_applicationsThreshold(self):
        gc.set_threshold(900, 20, 30)
        self.service.startService()
        self.assertEqual(self.collectionsAfter(0, 10**6), 0)
        self.assertEqual(gc.get_threshold(), (900, 20, 30))

    def test_collectorTurnedOff(self):
        self.service.startService()
        self.addCleanup(gc.enable)
        gc.disable()
        self.assertEqual(self.collectionsAfter(0, 10**6), 0)


class Library(SynchronousTestCase):
    def test_leavesTheCollectorAlone(self):
        """One module imports gc, and only the command's server and its workers import that."""
        package = Path(twisted_webtransport.__file__).parent
        importers = {"gc": set(), "collector": set()}
        for path in package.rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, (ast.Import, ast.ImportFrom)):
                    names = [getattr(node, "module", None) or "", *(x.name for x in node.names)]
                    for name in importers.keys() & {each.rpartition(".")[2] for each in names}:
                        importers[name].add(path.relative_to(package).as_posix())
        self.assertEqual(importers["gc"], {"_cli/collector.py"})
        self.assertEqual(importers["collector"], {"_cli/tap.py", "_cli/workers/worker.py"})
