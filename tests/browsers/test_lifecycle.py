"""
How the browser module opens and ends sessions, with the browser's own WebTransport as the control.
"""

from dataclasses import replace
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.defer import DeferredQueue
from twisted.internet.task import LoopingCall, deferLater
from twisted.web.server import Site
from twisted.web.static import File

from twisted_webtransport import BrowserModuleResource, EchoSession, Limits, WebTransportSession
from twisted_webtransport._websocket.carrier import WebSocketCarrier
from twisted_webtransport.error import SessionClosed

from ..support.processes import LiveCase
from .drivers import Chromium, Firefox
from .networks import Network

SITE = Path(__file__).with_name("site")
FAILED = "^WebTransportError from session: "
# How many times faster the module's timers run on bad networks.
HURRY = 5

WEBKIT = "AppleWebKit/605.1.15 (KHTML, like Gecko)"
SAFARI = f"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) {WEBKIT} Version/26.0 Safari/605.1.15"
IPHONE = f"Mozilla/5.0 (iPhone; CPU iPhone OS 18_6 like Mac OS X) {WEBKIT}"
CHROME = "Mozilla/5.0 (X11) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"


class Download(WebTransportSession):
    async def sessionStarted(self):
        (await self.openUnidirectionalStream()).write(bytes(2**20))


class Upload(WebTransportSession):
    async def unidirectionalStreamReceived(self, stream):
        while await stream.read():
            pass


class InAnyBrowser:
    """A browser takes seconds to start, so one test does everything with it."""

    timeout = 240

    def call(self, function, **arguments):
        script = f"return (await window.tests).{function}(args)"
        return self.page.run(script, hash=self.certificate.hash.hex(), **arguments)

    async def test_lifecycle(self):
        self.endings = endings = DeferredQueue()

        class Leaving(EchoSession):
            def sessionEnded(self, reason):
                endings.put(reason.value)

        root = File(SITE)
        root.putChild(b"webtransport.js", BrowserModuleResource())
        routes = {"/echo": EchoSession, "/leaving": Leaving, "/down": Download, "/up": Upload}
        options = {"http3": True, "allowedOrigins": ["*"]}
        self.url = self.listen(routes, site=Site(root), websocket=True, **options)
        # This one has no WebSocket. Its short timeout also shortens the browser's own.
        self.nativeURL = self.listen(
            EchoSession, certificate=self.certificate, limits=Limits(idleTimeout=2), **options
        )
        self.page = await self.browser().start(self)
        for check in *self.checks, "leaving", "badNetworks", "closesAmidPings", "securityPolicy":
            await self.page.go(f"{self.url}lifecycle.html?{check}")
            await getattr(self, check)()

    def nextEnding(self):
        return self.endings.get().addTimeout(10, reactor)

    def assertClosed(self, ending, expected, context):
        self.assertIsInstance(ending, SessionClosed, str(context))
        self.assertEqual((ending.code, ending.reason), expected, context)

    async def visit(self, way, by, ownCode):
        await self.call("visit", url=self.url + "leaving", way=way, by=by, ownCode=ownCode)
        ending = await self.nextEnding()
        await self.page.run("window.tab.close()")
        return ending

    async def leaving(self):
        """The server sees a clean close, with the page's code if it gave one on pagehide."""
        visits = [("websocket", by, False) for by in ("link", "reload", "close")]
        visits += [("native", "reload", False), ("own", "link", True)]
        visits += [("native", "link", True), ("websocket", "link", True)]
        for visit in visits:
            way, _, ownCode = visit
            ending = await self.visit(*visit)
            if "CANCEL" in str(ending):
                # A busy machine can outlast the module's wait for Chromium to send the close.
                ending = await self.visit(*visit)
            arrives = ownCode and (way != "websocket" or self.webSocketLastsUntilPagehide)
            expected = (42, "left") if arrives else (0, "")
            self.assertClosed(ending, expected, visit)

    async def securityPolicy(self):
        """A policy that allows only https: is enough for the control, and is named as a cause."""
        url = Network(self, self.url, udp=True).url
        seen = await self.call("underPolicy", url=url + "echo", policy=f"connect-src {url}")
        self.assertEqual((seen["own"], seen["auto"]), ("resolved", "resolved"))
        self.assertRegex(seen["websocket"], FAILED + ".*Content-Security-Policy.*wss://127.0.0.1")

    async def openWithoutReceipts(self, name):
        """
        As with a released server, which says nothing that a page can see while it is idle.

        Gives the server's end of the WebSocket.
        """
        init, links = WebSocketCarrier.__init__, []

        def withoutReceipts(carrier, link, dialect):
            links.append(link)
            init(carrier, link, replace(dialect, givesReceipts=False))

        patch = self.patch(WebSocketCarrier, "__init__", withoutReceipts)
        await self.call("open", name=name, url=self.url + "echo", way="websocket")
        patch.restore()
        return links[0]

    async def closesAmidPings(self):
        """A stream's close needs no receipt, though pongs spoil Firefox's C{bufferedAmount}."""
        pinging = LoopingCall((await self.openWithoutReceipts("only")).probe)
        pinging.start(0)
        try:
            self.assertEqual(await self.call("closeStreams", count=100), "resolved")
        finally:
            pinging.stop()

    async def badNetworks(self):
        """What is dead fails in time, and what is only quiet or slow goes on."""
        dying = Network(self, self.url)
        # 64 kbit/s, at the pace of the module's timers.
        slowUp, slowDown = (Network(self, self.url, rate=HURRY * 8000) for _ in range(2))
        dyingControl = Network(self, self.nativeURL, udp=True)
        await self.call("hurry", times=HURRY)
        await self.openWithoutReceipts("released")
        for name, url, way in (
            ("idle", self.url + "echo", "websocket"),
            ("upload", slowUp.url + "up", "websocket"),
            ("download", slowDown.url + "down", "websocket"),
            ("dead", dying.url + "echo", "websocket"),
            ("deadControl", dyingControl.url, "own"),
        ):
            await self.call("open", name=name, url=url, way=way)
        await self.call("startTransfers")
        await self.call("oversleep")
        dying.rate = dyingControl.rate = 0
        attempts = [
            {"name": "refused", "url": Network(self, self.url).url + "missing", "way": "auto"},
            {"name": "unanswered", "url": dying.url + "echo", "way": "auto"},
        ]
        # Firefox opens one WebSocket to a host at a time, so the refusal must not come second.
        attempts[0]["options"] = {"fallbackDelay": 0}
        controls = [
            {"name": f"{each['name']}Control", "url": each["url"], "way": "own"}
            for each in attempts
            if self.givesUpOnUDPSoon
        ]
        # An attempt may wait for Chromium's own 4 s, which are not hurried, but never for
        # Firefox's 30 s.
        patience = {each["name"]: HURRY * 16 for each in attempts + controls}
        # The module needs 18 s for this. The rest is for a busy machine's late timers.
        patience["dead"] = 30
        seen = await self.call("watch", attempts=attempts + controls, seconds=40, patience=patience)

        for each in controls:
            self.assertRegex(seen.pop(each["name"]), FAILED)
        for name in "dead", "deadStream":
            self.assertRegex(seen.pop(name), FAILED + "The WebSocket went silent")
        self.assertRegex(seen.pop("deadControl"), FAILED)
        self.assertRegex(seen.pop("refused"), FAILED + ".*could not connect")
        self.assertRegex(seen.pop("unanswered"), FAILED + ".*no answer to its handshake")
        self.assertEqual(seen, dict.fromkeys(["released", "idle", "upload", "download"], "pending"))
        for name in "released", "idle":
            self.assertEqual(await self.call("echoes", name=name), "hello")


class InFirefox(InAnyBrowser, LiveCase):
    browser = Firefox
    webSocketLastsUntilPagehide = False
    # Its own WebTransport takes 30 s, which is too long for a control.
    givesUpOnUDPSoon = False
    # It reloads a page that had a session, rather than keep it in the back/forward cache.
    checks = []


class InChromium(InAnyBrowser, LiveCase):
    browser = Chromium
    webSocketLastsUntilPagehide = True
    givesUpOnUDPSoon = True
    checks = ["backButton", "choiceOfCarrier"]

    async def backButton(self):
        """The server sees a clean close, and the restored page sees a failure."""
        for way in "own", "native", "websocket":
            await self.call("open", url=self.url + "leaving", way=way)
            await self.call("leaveAndReturn")
            self.assertClosed(await self.nextEnding(), (0, ""), way)
            while (seen := await self.whenBack()) is None:
                await deferLater(reactor, 0.05)
            self.assertRegex(seen, FAILED, way)

    async def whenBack(self):
        try:
            return await self.call("afterReturn")
        except AssertionError:
            # The page in between has no tests, or went away during the call.
            return None

    async def choiceOfCarrier(self):
        """WebKit prefers the WebSocket. Only its user agent is borrowed here."""
        both = self.url + "echo"
        for userAgent, vendor, options, url, expected in (
            (CHROME, "Google Inc.", {}, both, "^native$"),
            (CHROME, "Google Inc.", {"carrier": "websocket"}, both, "^websocket$"),
            (CHROME, "", {"carrier": "websocket"}, self.nativeURL, "could not connect"),
            (CHROME, "", {"carrier": "websocket", "requireUnreliable": True}, both, "forbids"),
            (CHROME, "", {"carrier": "quic"}, both, "carrier.*native.*websocket"),
            (SAFARI, "", {}, both, "^websocket$"),
            (f"{IPHONE} CriOS/140.0 Mobile/15E148 Safari/604.1", "", {}, both, "^websocket$"),
            (f"{IPHONE} FxiOS/143.0 Mobile/15E148 Safari/604.1", "", {}, both, "^websocket$"),
            (CHROME, "Apple Computer, Inc.", {}, both, "^websocket$"),
            (SAFARI, "", {"carrier": "native"}, both, "^native$"),
            (SAFARI, "", {"allowUnpinnedFallback": False}, both, "^native$"),
            (SAFARI, "", {}, self.nativeURL, "^native$"),
        ):
            browser = {"userAgent": userAgent, "vendor": vendor}
            seen = await self.call("carrierFor", url=url, options=options, **browser)
            self.assertRegex(seen, expected, (browser, options))
