"""
The reverse proxy.
"""

import random
from itertools import product

from twisted.internet.defer import Deferred, DeferredQueue, fail
from twisted.internet.error import ConnectionRefusedError
from twisted.internet.task import Clock
from twisted.web.http_headers import Headers

from twisted_webtransport import (
    CloseInfo,
    EchoSession,
    Limits,
    ProxySessionFactory,
    ServerCertificate,
    SessionFactory,
    WebTransportClient,
    WebTransportSession,
    error,
)
from twisted_webtransport.testing import Loopback

from ..interop.puppet import NodePuppet
from ..support import wire as w
from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.harness import BIG, SMALL, WINDOW
from ..support.processes import COMMAND, LiveCase
from ..support.raw import CERTIFICATE, GET, RawClient, RawServer, wtheaders


class ProxyCase(Case):
    near, far = "draft-16", "draft-05"
    # HTTP/3 names no dialect, and has options of its own.
    http3 = {"http3": True}, {"http3": "only"}

    def options(self, dialect):
        return self.http3 if dialect == "h3" else ({"dialect": dialect},) * 2

    def chain(self, sessions=WebTransportSession, url="https://up.example/", limits=SMALL):
        options = {"limits": limits, "allowedOrigins": ["*"], "clock": Clock()}
        self.origin = Loopback(
            sessions, certificate=CERTIFICATE, **options, **self.options(self.far)[0]
        )
        client = self.origin.client(**(self.http3[1] if self.far == "h3" else {}))
        proxy = ProxySessionFactory(options["clock"], url, client=client)
        self.serve(proxy, **options, **self.options(self.near)[0])

    def connect(self, path="/", **options):
        self.pair = self.net.connect(path, **self.options(self.near)[1], **options)
        return self.pair.client, self.origin.factory.openSessions[-1]

    def ends(self, *args):
        self.chain(*args)
        return self.connect()

    def streams(self, opener, acceptor):
        near = self.wait(opener.openBidirectionalStream())
        far = self.wait(acceptor.acceptBidirectionalStream())
        # This answers it, where streams have headers.
        far.write(b"")
        return near, far

    def refusal(self, **options):
        with self.assertRaises(error.SessionRefused) as caught:
            self.net.connect(**options)
        return caught.exception


class Requests(ProxyCase):
    def test_passedOn(self):
        """Origin, query, headers and subprotocol go up, and the answer comes down."""

        class Factory(SessionFactory):
            subprotocols = ["b"]

            def buildSession(self, request):
                request.responseHeaders.addRawHeader("set-cookie", "a=1")
                return WebTransportSession()

        self.chain(Factory(), "https://up.example/app?key=1")
        headers = Headers({"authorization": ["t"], "forwarded": ["for=192.0.2.1"]})
        client, server = self.connect(
            "/in?a=%20b", origin="https://page.example", headers=headers, subprotocols=["a", "b"]
        )
        seen = server.request
        self.assertEqual(
            (seen.authority, seen.path, seen.query), ("up.example", "/app", "key=1&a=%20b")
        )
        self.assertEqual((seen.origin, client.subprotocol), ("https://page.example", "b"))
        self.assertEqual(seen.headers.getRawHeaders("authorization"), ["t"])
        earlier, ours = seen.headers.getRawHeaders("forwarded")
        self.assertEqual(earlier, "for=192.0.2.1")
        self.assertRegex(ours, r'^for=127.0.0.1;by=_\w+;host="localhost";proto=https$')
        self.assertEqual(client.request.responseHeaders.getRawHeaders("set-cookie"), ["a=1"])

    def test_refusal(self):
        """The client waits for upstream, and gets its refusal."""
        factory, decision = SessionFactory(), Deferred()
        factory.buildSession = lambda request: decision
        self.chain(factory)
        connecting = self.net.client().connect("https://localhost/")
        self.net.advance(5)
        self.assertNoResult(connecting)
        decision.errback(error.SessionRefused(429, Headers({"retry-after": ["3"]})))
        refusal = self.fails(error.SessionRefused, connecting)
        self.assertEqual(
            (refusal.status, refusal.headers.getRawHeaders("retry-after")), (429, ["3"])
        )

    def test_gatewayErrors(self):
        """Unreachable or untrusted is 502, and slow is 504."""

        class Endpoint:
            def __init__(self, result):
                self.connect = lambda factory: result

        clock = Clock()
        for status, why, client in [
            (502, "refused", lambda *_: Endpoint(fail(ConnectionRefusedError()))),
            (504, "took over", lambda *_: Endpoint(Deferred())),
            (502, "certificate", Loopback(EchoSession, clock=clock).client(verify=True)),
        ]:
            if callable(client):
                client = WebTransportClient(clock, endpointFactory=client)
            self.serve(
                ProxySessionFactory(clock, "https://up.example/", client=client), clock=clock
            )
            self.assertEqual(self.refusal().status, status)
            self.assertIn(why, self.logged("proxy-failed")[-1])

    def test_loop(self):
        """A request that comes round again is 508."""
        front = SessionFactory()
        self.serve(front)
        proxy = ProxySessionFactory(self.net.clock, "https://localhost/", client=self.net.client())
        front.buildSession = lambda request: proxy
        self.assertEqual(self.refusal().status, 508)

    def test_pooling(self):
        """Upstream connections are shared, within their session limit."""
        self.chain(limits=Limits(maxSessions=2))
        peers = [self.connect()[1].request.peer for _ in range(5)]
        self.assertEqual([peers.count(each) for each in peers], [2, 2, 2, 2, 1])


class Sharing(ProxyCase):
    """What one user does costs the others on its upstream connection nothing."""

    def test_everyHeaderSize(self):
        """Up to the limit a request is accepted, and past it refused, in any bytes."""
        self.chain(limits=Limits(maxHeaderSize=4096))
        bystander, _ = self.connect()
        # Huffman coding makes a backslash 19 bits long.
        for byte, sizes in (("a", range(3400, 3800, 16)), ("\\", range(1400, 1600, 8))):
            statuses = set()
            for size in sizes:
                try:
                    self.connect(headers=Headers({"cookie": [byte * size]}))
                    statuses.add(200)
                except error.SessionRefused as refusal:
                    statuses.add(refusal.status)
            self.assertEqual(statuses, {200, 431})
        self.assertNoResult(bystander.whenClosed())

    def test_manyAborts(self):
        """A connection is retired before upstream would end it for its resets."""
        self.chain(limits=Limits(maxWastedFrames=60, maxSessions=10))
        bystander, _ = self.connect()
        for _ in range(80):
            self.connect()[0].abort()
            self.net.flush()
        self.assertNoResult(bystander.whenClosed())

    def test_manyStreamResets(self):
        """Where a stream's reset is RST_STREAM, many retire the connection and end nobody."""
        self.near = self.far = "kinnear-00"
        self.chain(limits=Limits(maxWastedFrames=60))
        (bystander, first), (client, second) = self.connect(), self.connect()
        for _ in range(200):
            self.streams(client, second)[0].reset()
        self.net.flush()
        self.assertNoResult(bystander.whenClosed())
        self.assertEqual(second.request.peer, first.request.peer)
        self.assertNotEqual(self.connect()[1].request.peer, first.request.peer)

    def test_largeStreamHeaders(self):
        """A stream whose headers are too large for upstream is reset with 431."""
        self.near = self.far = "kinnear-00"
        client, server = self.ends(WebTransportSession, f"https://{'long.' * 40}example/")
        headers = Headers({"cookie": ["a" * 65_200]})
        stream = self.wait(client.openBidirectionalStream(headers=headers))
        self.assertEqual(self.fails(error.StreamReset, stream.read()).code, 431)
        self.assertNoResult(server.whenClosed())

    def test_unstatedHeaderLimit(self):
        """An upstream that states no limit is sent no more than servers commonly take."""
        up = RawServer(w.SAYS["draft-14"])
        proxy = ProxySessionFactory(up.clock, "https://a.example/", client=up.client)
        self.serve(proxy, clock=up.clock, limits=Limits(maxHeaderSize=2**17))
        self.assertEqual(self.refusal(headers=Headers({"cookie": ["a" * 70_000]})).status, 431)

    def test_slowReaders(self):
        """Slow readers end nobody, and a connection that they have filled gets no new user."""
        self.origin = Loopback(certificate=CERTIFICATE)
        clock, client = self.origin.clock, self.origin.client(limits=Limits(connectionBuffer=2**22))
        self.serve(ProxySessionFactory(clock, "https://up.example/", client=client), clock=clock)
        users = []
        for _ in range(9):
            client, server = self.connect()
            users.append(server)
            for _ in range(4):
                self.streams(server, client)[0].write(BIG)
            self.net.advance(1)
        for each in users:
            self.assertNoResult(each.whenClosed())
        client, server = self.connect()
        self.assertNotEqual(server.request.peer, users[0].request.peer)
        near, far = self.streams(server, client)
        near.write(BIG)
        self.assertTrue(self.wait(far.readExactly(len(BIG))) == BIG)

    def test_smallBuffer(self):
        """For a stalled reader, little more than a write buffer waits to be sent."""
        client, server = self.ends(WebTransportSession, "https://up.example/", Limits())
        self.streams(server, client)[0].write(BIG * 4)
        self.net.advance(1)
        (held,) = self.pair.server._sessionDriver.streams
        self.assertLessEqual(held.unsentBytes, Limits().writeBuffer + 16384)


class Relaying:
    def test_streams(self):
        """Streams from either end carry data and FIN both ways."""
        client, server = self.ends()
        for ends in ((client, server), (server, client)):
            near, far = self.streams(*ends)
            for writer, reader in ((near, far), (far, near)):
                writer.write(BIG)
                writer.finish()
                self.assertTrue(self.wait(reader.readAll(len(BIG)), within=20) == BIG)
        self.assertEqual(self.pair.server.statistics().streamsActive, 0)

    def test_codes(self):
        """Resets and stops keep their codes, even on a quiet stream."""
        ends = self.ends()
        near, far = self.streams(*ends)
        near.reset(41)
        self.assertEqual(self.fails(error.StreamReset, far.read()).code, 41)
        near, far = self.streams(*ends)
        far.stop(42)
        self.assertEqual(self.fails(error.StreamStopped, near.whenFinished()).code, 42)

    def test_close(self):
        """A close from either end follows what was written, with its code if it can."""
        coded = "kinnear-00" not in (self.near, self.far)
        for step in (1, -1):
            closer, other = self.ends()[::step]
            near, far = self.streams(closer, other)
            near.write(BIG)
            near.finish()
            closer.close(*((7, "why") if closer.features.closeReason else ()))
            self.assertTrue(self.wait(far.readAll(len(BIG)), within=9) == BIG)
            expected = CloseInfo(7, "why", True) if coded else CloseInfo(0, "", True)
            self.assertEqual(self.wait(other.whenClosed()), expected)

    def test_killed(self):
        """When one side dies the other fails at once, and never sees FIN."""
        for step in (1, -1):
            victim, other = self.ends()[::step]
            near, far = self.streams(victim, other)
            near.write(BIG)
            self.net.advance(0.1)
            victim.abort()
            self.fails(error.SessionAborted, other.whenClosed(), within=0.1)
            self.fails(error.SessionAborted, far.readAll(len(BIG)))

    def test_dataBeforeReset(self):
        """Bytes that reached the proxy before a reset reach a late reader, from either end."""
        data = BIG[: 2 * WINDOW]
        for step in (1, -1):
            near, far = self.streams(*self.ends()[::step])
            near.write(data)
            self.wait(near.whenFlushed())
            near.reset(5)
            self.net.advance(1)
            self.assertTrue(self.wait(far.readExactly(len(data))) == data)
            self.assertEqual(self.fails(error.StreamReset, far.read()).code, 5)

    def test_dataBeforeStop(self):
        """A stop follows the data and FIN that came before it, even to a reader that replies."""

        async def acknowledge(stream):
            got = b""
            while len(got) < size:
                got += await stream.read(size - len(got))
                if len(got) < size - WINDOW:
                    await stream.write(bytes(WINDOW // 2))
            return got + await stream.read()

        for step, size in product((1, -1), (100, 2 * WINDOW + 9)):
            opener, acceptor = self.ends()[::step]
            near = self.wait(opener.openBidirectionalStream())
            near.write(BIG[:size])
            near.finish().addCallback(lambda _, near=near: near.stop(3))
            self.net.advance(1)
            far = self.wait(acceptor.acceptBidirectionalStream())
            self.assertTrue(self.wait(acknowledge(far)) == BIG[:size])
            self.assertEqual(self.fails(error.StreamStopped, far.whenFinished()).code, 3)
            self.wait(opener.close())
            self.wait(acceptor.whenClosed())

    def test_stopDuringUpload(self):
        """An upload that goes on does not hold a stop back."""
        near, far = self.streams(*self.ends())
        near.write(BIG * 2)
        self.net.advance(1)
        near.stop(3)
        stopped, got = far.whenFinished(), 0
        while not stopped.called:
            got += len(self.wait(far.read(8192)))
            self.net.advance(0.05)
        self.assertEqual(self.failureResultOf(stopped, error.StreamStopped).value.code, 3)
        self.assertLess(got, 4 * WINDOW)

    def test_stopBehindStalledData(self):
        """A stop does not wait for ever on data that is never read."""
        near, far = self.streams(*self.ends())
        near.write(BIG)
        self.net.advance(1)
        near.stop(3)
        self.assertEqual(self.fails(error.StreamStopped, far.whenFinished(), within=65).code, 3)

    def test_slowReaderAfterClose(self):
        """A close waits for a slow reader that replies, with or without a FIN before it."""
        data = BIG[: 2 * WINDOW + 9]
        for step, finish in ((1, True), (-1, False)):
            closer, other = self.ends()[::step]
            near, far = self.streams(closer, other)
            near.write(data)
            if finish:
                near.finish()
            self.wait(closer.close())
            got = b""
            while len(got) < len(data):
                self.net.advance(20)
                got += self.wait(far.read(WINDOW // 4))
            self.assertTrue(got == data)
            self.assertEqual(self.wait(other.whenClosed()), CloseInfo(0, "", True))

    def test_echoAfterClose(self):
        """A receiver that must write in order to read gets all that came before a close."""

        async def echo(stream):
            got = b""
            while data := await stream.read(8192):
                got += data
                await stream.write(data * 2).addErrback(lambda _: None)
            return got

        client, server = self.ends()
        near, far = self.streams(client, server)
        far.write(bytes(3 * WINDOW))
        near.write(BIG[: 2 * WINDOW + 9])
        near.finish()
        self.wait(client.close())
        self.assertTrue(self.wait(echo(far)) == BIG[: 2 * WINDOW + 9])

    def test_largeHeaders(self):
        """Headers that are too large for upstream get 431, and other sessions go on."""
        client, server = self.ends(WebTransportSession, "https://up.example/" + "p" * 3000)
        headers, options = Headers({"cookie": ["a" * 63_000]}), self.options(self.near)[1]
        self.assertEqual(self.refusal(headers=headers, **options).status, 431)
        near, far = self.streams(client, server)
        near.write(b"still here")
        self.assertEqual(self.wait(far.read()), b"still here")

    def test_hopByHop(self):
        """With a stalled reader, the proxy takes in only what its windows cover."""
        near, _ = self.streams(*self.ends())
        near.write(BIG * 10)
        self.net.advance(5)
        self.assertLessEqual(self.pair.server.statistics().bytesReceived, 5 * WINDOW)


class WithAllFeatures(Relaying):
    def test_rest(self):
        """Unidirectional streams, datagrams and drain cross in both directions."""
        ends = self.ends()
        for sender, receiver in (ends, ends[::-1]):
            out = self.wait(sender.openUnidirectionalStream())
            out.write(b"one way")
            out.finish()
            sender.sendDatagram(b"gram")
            sender.drain()
            arrived = self.wait(receiver.acceptUnidirectionalStream())
            self.assertEqual(self.wait(arrived.readAll(9)), b"one way")
            self.assertEqual(self.wait(receiver.receiveDatagram()), b"gram")
            self.wait(receiver.whenDraining())


class Draft16To05(WithAllFeatures, ProxyCase):
    def test_stalledClose(self):
        """A close that cannot be delivered ends as an error, in time."""
        client, server = self.ends()
        near, _ = self.streams(client, server)
        near.write(BIG[: 2 * WINDOW + 9])
        self.wait(client.close())
        self.fails(error.SessionAborted, server.whenClosed(), within=65)


class NodeTo16(WithAllFeatures, ProxyCase):
    near, far = "node", "draft-16"

    def test_wideCode(self):
        """A code that the next hop cannot hold becomes its largest."""
        near, far = self.streams(*self.ends())
        near.reset(2**40)
        self.assertEqual(self.fails(error.StreamReset, far.read()).code, 2**32 - 1)


class Draft14ToKinnear(Relaying, ProxyCase):
    near, far = "draft-14", "kinnear-00"

    def test_cannotCarry(self):
        """What the next hop lacks is refused or counted."""
        client, _ = self.ends()
        out = self.wait(client.openUnidirectionalStream())
        client.sendDatagram(b"x")
        client.drain()
        self.assertEqual(self.fails(error.StreamStopped, out.whenFinished()).code, 501)
        self.wait(client.close(1))
        (event,) = [each for each in self.events if each.get("kind") == "not-relayed"]
        expected = {"streams": 1, "datagrams": 1, "drains": 1, "close codes": 1}
        self.assertEqual(event["unrelayed"], expected)

    def test_refusedStream(self):
        """A stream's refusal becomes a reset with its status."""
        client, server = self.ends()
        near = self.wait(client.openBidirectionalStream())
        self.wait(server.acceptBidirectionalStream()).respond(403)
        self.assertEqual(self.fails(error.StreamReset, near.read()).code, 403)


class HTTP3To16(WithAllFeatures, ProxyCase):
    near, far = "h3", "draft-16"

    def test_oversize(self):
        """A datagram that is too large for QUIC is dropped and counted."""
        client, server = self.ends()
        for data in (bytes(5000), b"fits"):
            server.sendDatagram(data)
        self.assertEqual(self.wait(client.receiveDatagram()), b"fits")
        self.assertEqual(self.pair.server.statistics().datagramsDroppedOutgoing, 1)


class NodeToHTTP3(WithAllFeatures, ProxyCase):
    near, far = "node", "h3"


class KinnearToNode(Relaying, ProxyCase):
    near, far = "kinnear-00", "node"


class KinnearToKinnear(Relaying, ProxyCase):
    near = far = "kinnear-00"

    def rawChain(self):
        up = RawServer(w.SAYS["kinnear-00"])
        proxy = ProxySessionFactory(up.clock, "https://server.example.com/", client=up.client)
        self.serve(proxy, clock=up.clock, dialect="kinnear-00")
        down = RawClient(self.net, w.SAYS["kinnear-00"])
        down.connect(5)
        return down, up

    def test_figure2(self):
        """WTHEADERS(7, CS=5) goes on as WTHEADERS(3, CS=1), and its answer comes back."""
        down, up = self.rawChain()
        up.respond()
        down.send(wtheaders(down, 7, 5, {**GET, "x": "y"}), w.frame(w.DATA, 0, 7, b"data"))
        self.assertEqual((up.parents, up.headers[3]["x"], down.status(7)), ({3: 1}, "y", None))
        up.send(wtheaders(up, 3, 1, {":status": "202"}))
        self.assertEqual((down.parents, down.status(7), up.data[3]), ({7: 5}, 202, b"data"))

    def test_figure3(self):
        """WTHEADERS(2, CS=1) goes on as WTHEADERS(4, CS=5), when 2 has been used."""
        down, up = self.rawChain()
        up.respond()
        self.wait(self.net.factory.openSessions[0].openBidirectionalStream()).reset()
        up.send(wtheaders(up, 2, 1), w.frame(w.DATA, 0, 2, b"data"))
        down.send(wtheaders(down, 4, 5, {":status": "200"}))
        self.assertEqual((down.parents[4], down.data[4], up.status(2)), (5, b"data", 200))

    def test_cannotRoute(self):
        """If the next hop refuses, so do we, and streams already sent are reset."""
        down, up = self.rawChain()
        down.send(wtheaders(down, 7, 5))
        up.respond(404)
        self.assertEqual((down.status(5), down.resets[7], up.parents), (404, w.CANCEL, {}))


class Signals(ProxyCase):
    def test_consumedAndGenerated(self):
        """Flow-control capsules stop at the proxy, which makes its own."""
        up = RawServer({**w.SAYS["draft-14"], 0x2B66: 2})
        self.serve(
            ProxySessionFactory(up.clock, "https://a.example/", client=up.client), clock=up.clock
        )
        down = RawClient(self.net)
        down.connect()
        up.respond()
        down.say(
            w.capsule(w.S3B, 0, b"abc"),
            *(w.capsule(kind, 2**25) for kind in (w.MAX_DATA, w.MAX_BIDI, w.MAX_UNI)),
            *(w.capsule(kind, 9) for kind in (w.DATA_BLOCKED, w.BIDI_BLOCKED, w.UNI_BLOCKED)),
            *(w.capsule(kind, 0, 2**25) for kind in (w.MAX_STREAM_DATA, w.STREAM_BLOCKED)),
        )
        self.assertEqual(up.heard(), [(w.S3B, 0, b""), (w.S3B, 0, b"ab"), (w.STREAM_BLOCKED, 0, 2)])


class Live(LiveCase):
    async def test_nodeClient(self):
        """The Node client echoes 20 MB through --proxy to each kind of server."""
        authority = Issued("authority", ca=True)
        issued = Issued(issuer=authority)
        key, routes = saved(self, issued.pem, issued.keyPEM()), []
        dialects = ["draft-05", "draft-16", "kinnear-00"]
        servers = [await self.twistd("-c", key, "--dialect", each) for each in dialects]
        for dialect, server in zip(dialects, servers, strict=True):
            routes += ["--proxy", f"/{dialect}={server.url}/echo"]
        proxy = await self.twistd(*routes, "--proxy-ca", saved(self, authority.pem))
        data = random.Random(5).randbytes(20_000_000)
        for dialect, server in zip(dialects, servers, strict=True):
            peer = NodePuppet()
            self.addCleanup(peer.stop)
            peer.do("connect", url=f"{proxy.url}/{dialect}", hash=proxy.hash)
            await peer.sees("ready")
            await peer.open("big")
            peer.write("big", data)
            peer.do("finish", stream="big")
            await peer.sees("fin", stream="big")
            self.assertTrue(peer.received["big"] == data)
            await server.prints(f"began in {dialect}")

    async def test_killed(self):
        """When the process on either side dies, the other's stream fails, with no FIN."""
        issued, opened = Issued(), DeferredQueue()
        key = saved(self, issued.pem, issued.keyPEM())

        class Upstream(WebTransportSession):
            def sessionStarted(self):
                self.acceptBidirectionalStream().addCallback(opened.put)

        here = self.listen(Upstream, certificate=ServerCertificate.fromFiles(key))
        there = await self.twistd("-c", key)
        routes = ["--proxy", f"/here={here}", "--proxy", f"/there={there.url}/echo"]
        proxy = await self.twistd(*routes, "--proxy-ca", key)

        client = self.spawn(*COMMAND, f"{proxy.url}/here", "--cert-hash", proxy.hash)
        client.transport.write(b"part")
        upstream = await opened.get()
        downstream = await (await self.connect(f"{proxy.url}/there")).openBidirectionalStream()
        downstream.write(b"part")
        for stream, victim in ((upstream, client), (downstream, there)):
            self.assertEqual(await stream.readExactly(4), b"part")
            victim.signal("KILL")
            await self.assertFailure(stream.read(), error.SessionAborted)
        self.assertNotIn("Traceback", proxy.text)
