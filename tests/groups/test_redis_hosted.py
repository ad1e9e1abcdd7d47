"""
A relay on real Redis as a host runs it: by URL, with TLS and an ACL, and with failovers.
"""

import re
import traceback
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.defer import gatherResults
from twisted.internet.endpoints import TCP4ClientEndpoint, connectProtocol
from twisted.internet.task import Clock, deferLater
from twisted.internet.testing import AccumulatingProtocol, MemoryReactorClock
from twisted.protocols.portforward import ProxyFactory
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import RedisRelay, loadTrustRoot
from twisted_webtransport._groups.redis import connection as redisconnection
from twisted_webtransport._groups.redis import link as redislink
from twisted_webtransport._groups.redis import subscriptions as redissubscriptions
from twisted_webtransport._groups.redis.address import redisAddress
from twisted_webtransport._groups.relay import RedisChannel

from ..support.certificates import Issued, saved
from ..support.manual import TEXT, blocks
from ..support.processes import LiveCase, freePort, program

[ACL] = [each.body for each in blocks(TEXT["broadcast"]) if each.language == "redis"]
LOGIN = "relay:s3cr%40t"


class URLs(SynchronousTestCase):
    def test_forms(self):
        for url, login, port in [
            ("redis://127.0.0.1", (), 6379),
            ("redis://:p%2Fw%ff@127.0.0.1:7000/3", (b"p/w\xff",), 7000),
            ("REDIS://ann:p@w:d@127.0.0.1/\n", (b"ann", b"p@w:d"), 6379),
            ("redis://ann:pw@[::1]:7000", (b"ann", b"pw"), 7000),
        ]:
            address = redisAddress(MemoryReactorClock(), url, None, None, None)
            self.assertEqual(address.login, login)
            self.assertRegex(repr(address), rf"(127\.0\.0\.1|::1)\]?:{port}>\)$")

    def test_malformed(self):
        """Neither the error nor any that is chained to it shows the password."""
        for url in [
            "redis://ann:s3cret",
            "redis://s3cret@localhost",
            "redis://ann:s3cret@",
            "redis://ann:s3cret/x@localhost",
            "redis://ann:1/s3cret@localhost",
            "redis://ann:1#s3cret@localhost",
            "redis://ann:[s3cret@localhost",
            "redis://ann:s3cret\u2100@localhost",
            "redis://ann:s3cret@localhost:99999",
            "redis://localhost?password=s3cret",
            "redis:/ann:s3cret@localhost",
            "https://ann:s3cret@localhost",
            "s3cret@localhost:6379",
            "tcp:ann:s3cret@localhost",
            "tls:ann:s3cret@localhost",
            "unix://:s3cret@/redis",
            b"redis://ann:s3cret@localhost",
        ]:
            error = self.assertRaises((ValueError, TypeError), RedisRelay, Clock(), url)
            self.assertIsNone(error.__context__)
            self.assertNotIn("s3cret", "".join(traceback.format_exception(error)))

    def test_conflicts(self):
        self.assertRaises(ValueError, RedisRelay, Clock(), "redis://:a@localhost", password="b")
        self.assertRaises(ValueError, RedisRelay, Clock(), "redis://localhost", trustRoot=object())


class Hosted(LiveCase):
    timeout = 30

    def setUp(self):
        super().setUp()
        for module in (redisconnection, redislink):
            self.patch(module, "RETRY_DELAY", 0.1)
        authority = Issued("authority", ca=True)
        self.certificate = Issued("redis.test", authority)
        self.trustRoot = loadTrustRoot(saved(self, authority.pem))

    async def startRedis(self, *options):
        """A server with the manual's ACL, a C{tlsPort} for relays and a plain C{port} for us."""
        port, tlsPort, folder = freePort(), freePort(), Path(self.mktemp()).absolute()
        folder.mkdir()
        pem = saved(self, self.certificate.pem, self.certificate.keyPEM())
        server = self.spawn(
            program("redis-server"),
            *("--bind", "127.0.0.1", "--port", port, "--tls-port", tlsPort, "--save", ""),
            *("--tls-cert-file", pem, "--tls-key-file", pem, "--tls-auth-clients", "no"),
            *("--repl-diskless-sync-delay", 0, *options),
            cwd=folder,
        )
        server.port, server.tlsPort, server.folder = port, tlsPort, folder
        await server.prints("Ready to accept")
        await self.tell(server, ACL.replace("PASSWORD", "s3cr@t"))
        return server

    async def tell(self, server, command):
        done = await self.execute(program("redis-cli"), "-p", server.port, *command.split())
        self.assertRegex(done.text, "^(OK|Background)")

    async def until(self, look):
        while not look():
            await deferLater(reactor, 0.005)

    def relay(self, url, **options):
        made = RedisRelay(reactor, url, **options)
        self.addCleanup(self.turn)
        self.addCleanup(made.close)
        return made

    def listener(self, relay, name="r"):
        """A subscribed channel, and the list of what it hears."""
        heard = []
        channel = RedisChannel(relay, name, heard.append, heard.append)
        channel.subscribe()
        return channel, heard

    async def witness(self, server):
        """A subscriber that is not a relay, and so stays on one server."""
        endpoint = TCP4ClientEndpoint(reactor, "127.0.0.1", server.port)
        witness = await connectProtocol(endpoint, AccumulatingProtocol())
        self.addCleanup(witness.transport.abortConnection)
        witness.transport.write(b"SUBSCRIBE twisted-webtransport.1:r\r\n")
        await self.until(lambda: witness.data)
        return witness

    async def test_failover(self):
        """In a burst across a failover, delivered plus counted equals sent."""
        old = await self.startRedis()
        new = await self.startRedis("--replicaof", "127.0.0.1", old.port)
        await new.prints("Finished with success")
        # As a host's name for its Redis does, this leads new connections to the primary.
        name = ProxyFactory("127.0.0.1", old.tlsPort)
        port = reactor.listenTCP(0, name, interface="127.0.0.1")
        self.addCleanup(deferLater, reactor, 0.05)
        self.addCleanup(port.stopListening)
        url = f"rediss://{LOGIN}@127.0.0.1:{port.getHost().port}/0"
        one, two = (self.relay(url, trustRoot=self.trustRoot) for _ in range(2))
        (sender, _), (receiver, heard) = self.listener(one), self.listener(two)
        await gatherResults([one.whenConnected(), two.whenConnected()])
        witness, sent = await self.witness(new), 0

        async def burst(until):
            nonlocal sent
            while not until():
                for _ in range(10):
                    await sender.sendMessage(b"<%d>" % sent)
                    sent += 1
                await receiver.sendMessage(b"both ends talk")
                await deferLater(reactor, 0.005)

        await burst(lambda: heard and b"<0>" in witness.data)
        name.port = new.tlsPort
        failover = self.execute(program("redis-cli"), "-p", old.port, "FAILOVER")
        await burst(lambda: one.outages and two.outages)
        self.assertEqual((await failover).text, "OK\n")
        back = gatherResults([one.whenConnected(), two.whenConnected()])
        await burst(lambda: back.called)
        last = b"<%d>" % sent
        await sender.sendMessage(last)
        sent += 1
        await one.close()
        await self.until(lambda: heard[-1] == last and last in witness.data)

        numbers = [int(each[1:-1]) for each in heard]
        self.assertEqual(numbers, sorted(set(numbers)))
        self.assertEqual(len(heard) + two.messagesMissed, sent)
        # The sender's own count covers everything that the new primary never had.
        lost = sent - len(set(re.findall(rb"<\d+>", witness.data)))
        self.assertTrue(0 <= lost <= one.messagesDropped < sent, (lost, one.messagesDropped, sent))
        self.assertEqual((one.outages, two.outages), (1, 1))
        self.assertIn("not the primary", self.logged("relay-down")[0])
        self.assertIn("not the primary", "".join(self.logged("relay-dropped")))
        # The manual's ACL is enough, also for leaving a channel.
        receiver.unsubscribe()
        await two.whenConnected()
        denied = await self.execute(program("redis-cli"), "-p", new.port, "ACL", "LOG")
        self.assertEqual(denied.text.strip(), "")

    async def test_failuresSayWhy(self):
        server = await self.startRedis()
        noAuth = await self.startRedis("--rename-command", "AUTH", "")
        trusting = {"trustRoot": self.trustRoot}
        for url, options, why in [
            (f"rediss://{LOGIN}@127.0.0.1:{server.tlsPort}", {}, "bad certificate"),
            (f"rediss://{LOGIN}@localhost:{server.tlsPort}", trusting, "not valid for localhost"),
            (f"rediss://{LOGIN}x@127.0.0.1:{server.tlsPort}", trusting, "WRONGPASS"),
            (f"redis://{LOGIN}@127.0.0.1:{server.tlsPort}", {}, "agree on TLS"),
            # This server repeats the password in its error.
            (f"redis://{LOGIN}@127.0.0.1:{noAuth.port}", {}, "unknown command"),
        ]:
            before, relay = len(self.logged("relay-down")), self.relay(url, **options)
            await RedisChannel(relay, "r", print, print).sendMessage(b"lost")
            await relay.close()
            self.assertIn(why, self.logged("relay-down")[before])
            self.assertEqual(relay.messagesDropped, 1)
        self.assertIn("closed while Redis was down", self.logged("relay-dropped")[0])
        self.assertNotIn("s3cr", "".join(self.logged("relay-down")))

    async def test_refusals(self):
        """A forbidden channel, no ROLE and a failed save cut off nothing else."""
        self.patch(redissubscriptions, "REFUSED_DELAY", 0.05)
        server = await self.startRedis()
        await self.tell(server, "ACL SETUSER relay -role resetchannels &twisted-webtransport.1:r")
        server.folder.rmdir()
        await self.tell(server, "BGSAVE")
        await server.prints("Background saving error")
        await self.execute(program("redis-cli"), "-p", server.port, "config", "set", "save", "60 1")
        pinged = await self.execute(program("redis-cli"), "-p", server.port, "PING")
        self.assertIn("MISCONF", pinged.text)

        one, two = (self.relay(f"redis://{LOGIN}@127.0.0.1:{server.port}") for _ in range(2))
        (_, unheard), (_, heard) = self.listener(two, "other"), self.listener(two)
        await two.whenConnected()
        forbidden, allowed = (RedisChannel(one, each, print, print) for each in ("other", "r"))
        forbidden.sendMessage(b"refused")
        allowed.sendMessage(b"allowed")
        await self.until(lambda: heard)
        self.assertRegex(self.logged("relay-dropped")[0], ":other.*NOPERM")
        for said in ("ROLE is refused: NOPERM", ":other.*NOPERM"):
            self.assertRegex("\n".join(self.logged("relay-refused")), said)

        await self.tell(server, "ACL SETUSER relay allchannels")
        while not unheard:
            await forbidden.sendMessage(b"now allowed")
            await deferLater(reactor, 0.02)
        await one.close()
        self.assertEqual((one.outages, two.outages, one.messagesDropped), (0, 0, 1))

    async def test_job(self):
        """A job that sends and closes before the relay has connected loses nothing."""
        server = await self.startRedis()
        witness = await self.witness(server)
        url = f"rediss://{LOGIN}@127.0.0.1:{server.tlsPort}"
        relay = self.relay(url, trustRoot=self.trustRoot)
        sending = RedisChannel(relay, "r", print, print).sendMessage(b"the news")
        self.assertNoResult(sending)
        await relay.close()
        self.assertEqual(relay.messagesDropped, 0)
        await self.until(lambda: b"the news" in witness.data)
