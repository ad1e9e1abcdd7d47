"""
Shutdown ends within drainTimeout and closeTimeout, whatever the peers do.
"""

import socket
import ssl
from dataclasses import replace
from urllib.parse import urlsplit

from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThread
from twisted.web.server import NOT_DONE_YET, Site

from twisted_webtransport import Limits, ProxySessionFactory, WebTransportSession, error
from twisted_webtransport._server import shutdown
from twisted_webtransport._server.tcp import protocol
from twisted_webtransport.testing import Loopback

from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.harness import BIG, SMALL, Harness
from ..support.processes import LiveCase
from ..support.protocols import Recording
from ..support.raw import dial
from ..support.sites import Leaf, tree

LIMITS = replace(SMALL, drainTimeout=5, closeTimeout=2)


class Bound(Harness):
    def shutDown(self, server):
        """The session's own deadline is put off, as it is by a peer that takes a trickle."""
        driver = server._sessionDriver
        driver.flow.limits = driver.carrier.limits = replace(LIMITS, closeTimeout=1000)
        draining = self.net.factory.drain()
        self.net.advance(6.9)
        closing = server.close()
        self.assertNoResult(draining)
        self.wait(draining, within=0.2)
        self.assertEqual(len(self.logged("shutdown-timeout")), 1)
        return self.fails(error.LimitExceeded, closing)

    def test_unsentData(self):
        """A session that still has data to send is aborted, and told why."""
        client, server = self.start(limits=LIMITS)
        self.streams(server, client)[0].write(BIG)
        self.assertIn("shutdown ran out of time", str(self.shutDown(server)))
        self.assertIn("shutdown", str(self.fails(error.LimitExceeded, server.whenClosed())))
        self.fails(error.SessionAborted, client.whenClosed())

    def test_inTime(self):
        """A shutdown that ends in time aborts nothing."""
        client, _ = self.start(limits=LIMITS)
        self.wait(self.net.factory.drain(), within=5.5)
        self.net.advance(10)
        self.assertTrue(self.wait(client.whenClosed()).byPeer)
        self.assertEqual(self.logged("shutdown-timeout"), [])

    def test_deafPeer(self):
        """A peer that takes nothing does not get another closeTimeout for its connection."""
        client, server = self.start(limits=LIMITS)
        self.streams(server, client)[0].write(BIG)
        self.pair.hold()
        self.wait(self.net.factory.drain(), within=7.1)
        self.fails(error.LimitExceeded, server.whenClosed())


class OverHTTP2(Bound, Case):
    pass


class OverHTTP3(Bound, Case):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}

    def test_unacknowledgedClose(self):
        """A close that is still waiting for the peer's acknowledgement fails, and says why."""
        client, server = self.start(limits=LIMITS)
        stream, _ = self.streams(server, client)
        self.pair.hold()
        stream.write(b"x")
        self.assertIn("shutdown ran out of time", str(self.shutDown(server)))


class IdleClients(Case):
    """Clients that never answer our TLS close, as their connection rests in a pool."""

    def dial(self, alpn):
        self.requests, client = [], Recording()
        slow = Leaf(lambda request: self.requests.append(request) or NOT_DONE_YET)
        self.tcp = dial(self.serve(None, site=Site(tree(slow=slow))), client, alpn)
        return client

    def assertEndsSoon(self, draining):
        self.tcp.held = True
        self.wait(draining, within=0.6)
        self.assertEqual(self.logged("shutdown-timeout"), [])

    def test_spare(self):
        """A browser opens a spare connection, and asks nothing on it."""
        for alpn in b"h2", b"http/1.1":
            self.dial(alpn)
            self.assertEndsSoon(self.net.factory.drain())

    def test_keptAlive(self):
        """A response that ends during shutdown arrives whole."""
        client = self.dial(b"http/1.1")
        client.transport.write(b"GET /slow HTTP/1.1\r\nhost: a\r\n\r\n")
        self.net.flush()
        draining = self.net.factory.drain()
        self.net.advance(5)
        self.requests[0].write(BIG)
        self.requests[0].finish()
        self.assertEndsSoon(draining)
        self.assertTrue(client.data.endswith(BIG + b"\r\n0\r\n\r\n"))


class IdleSockets(LiveCase):
    timeout = 20

    async def check(self, endpoint):
        self.patch(protocol, "GOODBYE_SECONDS", 0)
        url = self.listen(WebTransportSession, endpoint, limits=Limits(closeTimeout=1000))
        context = ssl.create_default_context()
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        plain = socket.create_connection(("127.0.0.1", urlsplit(url).port))
        client = await deferToThread(context.wrap_socket, plain, suppress_ragged_eofs=False)
        self.addCleanup(client.close)
        client.sendall(b"HEAD / HTTP/1.1\r\nhost: a\r\n\r\n")
        self.assertIn(b" 405 ", await deferToThread(client.recv))
        await self.factory.drain()
        # A close without TLS's own would raise here.
        self.assertEqual(client.recv(), b"")

    async def test_ourTLS(self):
        await self.check("tcp:0:interface=127.0.0.1")

    async def test_endpointsTLS(self):
        issued = Issued()
        key = saved(self, issued.pem, issued.keyPEM())
        await self.check(f"ssl:0:interface=127.0.0.1:privateKey={key}")


class Crowd(Harness):
    """Ten sessions on a connection each, where a slice has room for four calls."""

    def gather(self, perTurn=4, **limits):
        self.patch(shutdown, "CALLS_PER_TURN", perTurn)
        self.serve(limits=replace(LIMITS, **limits), **self.serverOptions)
        self.pairs = [self.net.connect(**self.clientOptions) for _ in range(10)]
        self.turns = [[]]
        for member in self.net.factory._registry.members:
            for name in "goAway", "close", "abort":
                self.count(member, name, f"connection {name}")
        for pair in self.pairs:
            pair.server.whenDraining().addCallback(lambda _: self.turns[-1].append("warned"))
            for name in "close", "abort":
                self.count(pair.server._sessionDriver, name, f"session {name}")
        self.markTurns()

    def count(self, target, name, label):
        real = getattr(type(target), name)

        def counted(each, *args):
            if each is target:
                self.turns[-1].append(label)
            return real(each, *args)

        self.patch(type(target), name, counted)

    def markTurns(self):
        """A fake clock runs many turns in one advance, so take each new timer for a turn."""
        callLater = self.net.clock.callLater

        def inNewTurn(function, *args, **kwargs):
            self.turns.append([])
            function(*args, **kwargs)

        self.patch(
            self.net.clock,
            "callLater",
            lambda delay, *args, **kwargs: callLater(delay, inNewTurn, *args, **kwargs),
        )

    def assertSliced(self, label):
        counts = [turn.count(label) for turn in self.turns]
        self.assertEqual(sum(counts), 10, label)
        self.assertLessEqual(max(counts), 4, label)

    def test_closing(self):
        self.gather()
        self.wait(self.net.factory.drain(), within=6.9)
        for label in "connection goAway", "warned", "session close":
            self.assertSliced(label)
        self.assertEqual(self.logged("shutdown-timeout"), [])
        for pair in self.pairs:
            self.assertTrue(self.wait(pair.client.whenClosed()).byPeer)

    def test_aborting(self):
        self.gather()
        for pair in self.pairs:
            driver = pair.server._sessionDriver
            driver.flow.limits = driver.carrier.limits = replace(LIMITS, closeTimeout=1000)
            self.streams(pair.server, pair.client)[0].write(BIG[:100_000])
        self.wait(self.net.factory.drain(), within=7.1)
        self.assertSliced("session abort")
        for pair in self.pairs:
            failure = self.fails(error.LimitExceeded, pair.server.whenClosed())
            self.assertIn("shutdown ran out of time", str(failure))

    def test_stepsKeepTheirOrder(self):
        """Every session is warned before any is closed, however short drainTimeout is."""
        self.gather(drainTimeout=0)
        self.wait(self.net.factory.drain(), within=2.1)
        steps = [each for turn in self.turns for each in turn if not each.startswith("connection")]
        self.assertEqual(steps, ["warned"] * 10 + ["session close"] * 10)

    def test_fewAtOnce(self):
        self.gather(perTurn=shutdown.CALLS_PER_TURN)
        self.net.factory.drain()
        self.assertEqual(self.turns, [["connection goAway"] * 10 + ["warned"] * 10])


class CrowdOverHTTP2(Crowd, Case):
    pass


class CrowdOverHTTP3(Crowd, Case):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}


class Lingering(Case):
    """Uploads whose close has succeeded, and which the application has yet to read."""

    def slowServer(self, **options):
        got = self.got = []

        class Slow(WebTransportSession):
            async def bidirectionalStreamReceived(self, stream):
                size = 0
                while data := await stream.read(50_000):
                    size += len(data)
                    await deferLater(net.clock, 1)
                got.append(size)

        net = self.serve(Slow, **options)
        return net

    def upload(self, session, size):
        stream = self.wait(session.openBidirectionalStream())
        stream.write(bytes(size))
        stream.finish()
        self.wait(session.close(), within=10)

    def test_shutdownWaits(self):
        self.upload(self.slowServer().connect().client, 200_000)
        self.assertEqual(self.got, [])
        self.wait(self.net.factory.drain(), within=10)
        self.assertEqual(self.got, [200_000])

    def test_proxyWaits(self):
        """The proxy's shutdown lasts until the upstream server has it all."""
        up = self.slowServer()
        relay = ProxySessionFactory(up.clock, "https://localhost/", client=up.client())
        proxy = Loopback(relay, clock=up.clock)
        self.upload(proxy.connect().client, 500_000)
        (upstream,) = up.factory.openSessions
        self.wait(proxy.factory.drain(), within=20)
        self.assertEqual(upstream.statistics().bytesReceived, 500_000)

    def test_newSessionsWait(self):
        """Past the limit on connections, new sessions are refused and no data is dropped."""
        client = self.slowServer(limits=Limits(maxConnections=2)).client()
        self.wait(client.connect("https://localhost/"))
        for _ in "12":
            self.upload(self.wait(client.connect("https://localhost/")), 200_000)
        refused = self.fails(error.SessionRefused, client.connect("https://localhost/"))
        self.assertEqual(refused.status, 503)
        self.net.advance(10)
        self.assertEqual(self.got, [200_000] * 2)
        self.wait(client.connect("https://localhost/"))
