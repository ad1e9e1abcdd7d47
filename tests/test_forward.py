"""
Forwarding streams to a real TCP or UNIX service.
"""

import hashlib
import os
import tempfile

from twisted.internet import reactor
from twisted.internet.defer import DeferredQueue
from twisted.internet.endpoints import clientFromString, serverFromString
from twisted.internet.error import ConnectionLost
from twisted.internet.protocol import Factory

from twisted_webtransport import ForwardingSessionFactory, Limits, connect, error

from .support.harness import BIG
from .support.processes import LiveCase, freePort
from .test_transport import HalfCloseable


class Service(HalfCloseable):
    def __init__(self, arrivals):
        self.arrivals, self.steps = arrivals, DeferredQueue()

    def connectionMade(self):
        self.arrivals.put(self)

    def readConnectionLost(self):
        self.steps.put("eof")

    def connectionLost(self, reason):
        self.steps.put(reason.type)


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
