"""
--site, --wsgi and --health.
"""

import json
import os
import threading
from pathlib import Path
from signal import SIGTERM

from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.endpoints import HostnameEndpoint, UNIXClientEndpoint, connectProtocol
from twisted.internet.error import ConnectionRefusedError
from twisted.internet.protocol import Protocol
from twisted.internet.task import Clock
from twisted.internet.threads import deferToThread
from twisted.logger import capturedLogs
from twisted.trial.unittest import SynchronousTestCase
from twisted.web.server import Site
from twisted.web.static import Data, File

from twisted_webtransport import error
from twisted_webtransport._cli.applications import wsgi
from twisted_webtransport._cli.tap import buildFactory, buildService, makeService

from ..support.options import parsed
from ..support.processes import ROOT, LiveCase, freePort, program
from ..support.sites import Leaf, tree

ECHO = ("--route", "/echo=twisted_webtransport:EchoSession")
PROXIED = ("X-Forwarded-For: 192.0.2.7", "X-Forwarded-Proto: https")
# What a test serves, as the option's value names it.
served = None
SERVED = f"{__name__}:served"


def describe(environ, start_response):
    start_response("200 OK", [])
    body = environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"] or 0)).decode()
    texts = {name: value for name, value in environ.items() if isinstance(value, str)}
    return [json.dumps({"body": body, **texts}).encode()]


def broken():
    return 1 / 0


async def asynchronous(scope, receive, send):
    pass


class Exchange(Protocol):
    """One HTTP/1.1 request, written by hand."""

    def __init__(self):
        self.received, self.answered, self.closed = b"", Deferred(), Deferred()

    def dataReceived(self, data):
        self.received += data
        if not self.answered.called:
            self.answered.callback(None)

    def connectionLost(self, reason):
        self.closed.callback(None)

    def begin(self, path, *headers, method="GET"):
        lines = [f"{method} {path} HTTP/1.1", "Host: a.example", "Connection: close", *headers]
        self.transport.write("".join(f"{each}\r\n" for each in lines).encode())

    async def finish(self, body=b""):
        """The response's status and body, which must have come in one chunk."""
        self.transport.write(b"\r\n" + body)
        await self.closed
        head, _, body = self.received.partition(b"\r\n\r\n")
        return int(head.split()[1]), body.split(b"\r\n")[1] if b"chunked" in head else body


class Choosing(SynchronousTestCase):
    def test_complaints(self):
        """Each mistake ends the command with one line that names it."""
        for text, *arguments in [
            ("--site and --wsgi each say", "--site", "a:b", "--wsgi", "a:b"),
            ("--wsgi and --path each say", "--path", ".", "--wsgi", "a:b"),
            ("No module named 'absent'", "--site", "absent:site"),
            ("a function that returns one, but got str", "--site", "os:getcwd"),
            ("ZeroDivisionError", "--site", f"{__name__}:broken"),
            ("Is it for --wsgi", "--site", f"{__name__}:describe"),
            ("Is it for --asgi", "--wsgi", f"{__name__}:asynchronous"),
            ("but got str", "--wsgi", "os:sep"),
            ("takes other arguments", "--wsgi", "os:getcwd"),
            ("as in --asgi os:app", "--asgi", "os"),
            ("Put app = broken() in its module", "--asgi", f"{__name__}:broken"),
            ("Is it for --wsgi", "--asgi", f"{__name__}:describe"),
            ("--max-body-size must be a size", "--max-body-size", "lots"),
            (": --listen-plain needs --websocket", "--listen", "tcp:0", "--listen-plain", "tcp:0"),
            ("--health up: expected a path", "--health", "up"),
        ]:
            message = str(self.assertRaises(SystemExit, makeService, parsed(*arguments)))
            self.assertIn(text, message)
            self.assertNotIn("\n", message)

    def test_kindsOfSite(self):
        global served
        root = tree()
        site = Site(root)
        for served in (root, lambda: root, site, lambda: site):  # noqa: B007
            built = buildFactory(parsed("--site", SERVED), Clock(), None)._site
            self.assertIs(built.resource, root)
        self.assertIs(built, site)
        self.assertIs(site.requestFactory, Site.requestFactory)


class Serving(LiveCase):
    def serve(self, option, application, *arguments, plain="127.0.0.1:0"):
        global served
        served = application
        listen = ("--listen", "127.0.0.1:0", "--listen-plain", plain, "--websocket")
        chosen = (option, SERVED) if option else ()
        self.service = buildService(parsed(*chosen, *listen, *arguments), reactor)
        self.service.startService()
        self.addCleanup(self.turn)
        self.addCleanup(self.service.stopService)
        secure, plain = self.service.addresses
        self.url = f"https://127.0.0.1:{secure.port}"
        if hasattr(plain, "port"):
            self.endpoint = HostnameEndpoint(reactor, "127.0.0.1", plain.port)
        else:
            self.endpoint = UNIXClientEndpoint(reactor, plain.name)

    async def ask(self, *request, body=b"", **options):
        exchange = await connectProtocol(self.endpoint, Exchange())
        exchange.begin(*request, **options)
        return await exchange.finish(body)

    async def environ(self, *headers, **options):
        return json.loads((await self.ask("/", *headers, **options))[1])

    async def refusal(self, path):
        refused = self.assertFailure(self.connect(self.url + path), error.SessionRefused)
        return (await refused).status

    async def test_site(self):
        """Sessions in the tree and on routes both work, and a resource sees past the proxy."""
        who = Leaf(
            lambda request: f"{request.getClientAddress().host} {request.isSecure()}".encode()
        )
        route = ("--route", "/routed=twisted_webtransport:EchoSession")
        self.serve("--site", tree(who=who), "--trusted-proxy", "127.0.0.1", *route)
        for path in ("/echo", "/routed"):
            await (await self.connect(self.url + path)).close()
        self.assertEqual(await self.ask("/who", *PROXIED), (200, b"192.0.2.7 True"))
        self.assertEqual(await self.ask("/who"), (200, b"127.0.0.1 False"))

    async def test_maxBodySize(self):
        """One byte too many gets 413, whether or not the length is stated."""
        for option, application in ("--wsgi", describe), ("--site", Leaf(lambda request: b"ok")):
            self.serve(option, application, "--max-body-size", "5")
            with capturedLogs() as events:
                for body, expected in (b"12345", 200), (b"123456", 413):
                    stated = await self.ask("/", f"Content-Length: {len(body)}", body=body)
                    chunks = b"".join(b"1\r\n%c\r\n" % each for each in body) + b"0\r\n\r\n"
                    chunked = await self.ask("/", "Transfer-Encoding: chunked", body=chunks)
                    self.assertEqual((stated[0], chunked[0]), (expected, expected))
            limits = [each["option"] for each in events if each.get("kind") == "limit"]
            self.assertEqual(set(limits), {"max-body-size"})

    async def test_browserModule(self):
        """The server supplies the module, even ahead of a leaf, unless the root has its own."""
        ours = (ROOT / "twisted_webtransport/_web/webtransport.js").read_bytes()
        folder = Path(self.mktemp())
        (folder / "empty").mkdir(parents=True)
        (folder / "webtransport.js").write_bytes(b"own")
        for option, application, expected in [
            ("--wsgi", describe, ours),
            ("--site", Leaf(lambda request: b"everything"), ours),
            ("--site", File(str(folder / "empty")), ours),
            ("--site", File(str(folder)), b"own"),
            ("--site", tree(**{"webtransport.js": Data(b"own", "text/javascript")}), b"own"),
        ]:
            self.serve(option, application)
            self.assertEqual(await self.ask("/webtransport.js"), (200, expected))

    async def test_sessionsNeverReachWSGI(self):
        """No view runs for a session, and an application gets no echo that it did not ask for."""
        calls = []
        self.serve("--wsgi", lambda *arguments: calls.append(arguments))
        self.assertEqual((await self.refusal("/echo"), calls), (404, []))

    async def test_bodiesAndHeaders(self):
        self.serve("--wsgi", describe)
        headers = ("Transfer-Encoding: chunked", "Cookie: a=1", "Cookie: b=2", "X_User: root")
        seen = await self.environ(*headers, method="POST", body=b"2\r\nhi\r\n0\r\n\r\n")
        self.assertEqual((seen["body"], seen["HTTP_COOKIE"]), ("hi", "a=1; b=2"))
        self.assertNotIn("HTTP_X_USER", seen)
        # Over HTTP/2, curl states no length for an upload from a pipe.
        curl = [program("curl"), "-sk", "--noproxy", "*", "--http2", "-T", "-", self.url]
        seen = json.loads((await self.execute(*curl, stdin=b"x" * 300_000)).text)
        self.assertEqual((len(seen["body"]), seen["SERVER_PROTOCOL"]), (300_000, "HTTP/2"))
        self.assertEqual(seen["wsgi.url_scheme"], "https")
        seen = json.loads((await self.execute(*curl[:4], "--http1.1", self.url)).text)
        self.assertEqual((seen["SERVER_PROTOCOL"], seen["wsgi.url_scheme"]), ("HTTP/1.1", "https"))

    async def test_schemeAndAddress(self):
        """Only a trusted proxy is believed, over TCP or a UNIX socket."""
        for plain, trusted, expected in [
            ("127.0.0.1:0", "127.0.0.1", ("https", "192.0.2.7")),
            ("127.0.0.1:0", "unix", ("http", "127.0.0.1")),
            ("unix:trusted.sock", "unix", ("https", "192.0.2.7")),
            ("unix:other.sock", "127.0.0.1", ("http", "")),
        ]:
            self.serve("--wsgi", describe, "--trusted-proxy", trusted, plain=plain)
            seen = await self.environ(*PROXIED)
            self.assertEqual((seen["wsgi.url_scheme"], seen["REMOTE_ADDR"]), expected)

    def serveSlowView(self, *arguments):
        """A view that sets the first Deferred's result to its thread, and waits for the event."""
        entered, release = Deferred(), threading.Event()
        self.addCleanup(release.set)

        def slow(environ, start_response):
            reactor.callFromThread(entered.callback, threading.current_thread())
            release.wait()
            start_response("200 OK", [])
            return [b"late"]

        self.serve("--wsgi", slow, *arguments)
        return entered, release

    async def test_busyAndThenStopping(self):
        """A full pool answers 503 but stays healthy. Shutdown finishes its work and ends it."""
        self.patch(wsgi, "THREADS", 1)
        self.patch(wsgi, "MOST_WAITING", 0)
        entered, release = self.serveSlowView("--health", "/up")
        first = Deferred.fromCoroutine(self.ask("/"))
        thread = await entered
        self.assertEqual([(await self.ask(path))[0] for path in ("/", "/up")], [503, 200])
        stopped = self.service.stopService()
        release.set()
        self.assertEqual((await gatherResults([first, stopped]))[0], (200, b"late"))
        self.assertFalse(thread.is_alive())

    async def test_stuckView(self):
        """Shutdown gives up on a view that does not return, whose thread cannot block the exit."""
        self.patch(wsgi, "STOP_SECONDS", 0)
        entered, release = self.serveSlowView("--drain-timeout", "0")
        exchange = await connectProtocol(self.endpoint, Exchange())
        exchange.begin("/", "")
        thread = await entered
        with capturedLogs() as events:
            await self.service.stopService()
        counts = [each["count"] for each in events if each.get("kind") == "shutdown-timeout"]
        self.assertEqual((counts, thread.daemon), ([1], True))
        release.set()
        await deferToThread(thread.join)

    async def test_health(self):
        """With any site or none, it answers 200, and 503 to a probe that shutdown overtakes."""
        for option, application, *arguments in [
            ("--site", tree()),
            ("--wsgi", describe),
            (None, None, "--path", "."),
            (None, None, *ECHO),
            (None, None),
        ]:
            self.serve(option, application, "--health", "/is/up", *arguments)
            probe = await connectProtocol(self.endpoint, Exchange())
            probe.begin("/is/up")
            for method in ("GET", "OPTIONS"):
                self.assertEqual(await self.ask("/is/up?x", method=method), (200, b"ok\n"))
            self.assertNotEqual((await self.ask("/is/up/more"))[1], b"ok\n")
            stopped = self.service.stopService()
            self.assertEqual(await probe.finish(), (503, b"shutting down\n"))
            await stopped


class OnWorkers(LiveCase):
    async def test_healthThroughReplacement(self):
        """A worker that is replaced stays healthy. The supervisor never loads the application."""
        folder, port = Path(self.mktemp()).absolute(), freePort()
        folder.mkdir()
        (folder / "app.py").write_text(
            "import os\n"
            "print(os.getpid(), file=open('loaded', 'a'), flush=True)\n"
            "def app(environ, start_response): pass\n"
        )
        options = ["--workers=1", "--wsgi=app:app", "--health=/up", "--websocket"]
        server = await self.twistd(*options, f"--listen-plain=127.0.0.1:{port}", cwd=folder)
        endpoint = HostnameEndpoint(reactor, "127.0.0.1", port)

        async def overtakenProbe(signal):
            """What a probe gets if its worker begins to drain while the request is arriving."""
            probe, idle = [await connectProtocol(endpoint, Exchange()) for _ in range(2)]
            probe.begin("/up")
            idle.transport.write(b"GET /up HTTP/1.1\r\nHost: a.example\r\n\r\n")
            await idle.answered
            signal()
            await idle.closed
            return (await probe.finish())[0]

        def loaded():
            return [int(each) for each in (folder / "loaded").read_text().split()]

        self.assertEqual(await overtakenProbe(lambda: os.kill(loaded()[-1], SIGTERM)), 200)
        self.assertEqual(await overtakenProbe(lambda: server.signal("TERM")), 503)
        await self.assertFailure(connectProtocol(endpoint, Exchange()), ConnectionRefusedError)
        await server.ended()
        self.assertNotIn(server.pid, loaded())
