"""
The manual's pages and scripts, in Chromium.
"""

import re

from ..support.manual import Reader, pagesWith, pattern
from ..support.processes import LiveCase
from .drivers import Chromium

SHOWN = """
const lines = () => document.body.innerText.trim().split('\\n')
const deadline = Date.now() + 30000
await until(() => lines().length >= args.count && lines()[0] || Date.now() > deadline)
const loaded = [location.href, ...performance.getEntriesByType('resource').map((x) => x.name)]
return [lines().join('\\n'), loaded.map((url) => new URL(url).pathname)]
"""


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
                    loaded |= await self.visit(browser, block.body.replace("$HASH", reader.hash))
            await reader.finish()
            saved = {each.file for each in reader.blocks if each.language in ("js", "html")}
            self.assertEqual(saved - loaded, set(), page)

    async def visit(self, browser, block):
        """The files that the page loaded."""
        url, expected = block.strip().split("\n\n")
        await browser.go(url)
        shown, paths = await browser.run(SHOWN, count=len(expected.splitlines()))
        self.assertTrue(re.fullmatch(pattern(expected), shown), f"{url}\n{shown}")
        return {"public" + re.sub("/$", "/index.html", each) for each in paths}
