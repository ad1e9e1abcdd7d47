"""
What a page sends on a slow, dead or busy link. The browser's own WebTransport is the control.
"""

import json
from pathlib import Path

from twisted_webtransport import WebTransportSession
from twisted_webtransport.error import WebTransportError

from ..support.processes import ROOT, LiveCase
from .drivers import Chromium, Firefox
from .uplink import Uplink

SITE = Path(__file__).with_name("site")
MEGABIT = 125_000
# The browser's own class, and then ours on each of its carriers.
WAYS = ("browser", "native", "websocket")
SCENES = ("twoWriters", "burst", "urgent", "stale", "files", "closeOnDeadLink", "withoutTimers")


class Tallying(WebTransportSession):
    """It counts what comes, and answers a bidirectional stream with the counts."""

    bytes = datagrams = 0

    def datagramReceived(self, data):
        if len(data) == 1:
            self.sendDatagram(data)
        else:
            self.datagrams += 1

    async def unidirectionalStreamReceived(self, stream):
        try:
            while data := await stream.read():
                self.bytes += len(data)
        except WebTransportError:
            return
        print(f"{self.request.query} has {self.bytes} bytes")

    async def bidirectionalStreamReceived(self, stream):
        await stream.readAll(1)
        stream.write(json.dumps({"bytes": self.bytes, "datagrams": self.datagrams}).encode())
        stream.finish()


class InAnyBrowser:
    timeout = 180

    async def open(self, way, url):
        await self.page.run(
            "const scenes = await import('/sending.js')\n"
            "document.documentElement.held = { scenes, session: await scenes.open(args) }",
            url=f"{url}/tally?{way}",
            hash=self.server.hash,
            way=way,
        )

    def finish(self, scene):
        return self.page.run(
            "const { scenes, session } = document.documentElement.held\n"
            f"try {{ return await scenes.{scene}(session) }} finally {{ session.close() }}"
        )

    async def play(self, scene, way, rate=None):
        url = self.server.url if rate is None else Uplink(self, self.server.port, rate).url
        await self.open(way, url)
        return await self.finish(scene)

    async def test_sending(self):
        """A browser takes seconds to start, so one plays every scene."""
        options = ["--http3", "--websocket", "--allow-origin=*", "--drain-timeout=0"]
        route = f"--route=/tally={__name__}.Tallying"
        self.server = await self.twistd(*options, route, "--path", SITE, cwd=ROOT)
        self.page = await self.browser().start(self)
        await self.page.go(f"{self.server.url}/tools.js")
        for scene, ways in self.scenes.items():
            for way in ways:
                await getattr(self, scene)(way)

    async def twoWriters(self, way):
        seen = await self.play("twoWriters", way)
        self.assertEqual(seen["lost"], 0, way)
        self.assertGreater(seen["ticks"], 0, way)
        self.assertGreater(seen["arrived"], 10, way)

    async def burst(self, way):
        self.assertEqual(await self.play("burst", way), {"arrived": 100, "lost": 0}, way)

    async def urgent(self, way):
        self.assertLess(await self.play("urgent", way, MEGABIT), 1000, way)

    async def stale(self, way):
        """Of 250 datagrams, only those that can leave in time arrive."""
        self.assertIn(await self.play("stale", way, MEGABIT), range(1, 125), way)

    async def files(self, way):
        """The link needs 600 ms for them, and closing the session afterwards loses nothing."""
        self.assertGreater(await self.play("files", way, MEGABIT), 500, way)
        await self.server.prints(f"{way} has 75000 bytes")

    async def closeOnDeadLink(self, way):
        link = Uplink(self, self.server.port, MEGABIT)
        await self.open(way, link.url)
        link.rate = 0
        self.assertEqual(await self.finish("closeOnDeadLink"), ["waiting", "rejected"], way)

    async def withoutTimers(self, way):
        self.assertTrue(await self.play("withoutTimers", way), way)


class InChromium(InAnyBrowser, LiveCase):
    browser = Chromium
    scenes = dict.fromkeys(SCENES, WAYS)


class InFirefox(InAnyBrowser, LiveCase):
    browser = Firefox
    # Its own writer.close() succeeds at once, whatever has arrived.
    scenes = {**InChromium.scenes, "files": ("websocket",), "closeOnDeadLink": ("websocket",)}
