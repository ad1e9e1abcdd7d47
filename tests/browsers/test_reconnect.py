"""
Pages that reconnect: the logic under Node, and the chat and the login room in Chromium.
"""

import shutil
from pathlib import Path

from twisted.internet.threads import deferToThread

from ..support.certificates import Issued, saved
from ..support.processes import ROOT, LiveCase, freePort, program
from .drivers import Chromium
from .guides import LOG_IN, block

JOIN = """
await until(() => $('#join')?.onsubmit)
$('#name').value = 'ann'
$('#join button').click()
"""

# The room's answer proves the session, and the earlier rows prove that the page was not reloaded.
CHAT = """
const rows = () => [...document.querySelectorAll('ol li')].map((row) => row.textContent)
await until(() => rows().filter((row) => row == 'annjoined').length == args.sessions)
$('#text').value = args.text
$('#say button').click()
await until(() => rows().includes(`ann${args.text}`))
return [$('#transport').textContent, rows().filter((row) => !/^ann(joined|left)$/.test(row))]
"""
RETURNED = "annreconnected, and may have missed messages"

SAY_IN_ROOM = """
await until(() => !$('#say').hidden)
$('#text').value = args.text
$('#say button').click()
await until(() => $('#log').textContent.includes(args.text))
return $('#log').textContent
"""


class Logic(LiveCase):
    async def test_underNode(self):
        """Back-off, drains, prompt tries and stopping, on a fake clock."""
        script = Path(__file__).with_name("reconnect.test.mjs")
        node = await self.execute(program("node"), "--test-reporter=tap", script)
        self.assertEqual(node.status, 0, node.text)
        self.assertRegex(node.text, r"# pass [1-9]")


class InChromium(LiveCase):
    timeout = 240

    async def test_pages(self):
        """Each page outlives its server, with no reload."""
        # The browser accepts one certificate, so every server must have the same.
        issued = Issued()
        self.key = saved(self, issued.pem, issued.keyPEM())
        self.folder = Path(self.mktemp()).absolute()
        self.public = self.folder / "public"
        self.public.mkdir(parents=True)
        (self.public / "hash").write_bytes(issued.hash)
        self.browser = await Chromium().start(self)
        # Over HTTP/3 the page hears of no drain, so it moves when the server closes its session.
        await self.chat("over HTTP/3", "--http3", "--drain-timeout=0")
        # This drain outlasts the test, so the page has to move early.
        await self.chat("over WebSocket", "--websocket", "--drain-timeout=600")
        await self.login()

    async def chat(self, transport, *options):
        """The chat goes on after SIGHUP, and after its server is killed and started again."""
        shutil.copy(ROOT / "examples/chat.html", self.public / "index.html")
        shutil.copy(ROOT / "twisted_webtransport/_web/webtransport.js", self.public)
        plugin = ["webtransport", "--port", freePort(), "--interface", "127.0.0.1", *options]
        plugin += ["-c", self.key, "--path", self.public]
        plugin += ["--route", "/chat=examples.chat.ChatFactory"]
        server = await self.twistd("--workers=1", plugin=plugin, cwd=ROOT)
        await self.browser.go(server.url)
        await self.browser.run(JOIN + CHAT, sessions=1, text="one")

        server.signal("HUP")
        await self.browser.run(CHAT, sessions=2, text="two")

        await server.stop()
        await self.browser.run("await until(() => $('#say button').disabled)")
        server = await self.twistd(plugin=plugin, cwd=ROOT)
        shown = await self.browser.run(CHAT, sessions=3, text="three")
        self.assertEqual(shown, [transport, ["annone", RETURNED, "anntwo", RETURNED, "annthree"]])

        # The log is still there only if the page came from the back/forward cache.
        await self.browser.go(f"{server.url}/webtransport.js")
        await deferToThread(self.browser._call, "/back", {})
        _, rows = await self.browser.run(CHAT, sessions=4, text="four")
        self.assertEqual(rows[-3:], ["annthree", RETURNED, "annfour"])
        await server.stop()

    async def login(self):
        """A restarted room has a new signing key, so only a new token gets the page back in."""
        (self.folder / "room.py").write_text(block("login", "python"))
        plugin = ["webtransport", "--port", freePort(), "--interface", "127.0.0.1"]
        plugin += ["-c", self.key, "--site", "room:root", "--websocket"]
        (self.public / "index.html").write_text(block("login", "html"))
        server = await self.twistd(plugin=plugin, cwd=self.folder)
        await self.browser.go(server.url)
        await self.browser.run(LOG_IN + SAY_IN_ROOM, password="secret", text="one")

        await server.stop()
        # Sending shows the page that its server has gone. The message must not be replayed.
        await self.browser.run("""
            $('#text').value = 'lost'
            $('#say button').click()
            await until(() => $('#say').hidden)
        """)
        await self.twistd(plugin=plugin, cwd=self.folder)
        shown = await self.browser.run(SAY_IN_ROOM, text="two")
        self.assertEqual(shown, "ann: one\nann: two\n")
