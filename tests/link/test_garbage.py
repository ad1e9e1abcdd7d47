"""
Whatever has ended is freed at once, with the garbage collector turned off.

These use real sockets, since the cycles to be found run through Twisted's transports too.
"""

import weakref

from twisted.internet import reactor
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectionLost
from twisted.internet.protocol import Protocol
from twisted.internet.task import deferLater
from twisted.trial.unittest import TestCase

from twisted_webtransport import (
    SessionFactory,
    WebTransportClient,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    error,
)

from ..support import websocket as ws
from ..support import wire as w
from ..support.case import Case
from ..support.garbage import Garbage
from ..support.raw import CERTIFICATE, RawClient


class Busy(WebTransportSession):
    """Waits in each kind of hook, so that its end is raised into frames that hold it."""

    async def sessionStarted(self):
        self.startTask(Deferred())
        Deferred.fromCoroutine(self.catch())
        await failure(self.whenDraining())
        await self.whenClosed()

    async def sessionEnded(self, reason):
        await failure(self.openBidirectionalStream())

    async def catch(self):
        await failure(self.whenDraining())

    async def bidirectionalStreamReceived(self, stream):
        async for data in stream:
            if data == b"close":
                self.close()
            elif data == b"abort":
                self.abort()
            await stream.write(data)
        stream.finish()


class Routes(SessionFactory):
    def __init__(self):
        self.sessions = weakref.WeakSet()
        self.asked = False

    def buildSession(self, request):
        self.asked = True
        if request.path == "/refuse":
            raise error.SessionRefused(403)
        if request.path == "/wait":
            return Deferred()
        session = Busy()
        self.sessions.add(session)
        return session


async def until(condition):
    while not condition():
        await deferLater(reactor, 0.001)


async def failure(deferred):
    """The kind of error that it fails with, or None."""
    try:
        await deferred
    except (error.WebTransportError, CancelledError) as caught:
        return type(caught)
    return None


class Endings(Garbage):
    timeout = 5
    serverOptions = clientOptions = {}
    http3 = False

    def setUp(self):
        self.routes = Routes()
        self.factory = WebTransportServerFactory(self.routes, **self.serverOptions)
        service = WebTransportService(
            self.factory, "tcp:0:interface=127.0.0.1", CERTIFICATE, http3=self.http3
        )
        service.startService()
        self.addCleanup(service.stopService)
        self.url = f"https://127.0.0.1:{service.addresses[0].port}"
        self.client = self.makeClient(CERTIFICATE.hash)
        self.watchGarbage()

    def makeClient(self, trusted):
        return WebTransportClient(reactor, certificateHashes=[trusted], **self.clientOptions)

    async def assertAllFreed(self):
        await until(lambda: not self.factory._acceptor.registry.members)
        await self.client.close()
        await deferLater(reactor, 0.005)
        self.client._pool._forgetClosed()
        kept = len(self.routes.sessions)
        self.assertNoGarbage()
        self.assertEqual(kept, 0)

    async def echo(self, session, data=b"hello"):
        stream = await session.openBidirectionalStream()
        stream.write(data)
        await stream.readExactly(len(data))
        return stream

    async def busySession(self):
        """A session with streams that are finished, open, unread, and never accepted."""
        session = await self.client.connect(self.url, Busy)
        finished = await self.echo(session)
        finished.finish()
        await finished.readAll(0)
        (await session.openBidirectionalStream()).write(b"never read")
        if session.features.unidirectionalStreams:
            (await session.openUnidirectionalStream()).write(b"never accepted")
        return session, await self.echo(session)

    async def end(self, how):
        session, stream = await self.busySession()
        how(session, stream)
        await failure(stream.readAll(99))
        await failure(session.whenClosed())
        await failure(session.close())
        self.assertTrue(await failure(stream.write(b"late")))
        gone = weakref.ref(session)
        del session, stream
        await self.assertAllFreed()
        self.assertIsNone(gone())

    async def test_clientCloses(self):
        await self.end(lambda session, stream: session.close())

    async def test_clientAborts(self):
        await self.end(lambda session, stream: session.abort())

    async def test_serverCloses(self):
        await self.end(lambda session, stream: stream.write(b"close"))

    async def test_serverAborts(self):
        await self.end(lambda session, stream: stream.write(b"abort"))

    async def test_lostSocket(self):
        await self.end(lambda session, stream: self.cut(session._sessionDriver.carrier.link))

    def cut(self, link):
        link.transport.abortConnection()

    async def test_protocolOnAStream(self):
        session, stream = await self.busySession()
        lost = stream.runProtocol(Protocol())
        await failure(session.close())
        await lost
        del session, stream
        await self.assertAllFreed()

    async def test_refusal(self):
        refused = await failure(self.client.connect(self.url + "/refuse"))
        self.assertIs(refused, error.SessionRefused)
        await self.assertAllFreed()

    async def test_abandonedRequest(self):
        self.client.connect(self.url + "/wait").addErrback(lambda why: why.trap(CancelledError))
        await until(lambda: self.routes.asked)
        await self.client.close()
        await self.assertAllFreed()

    async def test_failedHandshake(self):
        self.client = self.makeClient(bytes(32))
        self.watchGarbage()
        self.assertIs(await failure(self.client.connect(self.url)), error.ConnectFailed)
        await self.assertAllFreed()

    async def test_drainEndsSession(self):
        """The hook still runs if a waiter has just ended the session."""
        session = await self.client.connect(self.url)
        heard = []
        session.sessionDraining = lambda: heard.append(True)
        session.whenDraining().addCallback(lambda _: session.abort())
        session._sessionDriver.draining()
        await failure(session.close())
        self.assertEqual(heard, [True])

    async def test_streams(self):
        """Each stream is freed while its session goes on, however the stream ends."""
        session = await self.client.connect(self.url)
        await self.echo(session)
        self.watchGarbage()
        finished, reset, stopped = [await self.echo(session) for _ in range(3)]
        finished.finish()
        await finished.readAll(0)
        reset.reset(1)
        await failure(reset.read())
        stopped.stop(2)
        await failure(stopped.finish())
        gone = [weakref.ref(each) for each in (finished, reset, stopped)]
        del finished, reset, stopped
        await self.echo(session)
        self.assertEqual([each() for each in gone], [None] * 3)
        self.assertNoGarbage()
        await session.close()

    async def test_keptAfterEnd(self):
        """A stream that is kept still leads to its session, and both go on answering."""
        session, stream = await self.busySession()
        (server,) = self.routes.sessions
        stream.write(b"left")
        await until(lambda: stream.unreadBytes == 4)
        dialect, unidirectional = session.dialect, session.features.unidirectionalStreams
        await session.close()
        del session
        await until(lambda: not self.factory._acceptor.registry.members)
        for each in (stream.session, server):
            self.assertEqual((each.dialect, each.request.path), (dialect, "/"))
            self.assertGreater(each.statistics().bytesReceived, 0)
            self.assertGreaterEqual(each.maxDatagramSize, 0)
            self.assertEqual((await each.whenClosed()).code, 0)
            await failure(each.close())
            each.abort()
        self.assertEqual(await stream.read(), b"left")
        self.assertIs(await failure(stream.read()), error.SessionClosed)
        stream.priority = 1
        stream.reset()
        stream.stop()
        if unidirectional:
            late = await server.acceptUnidirectionalStream()
            self.assertIs(late.session, server)
            self.assertEqual(await late.read(), b"never accepted")


class Capsules(Endings, TestCase):
    pass


class WTHeaders(Endings, TestCase):
    serverOptions = {"dialect": "kinnear-00"}


class WebSocket(Endings, TestCase):
    serverOptions = clientOptions = {"websocket": True}


class HTTP3(Endings, TestCase):
    http3 = True
    clientOptions = {"http3": "only"}

    def cut(self, link):
        # The server would notice only at its idle timeout.
        for each in list(self.factory._acceptor.registry.members):
            each.giveUp(error.LimitExceeded("idleTimeout", "the peer was silent"))
        link._transport.stopListening()


class WebSocketOverHTTP2(Garbage, Case):
    """Our client has no such carrier, so a raw one plays its part, in memory."""

    def end(self, how, path="/", status=200):
        routes = Routes()
        raw = RawClient(self.serve(routes, websocket=True))
        self.watchGarbage()
        fields = {"sec-websocket-version": "13", "sec-websocket-protocol": ws.OURS, ":path": path}
        self.assertEqual(raw.connect(1, fields, protocol="websocket"), status)
        if status == 200:
            raw.say(ws.frame(ws.BINARY, ws.CREDIT + w.capsule(w.S3B, 0, b"hello")))
            self.assertEqual(len(routes.sessions), 1)
        how(raw)
        self.net.advance(60)
        self.assertEqual(len(routes.sessions), 0)
        self.assertNoGarbage()

    def test_clientCloses(self):
        self.end(lambda raw: raw.say(ws.frame(ws.BINARY, w.close(0, b"")), ws.frame(ws.CLOSE)))

    def test_serverCloses(self):
        self.end(lambda raw: self.net.factory.openSessions[0].close())

    def test_serverAborts(self):
        self.end(lambda raw: self.net.factory.openSessions[0].abort())

    def test_streamEnds(self):
        self.end(lambda raw: raw.say(end=True))

    def test_lostSocket(self):
        self.end(lambda raw: raw.transport.transport.other.lose(ConnectionLost()))

    def test_refusal(self):
        self.end(lambda raw: None, "/refuse", 403)
