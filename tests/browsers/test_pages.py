"""
Real pages in real browsers, on HTTP/3.
"""

from pathlib import Path
from types import SimpleNamespace

from twisted.web.server import Site
from twisted.web.static import Data

from twisted_webtransport import EchoSession

from ..interop.puppet import NodePuppet
from ..support.certificates import Issued, saved
from ..support.processes import ROOT, LiveCase
from ..support.sites import shouter, tree
from . import scenes
from .drivers import Chromium, Firefox
from .guides import WITHOUT_WEBSOCKET

EXERCISE = Path(__file__).with_name("exercise.js").read_text()
EXPECTED = {
    "bidirectional": "both ways",
    "unidirectional": "one way",
    "greeting": "from the server",
    "intact": True,
    "datagram": "gram",
    "reset": 42,
    "closeCode": 43,
    "reason": "done",
}


class Obliging(EchoSession):
    async def sessionStarted(self):
        stream = await self.openBidirectionalStream()
        stream.write(b"from the server")
        stream.finish()

    async def openUnidirectionalStream(self):
        self.latest = await super().openUnidirectionalStream()
        return self.latest

    def datagramReceived(self, data):
        if data == b"reset":
            self.latest.reset(42)
        elif data == b"close":
            self.close(43, "done")
        else:
            self.sendDatagram(data)


ROUTE = ["--route", f"/={__name__}.Obliging"]


class InAnyBrowser:
    timeout = 240

    async def exercise(self, browser, server, size):
        await browser.go(f"{server.url}/no-page")
        seen = await browser.run(EXERCISE, url=server.url, hash=server.hash, size=size)
        self.assertEqual(seen, EXPECTED)

    async def test_session(self):
        """Streams of each kind, 20 MB, datagrams, and reset and close codes."""
        server = await self.twistd("--http3", *ROUTE, cwd=ROOT)
        await self.exercise(await self.browser().start(self), server, 20_000_000)
        await server.prints("began in h3")

    async def test_endings(self):
        """A page gets a last message, an abort as its session's error, and a shutdown's reason."""
        browser, server = await self.browser().start(self), await scenes.serve(self)
        await browser.go(f"{server.url}/no-page")
        for _ in range(3):
            self.assertEqual(await scenes.lastMessage(browser, server), scenes.GOODBYE)
        self.assertEqual(await scenes.abort(browser, server), scenes.ABORTED)
        self.assertEqual(await scenes.shutdown(browser, server), scenes.SHUT_DOWN)

    async def test_burst(self):
        """On the default limits, a page can open 900 streams at once."""
        browser, url = await self.browser().start(self), self.listen(scenes.Counting, http3=True)
        server = SimpleNamespace(url=url[:-1], hash=self.certificate.hash.hex())
        await browser.go(f"{url}no-page")
        failed, arrived, _ = await scenes.streams(browser, server, 900, rate=10**9)
        self.assertEqual((failed, arrived), (0, 900))

    async def test_frontPage(self):
        """It connects by itself and echoes; without HTTP/3, it names the flag."""
        browser = await self.browser().start(self)
        server = await self.twistd("--http3", plugin=["webtransport", "--port", 0])
        await browser.go(f"https://localhost:{server.port}/")
        transport, *rows = await browser.run("""
            await until(() => $('#state')?.textContent == 'Connected')
            const texts = ['Hello, Twisted', '<b>Markup</b> stays text', 'Hello, Twisted']
            for (const [count, button] of ['#stream', '#datagram', '#bulk'].entries()) {
              $('#text').value = texts[count]
              $(button).click()
              await until(() => $('#log').children.length > count)
            }
            return [...document.querySelectorAll('#transport, #log li')].map((x) => x.textContent)
        """)
        await browser.screenshot(f"echo-{self.browser.__name__}.png")
        self.assertEqual(transport, "HTTP/3")
        self.assertRegex(
            "\n".join(rows),
            r"^streamHello, Twisted[\d.]+ ms\ndatagram<b>Markup</b> stays text[\d.]+ ms\n"
            r"stream10 MB came back[\d.]+ MB/s$",
        )
        await browser.go((await self.twistd()).url)
        await server.prints("ended")
        advice = await browser.run("return until(() => $('#help span')?.textContent)")
        await browser.screenshot(f"no-http3-{self.browser.__name__}.png")
        self.assertIn("--http3", advice)


class InFirefox(InAnyBrowser, LiveCase):
    browser = Firefox


class InChromium(InAnyBrowser, LiveCase):
    browser = Chromium

    async def test_throughProxy(self):
        """A page reaches a server that has only HTTP/2."""
        issued = Issued()
        key = saved(self, issued.pem, issued.keyPEM())
        origin = await self.twistd("-c", key, "--allow-origin", "*", *ROUTE, cwd=ROOT)
        proxy = await self.twistd("--http3", "--proxy", f"/={origin.url}/", "--proxy-ca", key)
        await self.exercise(await Chromium().start(self), proxy, 3_000_000)
        await origin.prints("began in draft-16")

    async def test_chat(self):
        """The chat page on HTTP/3 and the Node client on HTTP/2 share a room."""
        tac = ["-y", ROOT / "examples/chat.tac"]
        server = await self.twistd(plugin=tac, env={"LISTEN": "tcp:0:interface=127.0.0.1"})
        browser, node = await Chromium().start(self), NodePuppet()
        self.addCleanup(node.stop)
        await browser.go(server.url)
        await browser.run(WITHOUT_WEBSOCKET)
        await browser.run("""
            (await until(() => $('#join')?.onsubmit && $('#name'))).value = 'chromium'
            $('#join button').click()
            await until(() => $('ol li'))
        """)
        node.do("connect", url=f"{server.url}/chat?room=lobby&name=node", hash=server.hash)
        await node.sees("ready")
        await node.open("talk")
        node.write("talk", b"Hello from HTTP/2\n")
        node.do("datagram", data=b".")
        await browser.run("""
            await until(() => $('ol').textContent.includes('nodeHello from HTTP/2'))
            await until(() => $('#state').textContent == 'In lobby: chromium, node')
            $('#text').value = 'Hello from HTTP/3'
            $('#say button').click()
        """)
        await node.until(lambda: b"Hello from HTTP/3" in node.received["talk"])
        await node.sees("datagram", data=b"chromium")
        await browser.screenshot("chat.png")
        self.assertIn("began in node", server.text)
        self.assertIn("began in h3", server.text)

    async def test_webSocket(self):
        """A Site's WebSockets still work, though the browser now opens them on HTTP/2."""
        root = tree(page=Data(b"<p>", "text/html"), ws=shouter())
        url = self.listen(None, site=Site(root))
        browser = await Chromium().start(self)
        await browser.go(url + "page")
        reply = await browser.run("""
            const socket = new WebSocket(new URL('/ws', location))
            socket.onopen = () => socket.send('hi')
            return new Promise((resolve) => { socket.onmessage = (event) => resolve(event.data) })
        """)
        self.assertEqual(reply, "HI")
        tunnels = [
            c for m in self.factory._registry.members for c in getattr(m._inner, "channels", ())
        ]
        self.assertEqual(len(tunnels), 1)
