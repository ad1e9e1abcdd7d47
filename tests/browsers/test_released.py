"""
The released module works with today's server, and today's module with the released server.

Both come from git's history, as does the page that checks the released module.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

from ..support.processes import ROOT, LiveCase, missing, program
from .drivers import Chromium
from .live import LivePage

RELEASE = "740d213"
MODULE = "twisted_webtransport/_web/webtransport.js"


class Released(LivePage, LiveCase):
    timeout = 240
    maxDiff = None

    def folder(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        return Path(folder.name)

    def checkOut(self):
        """A folder that holds the release."""
        archive = subprocess.run(
            [program("git"), "archive", RELEASE], cwd=ROOT, capture_output=True
        )
        if archive.returncode:
            missing(f"commit {RELEASE} (git fetch --unshallow brings it)")
        folder = self.folder()
        subprocess.run([program("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
        return folder

    async def check(self, browser, serverTree, pageTree):
        """Run one tree's live page and module, over a WebSocket, against another's server."""
        site = self.folder() / "site"
        shutil.copytree(pageTree / "tests/browsers/site", site)
        # The server has its own module at /webtransport.js.
        shutil.copy(pageTree / MODULE, site / "other.js")
        for name in ["live.js", "worker.js"]:
            source = (site / name).read_text()
            self.assertIn("'/webtransport.js'", source)
            (site / name).write_text(source.replace("'/webtransport.js'", "'/other.js'"))

        # Python looks in the working folder first.
        options = {"cwd": serverTree, "env": {"PYTHONPATH": str(serverTree)}}
        module = "live" if serverTree == ROOT else "test_module"
        route = f"/session=tests.browsers.{module}.commanded"
        server = await self.twistd("--websocket", "--path", site, "--route", route, **options)
        await browser.go(f"{server.url}/live.html?which")
        served = await browser.run("return (await fetch('/webtransport.js')).text()")
        self.assertTrue(served == (serverTree / MODULE).read_text(), "the wrong server is running")
        await self.exercise(browser, server, server.url, "websocket")

    async def test_bothWays(self):
        browser, release = await Chromium().start(self), self.checkOut()
        await self.check(browser, serverTree=ROOT, pageTree=release)
        await self.check(browser, serverTree=release, pageTree=ROOT)
