"""
The asyncio reactor is chosen for an application that needs it, and its absence is reported.
"""

import asyncio
import os
from pathlib import Path
from types import SimpleNamespace

from twisted.internet.defer import ensureDeferred, gatherResults
from twisted.internet.task import Clock
from twisted.logger import capturedLogs

from twisted_webtransport._cli import reactors
from twisted_webtransport._cli.applications.idleloop import IdleLoop
from twisted_webtransport._cli.applications.sources import setsUseAsyncio

from ..support.case import Case
from ..support.processes import LiveCase, folderWith

# It imports the reactor, so the choice must have been made before it was imported.
APPLICATION = """
import asyncio
from twisted.internet import reactor
from twisted_webtransport import WebTransportSession

class Shout(WebTransportSession):
    useAsyncio = True

    async def bidirectionalStreamReceived(self, stream):
        async for chunk in stream:
            await stream.write(await asyncio.to_thread(chunk.upper))
        stream.finish()

    async def sessionEnded(self, reason):
        await asyncio.sleep(0.01)
        print("tidied up", flush=True)
"""
FORGETFUL = """
import asyncio
from twisted.internet.defer import Deferred
from twisted_webtransport import WebTransportSession

class Sleepy(WebTransportSession):
    async def sessionStarted(self):
        await Deferred.fromFuture(asyncio.ensure_future(asyncio.sleep(0)))
"""


class Sources(Case):
    def finds(self, name, files):
        folder, before = folderWith(self, files), Path.cwd()
        os.chdir(folder)
        try:
            return setsUseAsyncio([name])
        finally:
            os.chdir(before)

    def test_found(self):
        on = "raise SystemExit\nclass A:\n    useAsyncio = True"
        for name, files in [
            ("app:A", {"app.py": on}),
            ("app.A", {"app.py": "class A:\n    useAsyncio: bool = True"}),
            ("app:A", {"app.py": "from base import A", "base.py": on}),
            ("app.a.b.A", {"app/a/b.py": "from .. import c", "app/c/__init__.py": on}),
            ("app:f", {"app/__init__.py": "def f():\n    from .b import A", "app/b.py": on}),
        ]:
            self.assertTrue(self.finds(name, files), files)

    def test_notFound(self):
        """Nor does a module that is broken, missing or circular cause an error here."""
        for text in (
            "useAsyncio = False",
            "# useAsyncio = True",
            "(",
            "import app",
            "from . import a",
        ):
            self.assertFalse(self.finds("app:A", {"app.py": text, "b.py": "useAsyncio = True"}))
        for name in ("missing:A", "", ":", ".a"):
            self.assertFalse(self.finds(name, {"app.py": ""}))


class Idle(Case):
    def test_reportedOnce(self):
        """A Task that is left is reported, and one that the application runs itself is not."""
        clock = Clock()
        clock.callFromThread = lambda function, *args: function(*args)
        loop = IdleLoop(clock)
        self.addCleanup(loop.close)
        with capturedLogs() as events:
            loop.run_until_complete(asyncio.sleep(0))
            clock.advance(1)
            self.assertEqual(events, [])
            for _ in range(2):
                self.addCleanup(loop.run_until_complete, loop.create_task(asyncio.sleep(0)))
                clock.advance(1)
        self.assertEqual([each["kind"] for each in events], ["asyncio-not-running"])
        self.assertIn("--reactor=asyncio", events[0]["log_format"])


class Forgotten(LiveCase):
    async def check(self, *options):
        folder = folderWith(self, {"sleepy.py": FORGETFUL})
        server = await self.twistd("--route=/=sleepy:Sleepy", *options, cwd=folder)
        session = await self.connect(server.url)
        await server.prints("does not run asyncio; put --reactor=asyncio")
        await session.close()

    async def test_hook(self):
        """A hook that waits for a Task on the wrong reactor gets the remedy in the log."""
        await gatherResults([ensureDeferred(self.check(*each)) for each in ([], ["--workers=1"])])


class Choice(Case):
    def choose(self, **options):
        self.chosen = False
        self.patch(reactors, "_installAsyncioReactor", lambda: setattr(self, "chosen", True))
        reactors.chooseReactor({"route": [], **options})

    def test_anotherIsInstalled(self):
        """--asgi gives the remedy."""
        self.patch(reactors, "sys", SimpleNamespace(modules={"twisted.internet.reactor": Clock()}))
        refusal = self.assertRaises(ValueError, self.choose, asgi="app:app")
        self.assertRegex(str(refusal), "--asgi needs .* Clock is installed; put --reactor=asyncio")

    def test_sites(self):
        """A site's own modules can ask for the asyncio reactor, as a route's can."""
        self.patch(reactors, "sys", SimpleNamespace(modules={}))
        self.patch(reactors, "setsUseAsyncio", lambda names: "keen:app" in names)
        for option in "site", "wsgi":
            for name in "keen:app", "other:app":
                self.choose(**{option: name})
                self.assertEqual(self.chosen, name == "keen:app")


class InAWorker(LiveCase):
    async def test_chosen(self):
        """With no --reactor, hooks run as Tasks on each carrier, and shutdown waits for them."""
        folder = folderWith(self, {"shout.py": APPLICATION})
        options = ["--workers=1", "--http3", "--websocket", "--route=/=shout:Shout"]
        server = await self.twistd(*options, cwd=folder)
        for carrier in ({}, {"http3": "only"}, {"websocket": True}):
            session = await self.connect(server.url, **carrier)
            stream = await session.openBidirectionalStream()
            stream.write(b"hi")
            stream.finish()
            self.assertEqual(await stream.readAll(9), b"HI")
            await session.close()
        server.signal("TERM")
        await server.ended()
        self.assertEqual(server.text.count("tidied up"), 3)
        self.assertNotIn("Traceback", server.text)
