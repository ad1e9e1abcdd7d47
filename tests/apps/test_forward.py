"""
Forwarding streams to a real TCP or UNIX service.
"""

import hashlib
import os
import tempfile

from twisted.internet import reactor
from twisted.internet.defer import Deferred, DeferredQueue
from twisted.internet.endpoints import clientFromString, serverFromString
from twisted.internet.error import ConnectionDone, ConnectionLost
from twisted.internet.protocol import Factory
from twisted.internet.testing import StringTransport
from twisted.python.failure import Failure

from twisted_webtransport import ForwardingSessionFactory, Limits, SessionFactory, connect, error

from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.harness import BIG, WINDOW, Harness, needs
from ..support.processes import LiveCase, freePort
from ..support.protocols import HalfCloseable


class Service(HalfCloseable):
    def __init__(self, arrivals):
        self.arrivals, self.steps = arrivals, DeferredQueue()

    def connectionMade(self):
        self.arrivals.put(self)

    def readConnectionLost(self):
        self.steps.put("eof")

    def connectionLost(self, reason):
        self.steps.put(reason.type)


class Socket(StringTransport):
    """An endpoint that connects when told to, and the transport that it gives."""

    ending = None
    slow = False

    def connect(self, factory):
        self.protocol = factory.buildProtocol(None)
        self.connecting = Deferred(lambda _: self.end("cancelled"))
        return self.connecting

    def answer(self):
        self.protocol.makeConnection(self)
        self.connecting.callback(self.protocol)

    def write(self, data):
        super().write(data)
        if self.slow:
            self.producer.pauseProducing()

    def end(self, how):
        self.ending = how

    def loseWriteConnection(self):
        self.end("finished")

    def loseConnection(self):
        self.end("closed")
        self.protocol.connectionLost(Failure(ConnectionDone()))

    def abortConnection(self):
        self.end("aborted")
        self.protocol.connectionLost(Failure(ConnectionLost()))


class Delivery(Harness, Case):
    def opened(self, **options):
        self.socket, front = Socket(), SessionFactory()
        front.buildSession = lambda request: ForwardingSessionFactory(self.net.clock, self.socket)
        client, _ = self.start(front, **options)
        stream = self.wait(client.openBidirectionalStream())
        self.net.advance(0.1)
        return stream

    def delivered(self):
        self.net.advance(1)
        self.socket.answer()
        self.net.advance(1)
        return self.socket.value(), self.socket.ending

    def test_closeBeforeConnect(self):
        """What came before a close is delivered, and ends cleanly only if it was finished."""
        for finish, ending in ((True, "finished"), (False, "aborted")):
            stream = self.opened()
            stream.write(b"last words")
            if finish:
                stream.finish()
            self.wait(stream.session.close())
            self.assertEqual(self.delivered(), (b"last words", ending))

    def test_stopBeforeConnect(self):
        """A stop of the reply does not cost the request."""
        stream = self.opened()
        stream.write(b"request")
        stream.finish()
        stream.stop()
        self.assertEqual(self.delivered(), (b"request", "finished"))

    def test_resetBeforeConnect(self):
        """Bytes that came before a reset are delivered first."""
        stream = self.opened()
        stream.write(b"part")
        self.wait(stream.whenFlushed())
        stream.reset()
        self.assertEqual(self.delivered(), (b"part", "aborted"))

    def test_nothingToDeliver(self):
        """Connecting stops at once for a stream that was cut off empty."""
        self.wait(self.opened().session.close())
        self.net.advance(0.1)
        self.assertEqual(self.socket.ending, "cancelled")

    def test_slowService(self):
        """After a close, a service may take any time, so long as it keeps reading."""
        stream = self.opened(limits=Limits())
        self.socket.slow = True
        self.socket.answer()
        stream.write(BIG[:250_000])
        stream.finish()
        self.wait(stream.session.close())
        while self.socket.ending is None:
            self.net.advance(50)
            self.socket.protocol.resumeProducing()
        self.assertEqual(self.socket.ending, "finished")
        self.assertTrue(self.socket.value() == BIG[:250_000])

    def test_stalledService(self):
        """After a close, a service that never answers, reads or hangs up is given up."""
        for ending in ("cancelled", "aborted", "closed"):
            stream = self.opened()
            self.socket.slow = ending == "aborted"
            if ending != "cancelled":
                self.socket.answer()
            stream.write(b"x")
            stream.finish()
            self.wait(stream.session.close())
            self.net.advance(65)
            self.assertEqual(self.socket.ending, ending)

    def test_replyBeforeReset(self):
        """What a service sent before it died reaches a client that reads late."""
        stream = self.opened()
        self.socket.answer()
        self.socket.protocol.dataReceived(BIG[: 2 * WINDOW])
        self.socket.abortConnection()
        self.net.advance(1)
        self.assertTrue(self.wait(stream.readExactly(2 * WINDOW)) == BIG[: 2 * WINDOW])
        self.fails(error.StreamReset, stream.read())

    @needs("halfReset")
    def test_endlessReply(self):
        """Only so much of a stopped reply is thrown away."""
        stream = self.opened()
        self.socket.answer()
        stream.stop()
        self.net.advance(1)
        self.socket.protocol.dataReceived(bytes(4 * WINDOW))
        self.assertIsNone(self.socket.ending)
        self.socket.protocol.dataReceived(b"x")
        self.assertEqual(self.socket.ending, "aborted")


class Kinnear00(Delivery):
    serverOptions = {"dialect": "kinnear-00"}
    lacks = ("halfReset",)


class HTTP3(Delivery):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}


class Forwarding(LiveCase):
    async def backend(self, description="tcp:0:interface=127.0.0.1"):
        self.arrivals = DeferredQueue()
        factory = Factory.forProtocol(lambda: Service(self.arrivals))
        port = await serverFromString(reactor, description).listen(factory)
        self.addCleanup(port.stopListening)
        return port.getHost()

    async def session(self, target, **options):
        url = self.listen(
            ForwardingSessionFactory(reactor, clientFromString(reactor, target)), **options
        )
        return await self.connect(url)

    async def joined(self, **options):
        session = await self.session(f"tcp:127.0.0.1:{(await self.backend()).port}", **options)
        return await session.openBidirectionalStream(), await self.arrivals.get()

    async def test_clientClosesFirst(self):
        """The service sees the end of the input, and can still answer."""
        stream, service = await self.joined()
        stream.write(BIG)
        stream.finish()
        self.assertEqual(await service.steps.get(), "eof")
        service.transport.write(service.data[::-1])
        service.transport.loseConnection()
        self.assertTrue(await stream.readAll(len(BIG)) == BIG[::-1])

    async def test_serviceClosesFirst(self):
        """The client sees the end of the output, and can still send."""
        stream, service = await self.joined()
        service.transport.write(b"hello")
        service.transport.loseWriteConnection()
        self.assertEqual(await stream.readAll(9), b"hello")
        stream.write(BIG)
        stream.finish()
        self.assertEqual(await service.steps.get(), "eof")
        self.assertTrue(service.data == BIG)
        service.transport.loseConnection()

    async def test_resets(self):
        """A reset at either end is a reset at the other."""
        stream, service = await self.joined()
        service.transport.abortConnection()
        await self.assertFailure(stream.read(), error.StreamReset)
        stream = await stream.session.openBidirectionalStream()
        service = await self.arrivals.get()
        stream.reset(1)
        self.assertEqual(await service.steps.get(), ConnectionLost)

    async def test_unreachable(self):
        """The stream is reset with 502, and the log says why."""
        session = await self.session(f"tcp:127.0.0.1:{freePort()}")
        stream = await session.openBidirectionalStream()
        self.assertEqual((await self.assertFailure(stream.read(), error.StreamReset)).code, 502)
        self.assertIn("refused", self.logged("forward-failed")[0])

    async def test_stalledService(self):
        """A service that does not read stops the client, a window or so later."""
        stream, service = await self.joined(limits=Limits(maxStreamWindow=2**18))
        service.transport.pauseProducing()
        writing = stream.write(bytes(64 << 20))
        await self.settled(lambda: stream.session.statistics().bytesSent)
        self.assertNoResult(writing)
        # The rest is in the kernel's buffers.
        self.assertLess(stream.session.statistics().bytesSent, 16 << 20)
        service.transport.abortConnection()
        await self.assertFailure(writing, error.StreamStopped)

    async def test_stalledClient(self):
        """A client that does not read stops the service."""
        stream, service = await self.joined()
        service.transport.write(bytes(64 << 20))
        (server,) = self.factory.openSessions
        await self.settled(lambda: server.statistics().bytesSent)
        (held,) = server._sessionDriver.streams
        self.assertLess(held._writer.outbox.size, 1 << 18)
        stream.session.abort()
        self.assertEqual(await service.steps.get(), ConnectionLost)

    async def test_cutUpload(self):
        """A service that reads late gets what came before a close, and then no clean end."""
        stream, service = await self.joined()
        service.transport.pauseProducing()
        await stream.write(BIG)
        await stream.session.close()
        await self.settled(lambda: None)
        service.transport.resumeProducing()
        self.assertEqual(await service.steps.get(), ConnectionLost)
        self.assertTrue(service.data == BIG)

    async def test_stoppedEcho(self):
        """A service that answers as it reads gets it all, though the answers are stopped."""
        stream, service = await self.joined()

        def echo(data):
            Service.dataReceived(service, data)
            service.transport.write(data)

        service.dataReceived = echo
        stream.stop()
        stream.write(BIG)
        await stream.finish()
        await stream.session.close()
        self.assertEqual(await service.steps.get(), "eof")
        self.assertTrue(service.data == BIG)
        service.transport.loseConnection()
        await service.steps.get()
        await self.settled(lambda: None)

    async def test_tls(self):
        """A TLS service gets what was sent before its handshake ended, and a close."""
        issued = Issued()
        key = saved(self, issued.pem, issued.keyPEM())
        host = await self.backend(f"ssl:0:privateKey={key}:interface=127.0.0.1")
        session = await self.session(f"ssl:127.0.0.1:{host.port}")
        stream = await session.openBidirectionalStream()
        stream.write(BIG)
        stream.finish()
        service = await self.arrivals.get()
        self.assertEqual(await stream.read(), b"")
        self.assertTrue(service.data == BIG)

    async def test_option(self):
        """--forward reaches a UNIX socket."""
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        path = os.path.join(folder.name, "socket")
        await self.backend(f"unix:{path}")
        server = await self.twistd("--forward", f"/in=unix:{path}")
        session = await connect(reactor, f"{server.url}/in", verify=False)
        stream = await session.openBidirectionalStream()
        stream.write(BIG)
        stream.finish()
        service = await self.arrivals.get()
        await service.steps.get()
        service.transport.write(hashlib.sha256(service.data).digest())
        service.transport.loseConnection()
        self.assertEqual(await stream.readAll(32), hashlib.sha256(BIG).digest())
        await session.close()
