"""
Shutdown, renewal, logs and metrics; and several processes behind HAProxy.
"""

import json
import re
import shlex
import sys
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families
from twisted.internet import reactor
from twisted.internet.defer import DeferredQueue
from twisted.internet.testing import MemoryReactorClock
from twisted.web.test.requesthelper import DummyRequest

from twisted_webtransport import (
    EchoSession,
    MetricsResource,
    ReconnectingSessionService,
    ServerCertificate,
    WebTransportClient,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    error,
)
from twisted_webtransport.testing import Loopback

from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.harness import Harness
from ..support.processes import ROOT, TWISTD, LiveCase, freePort, program


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


class InMemory(Harness, Case):
    def test_renewal(self):
        """A new certificate serves new connections; a broken one is logged once and not used."""
        old, new = Issued(), Issued()
        file, clock = Path(saved(self, old.pem, old.keyPEM())), MemoryReactorClock()
        certificate = ServerCertificate.fromFiles(file)
        factory = WebTransportServerFactory(EchoSession, reactor=clock)
        WebTransportService(factory, "tcp:443", certificate).startService()
        before = self.serve(EchoSession, certificate=certificate, http3=True).connect().client
        for content, serving in ((new.pem + old.keyPEM(), old), (new.pem + new.keyPEM(), new)):
            file.write_bytes(content)
            clock.pump([10, 10])
            for http3 in ("off", "only"):
                self.net.connect(certificateHashes=[serving.hash], http3=http3)
        self.assertEqual(len(self.logged("bad-certificate")), 1)
        self.assertIn(new.hash.hex(), self.logged("certificate")[-1])
        self.assertEqual(self.echoed(before, b"kept"), b"kept")

    def test_sessionEvent(self):
        """It has the facts as fields, and the peer's text cannot start a line."""
        client, _ = self.start(EchoSession, "/a?secret")
        self.echoed(client, b"abc")
        self.net.advance(2)
        self.wait(client.close(3, "bye\n{log_level}"))
        (event,) = [each for each in self.events if each.get("kind") == "session-ended"]
        facts = [event[k] for k in ("path", "dialect", "duration", "bytesReceived", "bytesSent")]
        self.assertEqual(facts, ["/a", "draft-16", 2, 3, 3])
        self.assertRegex(
            self.logged("session-ended")[0], r"^127.0.0.1:\d+: .*3: 'bye\\n{log_level}'$"
        )

    def test_reprHasNoQuery(self):
        """An application's exception may quote the request, and be logged."""
        request = Loopback().connect("/room?token=secret").server.request
        self.assertEqual(("/room" in repr(request), "secret" in repr(request)), (True, False))

    def test_metrics(self):
        """Counters include sessions that are open, and keep those that have ended."""
        client, _ = self.start({"/": EchoSession})
        resource = MetricsResource(self.net.factory)
        self.echoed(client, b"abc")
        self.assertRaises(error.SessionRefused, self.net.connect, "/no")
        for live in (1, 0):
            found = samples(resource.render_GET(DummyRequest([])).decode())
            self.assertEqual(found["webtransport_stream_bytes_total", "in"], 3)
            self.assertEqual(found["webtransport_sessions_refused_total", "404"], 1)
            self.assertEqual(
                (found["webtransport_sessions",], found["webtransport_connections",]), (live, live)
            )
            self.wait(client.close())

    def test_metricsWithoutTheExtra(self):
        real, sys.modules["prometheus_client"] = sys.modules["prometheus_client"], None
        self.addCleanup(sys.modules.__setitem__, "prometheus_client", real)
        self.assertIn(
            "[metrics]", str(self.assertRaises(error.NotSupported, MetricsResource, None))
        )


class Member(WebTransportSession):
    async def sessionStarted(self):
        self.heard = DeferredQueue()
        self.stream = await self.openBidirectionalStream()
        rest = b""
        async for chunk in self.stream:
            *lines, rest = (rest + chunk).split(b"\n")
            for line in lines:
                self.heard.put(json.loads(line))

    def sessionDraining(self):
        self.close()

    async def hears(self, **event):
        while not event.items() <= (await self.heard.get()).items():
            pass


class Processes(LiveCase):
    async def test_sigterm(self):
        """It stops accepting, lets sessions work until the deadline, closes them and exits."""
        port = freePort()
        server = await self.twistd("--http3", "--drain-timeout", 2, "--metrics", port)
        sessions = [await self.connect(f"{server.url}/echo", http3=x) for x in ("off", "only")]
        done = await self.execute(
            program("curl"), "-s", "--noproxy", "*", f"127.0.0.1:{port}/metrics"
        )
        self.assertEqual(samples(done.text)["webtransport_sessions",], 2)
        server.signal("TERM")
        for session, http3 in zip(sessions, ("off", "only"), strict=True):
            await session.whenDraining()
            await self.assertFailure(self.connect(server.url, http3=http3), error.ConnectFailed)
            session.sendDatagram(b"works")
            self.assertEqual(await session.receiveDatagram(), b"works")
        for session in sessions:
            self.assertEqual((await session.whenClosed()).reason, "the server is shutting down")
        self.assertEqual((await server.ended()).status, -15)
        self.assertIn("Server Shut Down", server.text)
        self.assertNotIn("Traceback", server.text)

    async def test_hangUp(self):
        """Without workers, SIGHUP is a shutdown too, however often it comes."""
        server = await self.twistd()
        session = await self.connect(f"{server.url}/echo")
        server.signal("HUP")
        await session.whenDraining()
        server.signal("HUP")
        session.sendDatagram(b"works")
        self.assertEqual(await session.receiveDatagram(), b"works")
        await session.close()
        self.assertEqual((await server.ended()).status, 0)
        self.assertNotIn("Traceback", server.text)

    async def test_haproxyAndRedis(self):
        """With the shipped files, two processes share a room and one drains into the other."""
        issued, ports = Issued(), {each: freePort() for each in ("443", "8441", "8442", "6379")}
        key = saved(self, issued.pem, issued.keyPEM())
        redis = ["--bind", "127.0.0.1", "--port", ports["6379"], "--save", ""]
        await self.spawn(program("redis-server"), *redis).prints("Ready to accept")
        unit = (ROOT / "deploy/webtransport@.service").read_text().replace("\\\n", "")
        command = re.sub(r"/etc/\S+", key, re.search("ExecStart=(.*)", unit)[1])
        servers = []
        for port in ("8441", "8442"):
            arguments = shlex.split(command.replace("%i", str(ports[port])))[1:]
            env = {"CHAT_REDIS": f"127.0.0.1:{ports['6379']}"}
            servers.append(self.spawn(*TWISTD, *arguments, cwd=ROOT, env=env))
            await servers[-1].prints("Rooms are on Redis")
        settings = (ROOT / "deploy/haproxy.cfg").read_text().replace("bind :", "bind 127.0.0.1:")
        settings = re.sub(r":(443|844\d)", lambda found: f":{ports[found[1]]}", settings)
        self.spawn(program("haproxy"), "-db", "-n", 100, "-f", saved(self, settings.encode()))

        services, members = [], []
        for name in "ab":
            client = WebTransportClient(reactor, certificateHashes=[issued.hash])
            url = f"https://127.0.0.1:{ports['443']}/chat?room=r&name={name}"
            services.append(
                ReconnectingSessionService(client, url, Member, retryPolicy=lambda n: 0.05)
            )
            services[-1].startService()
            self.addCleanup(services[-1].stopService)
            members.append(await services[-1].whenConnected())
            await members[-1].hears(name=name, notice="joined")
        for server in servers:
            await server.prints("began in")
        members[0].stream.write(b"across\n")
        await members[1].hears(name="a", text="across")

        moving = int(f":{members[1].request.host.port}: session" in servers[0].text)
        self.assertIn(f":{members[moving].request.host.port}: session", servers[0].text)
        servers[0].signal("TERM")
        await servers[0].prints("Server Shut Down")
        await servers[1].until(lambda: servers[1].text.count("began in") == 2)
        moved = await services[moving].whenConnected()
        self.assertIsNot(moved, members[moving])
        moved.stream.write(b"moved\n")
        await members[1 - moving].hears(text="moved")
        for server in servers:
            self.assertNotIn("Traceback", server.text)
