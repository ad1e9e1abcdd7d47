"""
Each real peer still does what docs/interoperability.md says.
"""

from ..support.processes import LiveCase
from .runner import COLUMNS
from .table import published, verdict


class Peers(LiveCase):
    timeout = 400

    async def check(self, name):
        column = next(each for each in COLUMNS if each.name == name)
        results = await column.run()
        verdicts = {case: verdict(column, case, outcome) for case, outcome in results.items()}
        for case, outcome in results.items():
            if verdicts[case] == "FAIL":
                self.fail(f"{case}: {outcome.problem}\n{outcome.record[-3000:]}")
        self.assertEqual(verdicts, published(column))

    async def test_nodeClient(self):
        await self.check("Node client")

    async def test_nodeServer(self):
        await self.check("Node server")

    async def test_pythonClient(self):
        await self.check("webtransport-py client")

    async def test_pythonServer(self):
        await self.check("webtransport-py server")

    async def test_firefoxClient(self):
        await self.check("Firefox client")

    async def test_pywebtransportClient(self):
        await self.check("pywebtransport client")

    async def test_pywebtransportServer(self):
        await self.check("pywebtransport server")

    async def test_quinnClient(self):
        await self.check("web-transport-quinn client")

    async def test_quinnServer(self):
        await self.check("web-transport-quinn server")
