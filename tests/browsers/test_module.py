"""
The browser module, and the other polyfill, in real browsers.
"""

import socket

from twisted.internet import reactor
from twisted.protocols.portforward import ProxyFactory
from twisted.web.server import Site
from twisted.web.static import File

from twisted_webtransport import EchoSession

from ..support.processes import ROOT, LiveCase, freePort, missing
from ..support.proxies import startNginx
from .drivers import Chromium, Firefox
from .live import SITE, LivePage

POLYFILL = ROOT / "tests/interop/drivers/node_modules/@fails-components/webtransport/lib"


class InAnyBrowser(LivePage):
    """A browser takes seconds to start, so each test does much with one."""

    timeout = 240
    maxDiff = None

    def server(self, *options):
        route = "/session=tests.browsers.live.commanded"
        return self.twistd("--websocket", "--path", SITE, "--route", route, *options, cwd=ROOT)

    def withoutUDP(self, server):
        """The server's URL on a network that passes TCP and silently drops UDP."""
        factory = ProxyFactory("127.0.0.1", server.port)
        factory.noisy = False
        relay = reactor.listenTCP(freePort(), factory, interface="127.0.0.1")
        self.addCleanup(relay.stopListening)
        self.dropped = socket.socket(type=socket.SOCK_DGRAM)
        self.addCleanup(self.dropped.close)
        self.dropped.bind(("127.0.0.1", relay.getHost().port))
        return f"https://127.0.0.1:{relay.getHost().port}"

    async def test_threeWays(self):
        """One page test passes natively, with UDP dropped, and through nginx."""
        browser = await self.browser().start(self)

        # Over QUIC, only silence tells of a killed server. A busy machine must not lose the race.
        server = await self.server("--http3", "--idle-timeout", 4)
        await self.exercise(browser, server, server.url, "native", fallbackDelay=30_000)

        server = await self.server("--http3")
        took = await self.exercise(browser, server, self.withoutUDP(server), "websocket")
        # It did not wait for the browser to give up on UDP, which takes 4 s or more.
        self.assertLess(took, 3500)
        self.assertTrue(self.dropped.recv(2000, socket.MSG_DONTWAIT))

        plain = "tcp:0:interface=127.0.0.1"
        server = await self.server("--listen-plain", plain, "--trusted-proxy", "127.0.0.1")
        upstream = (await server.prints(r"listening at http://\S+:(\d+)"))[1]
        port = await startNginx(self, upstream)
        await self.exercise(browser, server, f"https://127.0.0.1:{port}", "websocket")
        # nginx forwards an address without its port.
        self.assertIn("session for IPv4Address(type='TCP', host='127.0.0.1', port=0)", server.text)

    async def test_scripted(self):
        """The cases in site/scripted.js hold."""
        browser = await self.browser().start(self)
        await browser.go((await self.server()).url + "/scripted.html")
        outcomes = await browser.run("return (await window.tests).run()")
        self.assertEqual({name: why for name, why in outcomes.items() if why != "passed"}, {})
        self.assertGreater(len(outcomes), 20)

    async def test_pagesWithoutUDP(self):
        """The plugin's page and the chat work with UDP dropped, and say how."""
        browser = await self.browser().start(self)
        server = await self.twistd("--http3", "--websocket")
        await browser.go(self.withoutUDP(server))
        seen = await browser.run("""
            await until(() => $('#state')?.textContent == 'Connected')
            $('#datagram').click()
            return [await until(() => $('#log span')?.textContent), $('#transport').textContent]
        """)
        await browser.screenshot(f"echo-websocket-{self.browser.__name__}.png")
        self.assertEqual(seen, ["Hello, Twisted", "WebSocket"])

        tac = ["-y", ROOT / "examples/chat.tac"]
        chat = await self.twistd(plugin=tac, env={"LISTEN": "tcp:0:interface=127.0.0.1"})
        await browser.go(self.withoutUDP(chat))
        seen = await browser.run("""
            (await until(() => $('#join')?.onsubmit && $('#name'))).value = 'page'
            $('#join button').click()
            await until(() => $('#state').textContent == 'In lobby: page')
            $('#text').value = 'Hello'
            $('#say button').click()
            await until(() => $('ol').textContent.includes('pageHello'))
            return $('#transport').textContent
        """)
        await browser.screenshot(f"chat-websocket-{self.browser.__name__}.png")
        self.assertEqual(seen, "over WebSocket")


class InFirefox(InAnyBrowser, LiveCase):
    browser = Firefox
    # With or without the module, it offers no protocols and tells nobody of a cancel.
    nativeLacks = ["protocol", "heardStop"]


class InChromium(InAnyBrowser, LiveCase):
    browser = Chromium

    async def test_otherPolyfill(self):
        """That of @fails-components/webtransport echoes 20 MB and 1,000 streams."""
        if not POLYFILL.exists():
            missing("@fails-components/webtransport")
        root, dialects = File(SITE), []
        root.putChild(b"polyfill", File(POLYFILL))

        class Noting(EchoSession):
            def sessionStarted(self):
                dialects.append(self.dialect)

        url = self.listen({"/echo": Noting}, site=Site(root), websocket=True)
        browser = await Chromium().start(self)
        await browser.go(url + "polyfill.html")
        seen = await browser.run("""
            // If it finds a native transport, importing it dials a public host.
            window.WebTransport = undefined
            const { WebTransportPonyfill } = await import('/polyfill/index.browser.js')
            const { echoesBytes, echoedStreams } = await import('/tools.js')
            const session = new WebTransportPonyfill(`${origin}/echo`)
            await session.ready
            const seen = [await echoesBytes(session, 20e6), await echoedStreams(session, 1000, 20)]
            session.close()
            return seen
        """)
        self.assertEqual((seen, dialects), ([True, 1000], ["websocket-polyfill"]))
