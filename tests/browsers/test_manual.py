"""
The manual's pages and scripts, in Chromium.
"""

from ..support.manual import Reader, pagesWith
from ..support.processes import LiveCase
from .drivers import Chromium
from .guides import visit


class Manual(LiveCase):
    timeout = 180

    async def test_pages(self):
        """Each page shows what the manual says, and between them they load every file."""
        browser = await Chromium().start(self)
        self.assertIn("tutorial", pagesWith("browser"))
        for page in pagesWith("browser"):
            reader, servers, loaded = Reader(self, page), [], set()
            for block in reader.blocks:
                reader.save(block)
                servers += [each for each in block.commands if each[0].startswith("twistd")]
                if block.language == "browser":
                    await reader.enter(*servers[-1])
                    loaded |= await visit(self, browser, block.body.replace("$HASH", reader.hash))
            await reader.finish()
            saved = {each.file for each in reader.blocks if each.language in ("js", "html")}
            self.assertEqual(saved - loaded, set(), page)
