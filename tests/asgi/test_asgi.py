"""
ASGI applications. They need the asyncio reactor, so each runs in a server of its own.
"""

import asyncio
import hashlib
import json
import random
from pathlib import Path

from twisted.internet.task import Clock
from twisted.internet.threads import deferToThread
from twisted.logger import capturedLogs
from twisted.trial.unittest import SynchronousTestCase
from wsproto.events import BytesMessage, CloseConnection, TextMessage

from twisted_webtransport import ASGISite, error
from twisted_webtransport._web.asgi.lifespan import Lifespan, LifespanFailed
from twisted_webtransport._web.asgi.runner import Runner, StartUpCancelled

from ..support.processes import PLUGIN, ROOT, TWISTD, LiveCase, freePort, program
from . import application
from .clients import OverHTTP2, OverHTTP11, dial

MODULE = application.__name__
FORWARDED = [("x-forwarded-for", "192.0.2.1, 198.51.100.7"), ("x-forwarded-proto", "https")]


class Served(LiveCase):
    async def test_wholeLife(self):
        """One server, from a slow start-up to its shutdown."""
        self.port, self.plain = freePort(), freePort()
        self.url = f"https://127.0.0.1:{self.port}"
        self.server = server = self.spawn(
            *(*TWISTD, "-n", "--pidfile=", "webtransport", "--asgi", f"{MODULE}:app"),
            *("--port", self.port, "--interface", "127.0.0.1", "--websocket"),
            *("--listen-plain", f"tcp:{self.plain}:interface=127.0.0.1"),
            *("--trusted-proxy", "127.0.0.1", "--route", f"/session={MODULE}.Session"),
            *("--close-timeout", "1s", "--max-body-size", "300000"),
            cwd=ROOT,
            env={"HOLD": "1"},
        )
        session = await self.startUp()
        for version in "1.1", "2":
            await self.requests(version)
        await self.proxies()
        for kind, alpn in (OverHTTP11, "http/1.1"), (OverHTTP2, "h2"):
            await deferToThread(self.webSockets, kind, alpn)
        await self.slowClient()
        await self.shutDown(session)
        self.assertEqual(server.text.count("the application failed at"), 6, server.text)
        self.assertEqual(server.text.count("Traceback"), 6, server.text)

    def curl(self, *arguments, **options):
        return self.execute(program("curl"), "-sk", "--noproxy", "*", *arguments, **options)

    def dial(self, port, alpn=None):
        connection = dial(port, alpn)
        self.addCleanup(connection.close)
        return connection

    async def startUp(self):
        """A request and a session that come early wait for the lifespan."""
        await self.server.prints("starting")
        early = self.connect(f"{self.url}/session")
        request = self.spawn(program("curl"), "-skv", "--noproxy", "*", f"{self.url}/scope")
        await request.prints("> GET")
        self.assertNotIn("listening", self.server.text)
        self.server.transport.write(b"!")
        self.assertEqual(json.loads((await request.ended()).out)["state"], {"pool": "open"})
        session = await early
        stream = await session.acceptUnidirectionalStream()
        self.assertEqual(await stream.readExactly(3), b"yes")
        refused = await self.assertFailure(self.connect(f"{self.url}/scope"), error.SessionRefused)
        self.assertEqual(refused.status, 404)
        return session

    async def requests(self, version):
        url, flag = self.url, f"--http{version}"
        scope = json.loads(
            (await self.curl(flag, "-H", "daphne-root-path: /x", f"{url}/scope")).out
        )
        self.assertEqual(scope.pop("client")[0], "127.0.0.1")
        expected = {"scheme": "https", "root_path": "", "state": {"pool": "open"}}
        self.assertEqual(scope, {**expected, "http_version": version})

        # twisted.web would refuse this body, if it were left to parse it as a form.
        body, form = random.Random(1).randbytes(300_000), "content-type: multipart/form-data"
        upload = await self.curl(
            flag, "-H", form, "--data-binary", "@-", f"{url}/digest", stdin=body
        )
        self.assertEqual(upload.text, hashlib.sha256(body).hexdigest())
        large = await self.curl(flag, "-i", "-T", "-", f"{url}/digest", stdin=body + b"!")
        self.assertRegex(large.text, r"HTTP/\S+ 413")

        stream = self.spawn(program("curl"), "-skN", "--noproxy", "*", flag, f"{url}/stream")
        await stream.prints("first")
        await stream.stop()
        await self.server.prints(f"disconnected from HTTP {version}")

        early = await self.curl(flag, "-i", f"{url}/early")
        self.assertRegex(early.text, r"^HTTP/\S+ 500")
        self.assertNotIn("x-own", early.text.lower())
        # These are curl's statuses for a partial body, and for a reset stream.
        self.assertIn((await self.curl(flag, f"{url}/late")).status, (18, 92))

        module = Path(ROOT, "twisted_webtransport/_web/webtransport.js").read_bytes()
        self.assertEqual((await self.curl(flag, f"{url}/webtransport.js")).out, module)

    async def proxies(self):
        """Only a trusted peer can name the client and the scheme."""
        headers = [word for name, value in FORWARDED for word in ("-H", f"{name}: {value}")]
        url = f"http://127.0.0.1:{self.plain}/scope"
        for source, expected in (
            ("127.0.0.1", ("https", "198.51.100.7")),
            ("127.0.0.2", ("http", "127.0.0.2")),
        ):
            scope = json.loads((await self.curl("--interface", source, *headers, url)).out)
            self.assertEqual((scope["scheme"], scope["client"][0]), expected)
        for headers, expected in (FORWARDED, ("wss", "198.51.100.7")), ([], ("ws", "127.0.0.1")):
            socket = await deferToThread(OverHTTP11, self.dial(self.plain), "/", headers)
            scope = json.loads((await deferToThread(socket.receive)).data)
            self.assertEqual((scope["scheme"], scope["client"][0]), expected)
            socket.socket.close()
        await self.server.prints("closed with 1006")

    def webSockets(self, kind, alpn):
        with dial(self.port, alpn) as connection:
            self.assertEqual(kind(connection, "/refuse").status, 403)
        for last, closed in ("close", (1008, "as asked")), ("raise", (1011, "")):
            socket = kind(self.dial(self.port, alpn), "/")
            self.assertEqual(socket.headers["x-own"], "1")
            scope = json.loads(socket.receive().data)
            self.assertEqual((scope["scheme"], scope["state"]), ("wss", {"pool": "open"}))
            # There are enough of these to pause the server's reading.
            messages = [TextMessage(""), BytesMessage(b""), *(TextMessage("é") for _ in range(50))]
            socket.send(*messages)
            self.assertEqual([socket.receive() for _ in messages], messages)
            socket.send(TextMessage(last))
            self.assertEqual(socket.receive(), CloseConnection(*closed))
            socket.socket.close()

    async def slowClient(self):
        """A client that does not read makes C{send} wait, long before the 125 MiB on offer."""
        connection = await deferToThread(self.dial, self.port, "http/1.1")
        connection.sendall(b"GET /flood HTTP/1.1\r\nhost: localhost\r\n\r\n")
        self.assertLess(int((await self.server.prints(r"held after (\d+)\n"))[1]), 500)
        connection.close()

    async def shutDown(self, session):
        """WebSockets close, sessions drain, stray Tasks are cancelled, and the lifespan is last."""
        server = self.server
        await self.curl(f"{self.url}/background")
        socket = await deferToThread(lambda: OverHTTP11(self.dial(self.port, "http/1.1"), "/"))
        await deferToThread(socket.receive)
        server.signal("TERM")
        closing = await deferToThread(socket.receive)
        self.assertEqual(closing.code, 1012)
        socket.send(closing.response())
        self.assertEqual(await deferToThread(socket.read), b"")
        socket.socket.close()
        self.assertNotIn("shutting down\n", server.text)
        await session.close()
        await server.ended()
        self.assertNotIn("ran out of time", server.text)
        self.assertRegex(server.text, r"(?s)session ended.*cancelling 1 .*shutting down\n")

    async def test_failedStartUp(self):
        words = (*TWISTD, "-n", "--pidfile=", *PLUGIN, "--asgi", f"{MODULE}:failing")
        server = await self.execute(*words, cwd=ROOT)
        self.assertEqual(server.status, 1)
        self.assertIn("the application's start-up failed: no database", server.text)
        self.assertNotIn("listening", server.text)


class Lifespans(SynchronousTestCase):
    def live(self, app):
        async def both():
            lifespan = Lifespan(app)
            await lifespan.startUp()
            await lifespan.shutDown()

        loop = asyncio.new_event_loop()
        self.addCleanup(loop.close)
        loop.run_until_complete(both())

    def test_hangingStartUp(self):
        """The wait is logged, and shutdown cancels it and lets the application clean up."""
        clock, cleaned = Clock(), []

        async def app(scope, receive, send):
            try:
                await asyncio.Event().wait()
            finally:
                await asyncio.sleep(0)
                cleaned.append(True)

        async def advance(seconds):
            clock.advance(seconds)
            for _ in range(10):
                await asyncio.sleep(0)
                clock.advance(0)

        async def life():
            runner = Runner(app, clock)
            started = runner.whenStarted()
            await advance(0)
            await advance(5)
            self.assertNoResult(started)
            runner.cancelStartUp()
            stopped = runner.stop(10)
            await advance(0)
            self.failureResultOf(started, StartUpCancelled)
            self.successResultOf(stopped)

        loop = asyncio.new_event_loop()
        self.addCleanup(loop.close)
        with capturedLogs() as events:
            loop.run_until_complete(life())
        self.assertEqual([each["kind"] for each in events], ["lifespan-slow", "lifespan-cancelled"])
        self.assertEqual(cleaned, [True])

    def test_unsupported(self):
        """An application that raises, as Django does, or that answers with HTTP, has none."""
        calls = []

        async def raises(scope, receive, send):
            calls.append(scope["type"])
            raise ValueError("only HTTP")

        async def answers(scope, receive, send):
            calls.append((await receive())["type"])
            await send({"type": "http.response.start", "status": 200})
            calls.append("the response was taken")

        self.live(raises)
        self.live(answers)
        self.assertEqual(calls, ["lifespan", "lifespan.startup"])

    def test_failedShutdown(self):
        async def app(scope, receive, send):
            await receive()
            await send({"type": "lifespan.startup.complete"})
            await receive()
            raise KeyError("pool")

        self.assertIn("KeyError('pool')", str(self.assertRaises(LifespanFailed, self.live, app)))


class Mistakes(SynchronousTestCase):
    def test_notASGI(self):
        for wrong in "main:app", lambda environ, start_response: []:
            self.assertIn("scope, receive", str(self.assertRaises(TypeError, ASGISite, wrong)))

    def test_wrongReactor(self):
        raised = self.assertRaises(error.NotSupported, ASGISite, application.app, reactor=Clock())
        self.assertIn("--reactor=asyncio", str(raised))
