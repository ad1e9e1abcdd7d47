"""
The guides to logging in and to broadcast, with their own pages and scripts in Chromium.
"""

import json
import re
from pathlib import Path

from twisted.internet import reactor

from twisted_webtransport import connect

from ..support.processes import LiveCase, freePort, program
from .drivers import Chromium
from .guides import LOG_IN, block


class Guides(LiveCase):
    timeout = 180

    def folder(self):
        folder = Path(self.mktemp()).absolute()
        (folder / "public").mkdir(parents=True)
        return folder

    async def test_guides(self):
        browser = await Chromium().start(self)
        await self.login(browser)
        await self.broadcast(browser)

    async def login(self, browser):
        """A page logs in and pastes to the room, and its token is not logged."""
        folder, source = self.folder(), block("login", "python")
        self.assertLess(len(re.findall(r"(?m)^ *[^#\s]", source)), 40)
        (folder / "room.tac").write_text(source.replace("4433", str(freePort())))
        (folder / "public/index.html").write_text(block("login", "html"))
        server = await self.twistd(plugin=["-y", "room.tac"], cwd=folder)
        curl = [program("curl"), "-sk", "--noproxy", "*", "-u", "ann:secret", "-d", ""]
        token, _ = json.loads((await self.execute(*curl, f"{server.url}/login")).text)
        other = await connect(reactor, f"{server.url}/room?token={token}", verify=False)
        self.addCleanup(other.close)

        await browser.go(server.url)
        said = await browser.run(
            f"{LOG_IN} return until(() => $('#log').textContent)", password="x"
        )
        self.assertEqual(said, "Wrong name or password\n")
        lines = [f"<b>line</b> {number}" for number in range(1000)]
        paste = """
            await until(() => !$('#say').hidden)
            $('#log').textContent = ''
            $('#text').value = args.text
            $('#say button').click()
            await until(() => $('#log').textContent.endsWith(' 999\\n'))
            return $('#log').textContent
        """
        shown = await browser.run(LOG_IN + paste, password="secret", text="\n".join(lines))
        self.assertEqual(shown, "".join(f"ann: {each}\n" for each in lines))
        stream = await other.acceptUnidirectionalStream()
        self.assertEqual(await stream.readExactly(len(shown)), shown.encode())
        await server.prints("began in h3")
        self.assertNotIn(token.partition(".")[0], server.text)

    async def broadcast(self, browser):
        """A page hears of each member who joins."""
        folder = self.folder()
        (folder / "lobby.py").write_text(block("broadcast", "python"))
        server = await self.twistd("--http3", "--route", "/lobby=lobby.Player", cwd=folder)
        await browser.go(f"{server.url}/no-page")
        script = """
            const value = new Uint8Array(args.hash), heard = []
            const options = { serverCertificateHashes: [{ algorithm: 'sha-256', value }] }
            const first = new WebTransport(args.url, options)
            await first.ready
            listen(first, (line) => heard.push(line))
            await until(() => heard.length == 1)
            const second = new WebTransport(args.url, options)
            await until(() => heard.length == 2)
            second.close()
            return heard
        """
        where = {"url": f"{server.url}/lobby", "hash": list(bytes.fromhex(server.hash))}
        heard = await browser.run(block("broadcast", "js") + script, **where)
        self.assertEqual(heard, ["1 here", "2 here"])
