"""
Headless Chromium and Firefox, showing real pages.
"""

import base64
import json
import os
import tempfile
from http.client import HTTPConnection
from pathlib import Path

from twisted.internet.threads import deferToThread

from ..interop.drivers.firefox import start
from ..support.processes import program

_PRELUDE = """
const done = arguments[arguments.length - 1], args = arguments[0]
const $ = (selector) => document.querySelector(selector)
const until = async (look) => {
  while (!look()) await new Promise((resolve) => setTimeout(resolve, 10))
  return look()
}
"""


class Browser:
    """Each call blocks, so it is made in a thread."""

    async def run(self, body, **args):
        """The result of an async function with this body, in the page."""
        script = f"{_PRELUDE};(async () => {{{body}}})().then(x => done([x]), e => done(`${{e}}`))"
        outcome = await deferToThread(self._run, script, args)
        assert isinstance(outcome, list), outcome
        return outcome[0]

    async def screenshot(self, name):
        """Saved only if SCREENSHOTS names a folder."""
        if folder := os.environ.get("SCREENSHOTS"):
            Path(folder, name).write_bytes(base64.b64decode(await deferToThread(self._screenshot)))


class Chromium(Browser):
    async def start(self, case, *moreFlags):
        driver = case.spawn(program("chromedriver"), "--port=0")
        self._port = int((await driver.prints(r"successfully on port (\d+)"))[1])
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
            "--window-size=800,640",
            *["--no-sandbox"] * (os.geteuid() == 0),
            *moreFlags,
        ]
        wanted = {
            "goog:chromeOptions": {"binary": program("chromium"), "args": flags},
            "timeouts": {"script": 60_000},
        }
        self._path = "/session"
        made = await deferToThread(self._call, "", {"capabilities": {"alwaysMatch": wanted}})
        self._path += f"/{made['sessionId']}"
        case.addCleanup(deferToThread, self._call, "", method="DELETE")
        return self

    def _call(self, path, body=None, method="POST"):
        connection = HTTPConnection("127.0.0.1", self._port, timeout=80)
        try:
            connection.request(
                method, self._path + path, None if body is None else json.dumps(body)
            )
            return json.load(connection.getresponse())["value"]
        finally:
            connection.close()

    def _go(self, url):
        """As a user does: through the warning about the certificate."""
        self._call("/url", {"url": url})
        click = "const link = document.querySelector('#proceed-link'); link?.click(); return !!link"
        if self._call("/execute/sync", {"script": click, "args": []}) is True:
            loaded = "return origin != 'null' && document.readyState == 'complete'"
            while self._call("/execute/sync", {"script": loaded, "args": []}) is not True:
                pass

    def go(self, url):
        return deferToThread(self._go, url)

    def _run(self, script, args):
        return self._call("/execute/async", {"script": script, "args": [args]})

    def _screenshot(self):
        return self._call("/screenshot", method="GET")


class Firefox(Browser):
    async def start(self, case):
        profile = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        case.addCleanup(profile.cleanup)
        process, self._browser = start(program("firefox-esr", "firefox"), profile.name)
        case.addCleanup(process.wait)
        case.addCleanup(process.kill)
        case.addCleanup(self._browser.cleanup)
        await deferToThread(self._browser.start_session, {"acceptInsecureCerts": True}, timeout=90)
        return self

    def go(self, url):
        return deferToThread(self._browser.navigate, url)

    def _run(self, script, args):
        return self._browser.execute_async_script(
            script, [args], sandbox=None, script_timeout=60_000
        )

    def _screenshot(self):
        return self._browser.screenshot()
