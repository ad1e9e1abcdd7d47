"""
Groups across processes, on real Redis.
"""

import json
import re
import sys
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.task import deferLater

from twisted_webtransport import (
    EchoSession,
    RedisRelay,
    SessionGroup,
    WebTransportClient,
    WebTransportServerFactory,
    WebTransportService,
    error,
)
from twisted_webtransport._groups.redis import connection as redisconnection
from twisted_webtransport._groups.redis import link as redislink
from twisted_webtransport.testing import Loopback

from ..support.processes import ROOT, LiveCase, freePort, program
from ..support.raw import CERTIFICATE


def peakMemory(process):
    status = Path(f"/proc/{process.pid}/status")
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 if status.exists() else 0


class RedisCase(LiveCase):
    async def startRedis(self, *options, port=None):
        self.port = port or freePort()
        where = ["--bind", "127.0.0.1", "--port", self.port, "--save", ""]
        self.redis = self.spawn(program("redis-server"), *where, *options)
        await self.redis.prints("Ready to accept")

    async def until(self, look):
        while not look():
            await deferLater(reactor, 0.005)


class Relays(RedisCase):
    """Each relay stands for a process, whose members are in memory."""

    timeout = 30

    def setUp(self):
        super().setUp()
        for module in (redisconnection, redislink):
            self.patch(module, "RETRY_DELAY", 0.1)
        self.net = Loopback(certificate=CERTIFICATE)

    def relay(self, **options):
        made = RedisRelay(reactor, f"tcp:127.0.0.1:{self.port}", **options)
        self.addCleanup(self.turn)
        self.addCleanup(made.close)
        return made

    def member(self, relay, name="r"):
        """Its group, its pair, and a function that gives all that it has heard."""
        group, pair = SessionGroup(self.net.clock, relay=relay, name=name), self.net.connect()
        group.add(pair.server)
        chunks = bytearray()

        async def read():
            async for chunk in await pair.client.acceptUnidirectionalStream():
                chunks.extend(chunk)

        Deferred.fromCoroutine(read())
        return group, pair, lambda: self.net.flush() or chunks

    async def test_sharing(self):
        """Any bytes reach each group of that name once, and no other, until it is empty."""
        await self.startRedis("--requirepass", "secret")
        one, two = self.relay(password="secret"), self.relay(password="secret")
        (a, sender, own), (b, pair, far), (_, _, other) = (
            self.member(*each) for each in [(one,), (two,), (two, "other")]
        )
        await gatherResults([one.whenConnected(), two.whenConnected()])
        a.sendDatagram(b"gram")
        a.sendMessage(b"12")
        a.sendMessage(b"\xff\r\n", exclude=sender.server)
        await self.until(lambda: far() == b"12\xff\r\n")
        b.sendMessage(b"!")
        await self.until(lambda: own() == b"12!")
        self.assertEqual((self.net.run(pair.client.receiveDatagram()), other()), (b"gram", b""))
        b.remove(pair.server)
        await two.whenConnected()
        cli = [program("redis-cli"), "-p", self.port, "-a", "secret", "--no-auth-warning"]
        count = await self.execute(*cli, "pubsub", "numsub", "twisted-webtransport.1:r")
        self.assertEqual(count.text.split()[1], "1")
        await self.execute(*cli, "publish", "twisted-webtransport.1:r", "junk")
        await self.until(lambda: self.logged("relay-ignored"))
        self.assertEqual((one.outages, two.outages, own()), (0, 0, b"12!"))

    async def test_joining(self):
        """Adding a member waits until Redis has its subscription, but not for an outage."""
        await self.startRedis()
        one, two = self.relay(), self.relay()
        await one.whenConnected()
        pair, group = self.net.connect(), SessionGroup(self.net.clock, relay=two, name="r")
        await group.add(pair.server)
        SessionGroup(reactor, relay=one, name="r").sendDatagram(b"first")
        await self.until(lambda: pair.server.statistics().datagramsSent or self.net.flush())
        await self.redis.stop()
        await self.until(lambda: two.outages)
        self.successResultOf(group.add(self.net.connect().server))

    async def test_worker(self):
        """A sender with no members waits for Redis, and a close sends what is left."""
        await self.startRedis()
        one, two = self.relay(maxBuffer=200_000), self.relay()
        worker, (_, _, far) = SessionGroup(reactor, relay=one, name="r"), self.member(two)
        await gatherResults([one.whenConnected(), two.whenConnected()])
        messages = [bytes([each]) * 100_000 for each in range(30)]
        for each in messages:
            await worker.sendMessage(each)
        worker.sendMessage(b"last")
        await one.close()
        worker.sendMessage(b"too late")
        await self.until(lambda: far().endswith(b"last"))
        self.assertTrue(far() == b"".join(messages) + b"last")
        self.assertEqual(one.messagesDropped, 1)
        self.assertIn("has been closed", "".join(self.logged("relay-dropped")))

    async def test_awaitedBurst(self):
        """A sender with members does not outrun its own subscription."""
        await self.startRedis("--client-output-buffer-limit", "pubsub 3mb 0 0")
        one = self.relay()
        group, _, _ = self.member(one)
        [member] = group
        await one.whenConnected()
        for _ in range(600):
            sending = group.sendMessage(bytes(100_000), exclude=member)
            # The group is on the fake clock, and needs its turns too.
            self.net.flush()
            await sending
        await one.close()
        self.assertEqual((one.outages, one.messagesDropped), (0, 0))

    def service(self, session=EchoSession):
        factory = WebTransportServerFactory(session)
        service = WebTransportService(factory, "tcp:0:interface=127.0.0.1", CERTIFICATE)
        service.startService()
        return service

    async def test_shutdown(self):
        """A service stops only when Redis has what its last sessions said."""
        await self.startRedis()
        one = RedisRelay(reactor, f"127.0.0.1:{self.port}")
        self.addCleanup(self.turn)
        self.addCleanup(one.close)
        group, service = SessionGroup(reactor, relay=one, name="r"), self.service()
        await one.whenConnected()
        for _ in range(50):
            group.sendMessage(bytes(100_000))
        await service.stopService()
        self.redis.signal("KILL")
        await one.close()
        self.assertEqual((one.messagesDropped, self.logged("relay-unsent")), (0, []))

    async def test_shutdownInAnOutage(self):
        self.patch(redislink, "_SHUTDOWN_SECONDS", 0.01)
        await self.startRedis()
        await self.redis.stop()
        SessionGroup(reactor, relay=self.relay(), name="r").sendMessage(b"lost")
        await self.service().stopService()
        self.assertEqual(len(self.logged("relay-unsent")), 1)

    async def test_shutdownAfterAFarewell(self):
        """The service also waits for a message that is first sent while it drains."""
        self.patch(redislink, "_SHUTDOWN_SECONDS", 0.01)
        self.port = freePort()
        group = SessionGroup(reactor, relay=self.relay(), name="r")

        class Leaving(EchoSession):
            def sessionDraining(self):
                self.close()

            def sessionEnded(self, reason):
                group.sendMessage(b"goodbye")

        service = self.service(Leaving)
        client = WebTransportClient(reactor, certificateHashes=[CERTIFICATE.hash])
        self.addCleanup(client.close)
        await client.connect(f"https://127.0.0.1:{service.addresses[0].port}/")
        await service.stopService()
        self.assertEqual(len(self.logged("relay-unsent")), 1)

    async def test_overload(self):
        """A sender waits for its own message alone, so waiters are as bounded as the queue."""
        await self.startRedis()
        one = self.relay(maxBuffer=2**22)
        await one.whenConnected()
        group = SessionGroup(reactor, relay=one, name="r")
        _, second, third, _, dropped = (group.sendMessage(bytes(2**20)) for _ in range(5))
        self.successResultOf(dropped)
        await second
        self.assertNoResult(third)
        self.assertEqual(one.messagesDropped, 1)

    async def test_outage(self):
        """Local members go on; so much waits for Redis, and both ends count the rest."""
        await self.startRedis()
        one, two = self.relay(maxBuffer=1000), self.relay()
        (group, _, own), (_, _, far) = self.member(one), self.member(two)
        await gatherResults([one.whenConnected(), two.whenConnected()])
        group.sendMessage(b"<")
        await self.until(far)
        await one.whenConnected()
        await self.redis.stop()
        await self.until(lambda: one.outages and two.outages)
        for each in b"abcde":
            self.successResultOf(group.sendMessage(bytes([each])))
        group.sendDatagram(b"stale")
        self.assertEqual((own(), one.messagesDropped, one.datagramsDropped), (b"<abcde", 2, 1))
        causes = "".join(self.logged("relay-dropped"))
        self.assertRegex(causes, "messages .*maxBuffer is full.*datagrams .*not connected")
        # A busy machine must not make the listener late.
        self.patch(redislink, "RETRY_DELAY", 0.4)
        await self.startRedis(port=self.port)
        await gatherResults([one.whenConnected(), two.whenConnected()])
        group.sendMessage(b">")
        await self.until(lambda: far().endswith(b">"))
        self.assertEqual((far(), two.messagesMissed, one.outages), (b"<abc>", 2, 1))
        [said] = self.logged("relay-missed")
        self.assertIn("missed 2 messages", said)

    async def test_silence(self):
        """A Redis that hangs is an outage, which frees a sender and counts what is in doubt."""
        await self.startRedis()
        self.patch(redisconnection, "TIMEOUT", 0.4)
        one = self.relay()
        await one.whenConnected()
        before, group = one.outages, SessionGroup(reactor, relay=one, name="r")
        self.redis.signal("STOP")
        group.sendMessage(bytes(2**20))
        waiting = group.sendMessage(b"next")
        self.assertNoResult(waiting)
        await waiting
        await self.until(lambda: one.messagesDropped)
        self.assertEqual((one.outages - before, one.messagesDropped), (1, 1))
        self.assertIn("stopped answering", "".join(self.logged("relay-down")))
        self.assertIn("before Redis confirmed", "".join(self.logged("relay-dropped")))

    async def test_wrongPassword(self):
        """The log gives Redis's reason, and not the password."""
        await self.startRedis("--requirepass", "secret")
        self.member(self.relay(password="guess"))
        await self.until(lambda: self.logged("relay-down"))
        [said] = self.logged("relay-down")
        self.assertIn("WRONGPASS", said)
        self.assertNotIn("guess", said)

    async def test_newReason(self):
        """An outage that goes on for another reason says so, and is still one outage."""
        await self.startRedis()
        one = self.relay()
        await one.whenConnected()
        await self.redis.stop()
        await self.startRedis("--requirepass", "secret", port=self.port)
        await self.until(lambda: "NOAUTH" in "".join(self.logged("relay-down")))
        said = self.logged("relay-down")
        self.assertEqual((one.outages, len(said)), (1, len(set(said))))

    def test_mistakes(self):
        self.port = freePort()
        self.assertRaises(TypeError, SessionGroup, reactor, relay=self.relay())
        self.assertRaises(TypeError, RedisRelay, reactor, 6379)
        self.assertRaises(ValueError, self.relay, username="ann")
        self.addCleanup(sys.modules.__setitem__, "txredisapi", sys.modules["txredisapi"])
        sys.modules["txredisapi"] = None
        self.assertIn("[redis]", str(self.assertRaises(error.NotSupported, self.relay)))


class Processes(RedisCase):
    timeout = 180

    async def test_paste(self):
        """Of 200 members in two processes, one is stalled, and the rest get a paste whole."""
        await self.startRedis()
        route = ["--route", "/=examples.chat.ChatFactory"]
        env = {"CHAT_REDIS": f"redis://127.0.0.1:{self.port}"}
        servers = await gatherResults(
            [Deferred.fromCoroutine(self.twistd(*route, cwd=ROOT, env=env)) for _ in "ab"]
        )
        client = WebTransportClient(reactor, verify=False)
        self.addCleanup(client.close)
        streams = []
        for number in range(200):
            await servers[number % 2].prints("Rooms are on Redis")
            session = await client.connect(f"{servers[number % 2].url}/?room=r&name={number}")
            streams.append(await session.openBidirectionalStream())
            await streams[-1].read(1)
        lines = [f"{number:.>400}" for number in range(1000)]
        events = (json.dumps({"room": "r", "name": "0", "text": each}) for each in lines)
        whole = "".join(f"{each}\n" for each in events).encode()

        async def hears(stream):
            at, rest = 0, b""
            while at < len(whole):
                done, mark, rest = (rest + await stream.read()).rpartition(b"\n")
                done += mark
                if b'"notice"' in done:
                    done = b"".join(x for x in done.splitlines(True) if b'"notice"' not in x)
                self.assertTrue(whole.startswith(done, at))
                at += len(done)

        stalled, before = streams.pop(), [peakMemory(each) for each in servers]
        hearing = [Deferred.fromCoroutine(hears(each)) for each in streams]
        streams[0].write("".join(f"{each}\n" for each in lines).encode())
        await gatherResults(hearing, consumeErrors=True)
        self.assertLess(stalled.unreadBytes, len(whole))
        for server, memory in zip(servers, before, strict=True):
            # Far less than a copy for each of its 100 members.
            self.assertLess(peakMemory(server) - memory, 60 * len(whole))
            self.assertNotIn("Traceback", server.text)
            await server.stop()
