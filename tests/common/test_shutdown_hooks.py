"""
The hooks that a stopping service waits for.
"""

from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport._common.shutdown import shutdownHooksOf


class Hooks(SynchronousTestCase):
    def setUp(self):
        self.clock, self.waits = Clock(), []
        self.hooks = shutdownHooksOf(self.clock)
        self.hooks.add(self.hook)

    async def hook(self):
        self.waits.append(Deferred())
        await self.waits[-1]

    def test_waits(self):
        """A hook runs once however often it was added, and is waited for."""
        self.hooks.add(self.hook)
        running = shutdownHooksOf(self.clock).run()
        self.assertNoResult(running)
        [wait] = self.waits
        wait.callback(None)
        self.assertIsNone(self.successResultOf(running))

    def test_discarded(self):
        self.hooks.discard(self.hook)
        self.successResultOf(self.hooks.run())

    def test_otherReactor(self):
        """One reactor's services do not wait for another's work."""
        self.successResultOf(shutdownHooksOf(Clock()).run())
