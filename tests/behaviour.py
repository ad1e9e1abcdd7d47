"""
What sessions and streams do, whatever carries them.
"""

import random
from functools import wraps

from twisted.internet.defer import CancelledError, Deferred, gatherResults
from twisted.trial.unittest import SkipTest
from twisted.web.http_headers import Headers

from twisted_webtransport import (
    CloseInfo,
    EchoSession,
    Limits,
    SessionFactory,
    WebTransportSession,
    error,
)

WINDOW = 65536
SMALL = Limits(streamWindow=WINDOW, maxStreamWindow=WINDOW, sessionWindow=4 * WINDOW, maxStreams=8)
BIG = random.Random(1).randbytes(700_000)


def needs(feature):
    def decorate(test):
        @wraps(test)
        def run(self):
            if feature in self.lacks:
                raise SkipTest(f"no {feature}")
            return test(self)

        return run

    return decorate


class Harness:
    """Mixed with Case, and with the options that choose a dialect."""

    lacks = ()
    serverOptions = {}
    clientOptions = {}

    def start(self, sessions=WebTransportSession, path="/", limits=SMALL, **options):
        self.serve(sessions, limits=limits, **self.serverOptions)
        self.pair = self.net.connect(path, **self.clientOptions, **options)
        return self.pair.client, self.pair.server

    def streams(self, opener, acceptor):
        near = self.wait(opener.openBidirectionalStream())
        return near, self.wait(acceptor.acceptBidirectionalStream())

    def echoed(self, session, data):
        stream = self.wait(session.openBidirectionalStream())
        stream.write(data)
        stream.finish()
        return self.wait(stream.readAll(len(data)), within=10)


class Handshakes(Harness):
    def test_dialect(self):
        """Both ends name the dialect, and the log has it with the reason."""
        client, server = self.start()
        self.assertEqual((client.dialect, server.dialect), (self.dialect, self.dialect))
        self.assertIn(f"{self.dialect} ({server.dialectReason})", self.logged("session-started")[0])

    def test_request(self):
        """The factory sees the request, and the client sees its answer."""

        class Factory(SessionFactory):
            subprotocols = ("c", "b")

            def buildSession(self, request):
                request.responseCode = 201
                request.responseHeaders.addRawHeader("x-room", request.args["room"][0])
                return WebTransportSession()

        client, server = self.start(
            Factory(),
            "/a%20b?room=x+y",
            origin="https://localhost",
            headers=Headers({"x-token": ["t"]}),
            subprotocols=["a", "b", "c"],
        )
        seen = server.request
        self.assertEqual((seen.path, seen.query), ("/a%20b", "room=x+y"))
        self.assertEqual((seen.origin, seen.subprotocols), ("https://localhost", ("a", "b", "c")))
        self.assertEqual(seen.headers.getRawHeaders("x-token"), ["t"])
        self.assertEqual((seen.peer.host, seen.authority), ("127.0.0.1", "localhost"))
        self.assertEqual((client.subprotocol, server.subprotocol), ("b", "b"))
        self.assertEqual(client.request.responseCode, 201)
        self.assertEqual(client.request.responseHeaders.getRawHeaders("x-room"), ["x y"])
        self.assertEqual(client.request.peerCertificate.getSubject().commonName, b"localhost")

    def test_laterRefusal(self):
        """A factory may refuse later, with a status and headers."""
        decision = Deferred()

        class Factory(SessionFactory):
            async def buildSession(self, request):
                await decision
                raise error.SessionRefused(401, Headers({"www-authenticate": ["Basic"]}))

        client = self.serve(Factory(), **self.serverOptions).client(**self.clientOptions)
        connecting = client.connect("https://localhost/")
        self.net.advance(1)
        self.assertNoResult(connecting)
        decision.callback(None)
        refusal = self.fails(error.SessionRefused, connecting)
        self.assertEqual(refusal.status, 401)
        self.assertEqual(refusal.headers.getRawHeaders("www-authenticate"), ["Basic"])

    def test_cancelConnect(self):
        """Cancelling a connect cancels the factory's work too."""
        decision = Deferred()

        class Factory(SessionFactory):
            def buildSession(self, request):
                return decision

        client = self.serve(Factory(), **self.serverOptions).client(**self.clientOptions)
        connecting = client.connect("https://localhost/")
        self.net.advance(1)
        connecting.cancel()
        self.fails(CancelledError, connecting)
        self.net.advance(1)
        self.assertTrue(decision.called)

    def test_unknownPathAndOrigin(self):
        """No route is 404, and a foreign origin 403."""
        for status, options in ((404, {"path": "/no"}), (403, {"origin": "https://evil.example"})):
            with self.assertRaises(error.SessionRefused) as caught:
                self.start({"/": EchoSession}, **options)
            self.assertEqual(caught.exception.status, status)

    def test_pooling(self):
        """Sessions share a connection as far as it allows, and end one by one."""
        self.serve(EchoSession, limits=Limits(maxSessions=2), **self.serverOptions)
        client = self.net.client(limits=Limits(), **self.clientOptions)
        sessions = self.wait(gatherResults([client.connect("https://localhost/") for _ in "12345"]))
        self.assertIn(len({each.request.host for each in sessions}), self.connectionsForFive)
        self.wait(sessions.pop(0).close())
        self.assertEqual([self.echoed(each, b"hi") for each in sessions], [b"hi"] * 4)
        self.wait(client.close())
        self.net.advance(1)
        self.assertEqual(self.net.factory.sessions, [])

    connectionsForFive = (3,)

    def test_keyingMaterial(self):
        """The two ends derive the same bytes, and nobody else does."""
        client, server = self.start()
        key = client.exportKeyingMaterial(b"label", 32, b"context")
        self.assertEqual(server.exportKeyingMaterial(b"label", 32, b"context"), key)
        self.assertEqual(len(key), 32)
        self.assertNotEqual(client.exportKeyingMaterial(b"label", 32), key)
        self.assertNotEqual(client.exportKeyingMaterial(b"other", 32, b"context"), key)


class Streams(Harness):
    def test_bidirectional(self):
        """Either end can open one, and each direction ends on its own."""
        client, server = self.start()
        for opener, acceptor in ((client, server), (server, client)):
            near, far = self.streams(opener, acceptor)
            near.write(b"question")
            near.finish()
            self.assertEqual(self.wait(far.readAll(99)), b"question")
            far.write(BIG)
            far.finish()
            self.assertEqual(self.wait(near.readAll(len(BIG)), within=10), BIG)
            self.assertEqual(self.wait(near.read()), b"")
        self.assertEqual([each.statistics().streamsActive for each in (client, server)], [0, 0])

    @needs("unidirectionalStreams")
    def test_unidirectional(self):
        """Either end can open one, and it goes one way."""
        client, server = self.start()
        for opener, acceptor in ((client, server), (server, client)):
            near = self.wait(opener.openUnidirectionalStream())
            near.write(BIG)
            near.finish()
            far = self.wait(acceptor.acceptUnidirectionalStream())
            self.assertEqual(self.wait(far.readAll(len(BIG)), within=10), BIG)
            self.assertRaises(error.NotSupported, near.read)
            self.assertRaises(error.NotSupported, far.write, b"x")

    def test_echo(self):
        """A transfer far past every window comes back whole, as does an empty one."""
        client, _ = self.start(EchoSession)
        self.assertEqual(self.echoed(client, BIG), BIG)
        self.assertEqual(self.echoed(client, b""), b"")
        statistics = client.statistics()
        self.assertEqual((statistics.bytesSent, statistics.bytesReceived), (len(BIG), len(BIG)))

    @needs("unidirectionalStreams")
    def test_echoUnidirectional(self):
        """The echo answers on a new stream as bytes arrive, and mirrors a reset."""
        client, _ = self.start(EchoSession)
        out = self.wait(client.openUnidirectionalStream())
        out.write(b"one")
        back = self.wait(client.acceptUnidirectionalStream())
        self.assertEqual(self.wait(back.read()), b"one")
        out.reset(9)
        self.assertEqual(self.fails(error.StreamReset, back.read()).code, 9)

    def test_reads(self):
        """Each kind of read takes what it says, and one that fails takes nothing."""
        near, far = self.streams(*self.start())
        near.write(b"abcdefgh" + BIG)
        near.finish()
        self.assertEqual(self.wait(far.read(3)), b"abc")
        self.assertEqual(self.wait(far.readExactly(5)), b"defgh")
        self.fails(error.ReadLimitExceeded, far.readAll(100))
        short = self.fails(error.IncompleteRead, far.readExactly(len(BIG) + 1), within=10)
        self.assertEqual(short.available, len(BIG))

        async def rest():
            return b"".join([chunk async for chunk in far])

        self.assertEqual(self.wait(rest()), BIG)

    def test_cancelRead(self):
        """A read that times out loses no bytes; only one read waits at a time."""
        near, far = self.streams(*self.start())
        near.write(b"abc")
        reading = far.readExactly(6).addTimeout(0.5, self.net.clock)
        self.assertRaises(RuntimeError, far.read)
        self.assertEqual(type(self.fails(Exception, reading)).__name__, "TimeoutError")
        near.write(b"def")
        self.assertEqual(self.wait(far.readExactly(6)), b"abcdef")

    def test_misuse(self):
        """Mistakes are raised at the call."""
        near, _ = self.streams(*self.start())
        self.assertRaises(TypeError, near.write, "text")
        self.assertRaises(ValueError, near.read, 0)
        self.assertRaises(ValueError, near.reset, -1)
        near.finish()
        self.assertRaises(RuntimeError, near.write, b"late")

    def test_reset(self):
        """The reader gets what came, then the code; never a clean end."""
        near, far = self.streams(*self.start())
        near.write(b"part")
        self.net.advance(0.1)
        near.reset(0xFFFF_FFFF)
        self.net.advance(0.1)
        self.assertEqual(self.fails(error.StreamReset, far.readAll(99)).code, 0xFFFF_FFFF)
        self.assertEqual(self.wait(far.read()), b"part")
        self.fails(error.StreamReset, far.read())
        self.fails(error.StreamReset, near.write(b"more"))

    def test_echoMirrorsReset(self):
        """The echo returns a reset with its code."""
        client, _ = self.start(EchoSession)
        stream = self.wait(client.openBidirectionalStream())
        stream.write(b"x")
        self.wait(stream.read())
        stream.reset(42)
        self.assertEqual(self.fails(error.StreamReset, stream.read()).code, 42)

    def test_stop(self):
        """A stop fails the peer's waiting write with its code."""
        near, far = self.streams(*self.start())
        writing = near.write(BIG)
        self.net.advance(0.1)
        far.stop(7)
        self.assertEqual(self.fails(error.StreamStopped, writing).code, 7)
        self.assertEqual(self.fails(error.StreamStopped, near.whenFinished()).code, 7)
        self.fails(error.StreamStopped, far.read())

    @needs("halfReset")
    def test_otherDirectionLives(self):
        """A reset or a stop spares the other direction."""
        client, server = self.start()
        for stopping in (False, True):
            near, far = self.streams(client, server)
            far.stop(1) if stopping else near.reset(1)
            self.net.advance(0.1)
            far.write(b"still here")
            far.finish()
            self.assertEqual(self.wait(near.readAll(99)), b"still here")

    def test_crossing(self):
        """Resets and stops that cross data or FIN harm nothing, and free all credit."""
        client, server = self.start()
        for number in range(24):
            near, far = self.streams(client, server)
            self.pair.hold()
            near.write(BIG[:30000])
            if number % 2:
                near.finish()
            self.net.flush()
            far.stop(1)
            far.reset(2)
            near.stop(3)
            near.reset(4)
            self.net.flush()
            self.pair.release()
            self.net.advance(0.5)
        near, far = self.streams(client, server)
        near.write(BIG)
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=10), BIG)

    def test_manyStreams(self):
        """Far more streams than the limit go through, as earlier ones end."""
        self.serve(EchoSession, limits=Limits(maxStreams=4, maxSessions=1), **self.serverOptions)
        client = self.net.connect(**self.clientOptions).client

        async def one(data):
            stream = await client.openBidirectionalStream()
            stream.write(data)
            stream.finish()
            return await stream.readAll(9)

        sent = [b"%d" % n for n in range(60)]
        everything = gatherResults([Deferred.fromCoroutine(one(each)) for each in sent])
        self.assertEqual(self.wait(everything, within=10), sent)

    def test_openWaits(self):
        """An open waits for the peer's limit, and a cancelled one takes no place."""
        client, server = self.start()
        opens = [server.openBidirectionalStream() for _ in range(30)]
        self.net.advance(0.1)
        done = sum(each.called for each in opens)
        self.assertIn(done, self.streamsAtOnce)
        opens[done].cancel()
        self.failureResultOf(opens[done], CancelledError)
        near, far = self.wait(opens[0]), self.wait(client.acceptBidirectionalStream())
        near.finish()
        far.finish()
        self.net.advance(0.5)
        self.assertEqual([each.called for each in opens[done + 1 : done + 3]], [True, False])
        for each in opens[done + 2 :]:
            each.addErrback(lambda failure: failure.trap(CancelledError)).cancel()

    streamsAtOnce = (8,)


class Flow(Harness):
    def test_creditFollowsReading(self):
        """An unread stream takes one window; reading lets the writer go on."""
        client, server = self.start()
        near, far = self.streams(client, server)
        writing = near.write(BIG)
        self.net.advance(1)
        self.assertNoResult(writing)
        self.assertApproximates(server.statistics().bytesReceived, WINDOW, 8)
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=10), BIG)
        self.successResultOf(writing)

    def test_unreadStreamStallsNothing(self):
        """Beside a full, unread stream, others and datagrams go on."""
        client, server = self.start()
        stuck, _ = self.streams(client, server)
        stuck.write(BIG)
        near, far = self.streams(client, server)
        near.write(BIG)
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=10), BIG)
        if "datagrams" not in self.lacks:
            client.sendDatagram(b"too")
            self.assertEqual(self.wait(server.receiveDatagram()), b"too")

    def test_backPressureFromTheLink(self):
        """With credit to spare, a link that takes nothing still stops the writer."""
        client, server = self.start(limits=Limits(streamWindow=2**22))
        near, far = self.streams(client, server)
        self.pair.hold()
        writing = near.write(BIG)
        self.net.advance(0.1)
        self.assertNoResult(writing)
        self.assertLess(client.statistics().bytesSent, 300_000)
        self.pair.release()
        self.assertEqual(self.wait(far.readExactly(len(BIG)), within=10), BIG)

    def race(self, streams, far):
        """How far the second stream has got when the first is done."""
        for each in streams:
            each.write(BIG)
        second = far[1].readExactly(len(BIG))
        progress = (
            far[0]
            .readExactly(len(BIG))
            .addCallback(
                lambda _: sum(s.statistics().bytesReceived for s in {f.session for f in far})
            )
        )
        total = self.wait(progress, within=30)
        self.wait(second, within=30)
        return total / len(BIG) - 1

    def test_fairStreams(self):
        """Streams of equal priority take turns."""
        client, server = self.start(limits=Limits(streamWindow=2**22))
        near, far = zip(*(self.streams(client, server) for _ in "12"), strict=True)
        self.assertGreater(self.race(near, far), 0.8)

    def test_priority(self):
        """A stream of higher priority goes first."""
        client, server = self.start(limits=Limits(streamWindow=2**22))
        near, far = zip(*(self.streams(client, server) for _ in "12"), strict=True)
        near[0].priority = 1
        self.assertLess(self.race(near, far), 0.2)

    def test_fairSessions(self):
        """Sessions take turns, whatever their streams' priorities."""
        self.serve(limits=Limits(streamWindow=2**22), **self.serverOptions)
        client = self.net.client(**self.clientOptions)
        sessions = [self.wait(client.connect("https://localhost/")) for _ in "12"]
        ends = map(self.streams, sessions, self.net.factory.sessions)
        near, far = zip(*ends, strict=True)
        near[0].priority = 9
        self.assertGreater(self.race(near, far), 0.8)

    def test_windowsGrow(self):
        """On a long link the window grows, up to its cap."""
        limits = Limits(streamWindow=WINDOW, maxStreamWindow=4 * WINDOW)
        self.serve(limits=limits, latency=0.05, **self.serverOptions)
        pair = self.net.connect(**self.clientOptions)
        near, far = self.streams(pair.client, pair.server)
        near.write(BIG * 3)
        self.wait(far.readExactly(2 * len(BIG)), within=30)
        self.net.advance(5)
        unread = pair.server.statistics().bytesReceived - 2 * len(BIG)
        self.assertTrue(2 * WINDOW <= unread <= 4 * WINDOW, unread)
        self.assertApproximates(pair.server.statistics().roundTripTime, 0.1, 0.03)


class Datagrams(Harness):
    @needs("datagrams")
    def test_datagrams(self):
        """They come back whole, from empty to the largest."""
        client, _ = self.start(EchoSession)
        for data in (b"", b"one", BIG[: client.maxDatagramSize]):
            self.assertTrue(client.sendDatagram(data))
            self.assertEqual(self.wait(client.receiveDatagram()), data)
        self.assertFalse(client.sendDatagram(BIG[: client.maxDatagramSize + 1]))
        self.assertEqual(client.statistics().datagramsDroppedOutgoing, 1)

    @needs("datagrams")
    def test_queuesAreBounded(self):
        """Both queues drop when full, and count it."""
        client, server = self.start(limits=Limits(datagramBuffer=5000))
        sent = sum(client.sendDatagram(bytes(930)) for _ in range(20))
        self.assertEqual((sent, client.statistics().datagramsDroppedOutgoing), (5, 15))
        self.net.advance(0.1)
        client.sendDatagram(bytes(930))
        self.net.advance(0.1)
        statistics = server.statistics()
        self.assertEqual(
            (statistics.datagramsReceived, statistics.datagramsDroppedIncoming), (5, 1)
        )

    @needs("datagrams")
    def test_slowHandlers(self):
        """Datagram hooks that never finish cannot pile up."""

        class Slow(WebTransportSession):
            def datagramReceived(self, data):
                return Deferred()

        client, server = self.start(Slow, limits=Limits(datagramBuffer=5000))
        for _ in range(20):
            client.sendDatagram(b"x")
        self.net.advance(0.1)
        self.assertEqual(server.statistics().datagramsDroppedIncoming, 15)


class Endings(Harness):
    def waiters(self, session, stream):
        waiting = [
            stream.read(),
            stream.write(BIG),
            stream.whenFinished(),
            session.acceptBidirectionalStream(),
            session.whenDraining(),
        ]
        if "datagrams" not in self.lacks:
            waiting += [session.receiveDatagram(), session.acceptUnidirectionalStream()]
        return waiting

    @needs("closeReason")
    def test_closeCode(self):
        """Either end's code and reason arrive; a long reason is cut between characters."""
        for closer in (0, 1):
            ends = self.start()
            self.wait(ends[closer].close(0xFFFF_FFFF, "a" + "é" * 600))
            expected = CloseInfo(0xFFFF_FFFF, "a" + "é" * 511, byPeer=True)
            self.assertEqual(self.wait(ends[1 - closer].whenClosed()), expected)
            self.assertFalse(self.wait(ends[closer].whenClosed()).byPeer)

    def test_closeDeliversWhatWasWritten(self):
        """A close waits for written data; an unfinished stream then fails."""
        client, server = self.start()
        (near, far), (cut, cutFar) = self.streams(client, server), self.streams(client, server)
        near.write(BIG)
        near.finish()
        cut.write(b"half")
        closing = client.close()
        self.assertEqual(self.wait(far.readAll(len(BIG)), within=5), BIG)
        self.wait(closing)
        self.assertEqual(self.wait(cutFar.read()), b"half")
        self.fails(error.SessionClosed, cutFar.read())

    def test_acceptAfterClose(self):
        """A stream that arrived before the close can be accepted and read after it."""
        client, server = self.start()
        stream = self.wait(server.openBidirectionalStream())
        stream.write(b"last words")
        stream.finish()
        self.wait(server.close())
        late = self.wait(client.acceptBidirectionalStream())
        self.assertEqual(self.wait(late.readAll(99)), b"last words")

    def test_closeDeadline(self):
        """A close that the peer holds up fails in time, and the peer sees no clean end."""
        for step in (1, -1):
            closer, other = self.start()[::step]
            near, far = self.streams(closer, other)
            near.write(BIG)
            near.finish()
            closing = closer.close()
            self.net.advance(9)
            self.assertNoResult(closing)
            late = self.fails(error.LimitExceeded, closing, within=2)
            self.assertEqual(late.limit, "closeTimeout")
            self.fails(error.SessionAborted, other.whenClosed())
            self.fails(error.SessionAborted, far.readAll(len(BIG)))

    def test_nothingHangs(self):
        """However a session ends, every waiter fails, and so do later calls."""
        for end, kind in (
            (lambda: self.pair.server.close(), error.SessionClosed),
            (lambda: self.pair.server.abort(), error.SessionAborted),
            (lambda: self.pair.client.abort(), error.SessionAborted),
            (lambda: self.pair.cut(), error.SessionAborted),
        ):
            client, server = self.start()
            near, _ = self.streams(client, server)
            waiting = self.waiters(client, near)
            self.net.advance(0.1)
            end()
            self.net.advance(0.1)
            for each in [*waiting, *self.waiters(client, near), client.openBidirectionalStream()]:
                self.failureResultOf(each, kind)

    def test_ignoredResults(self):
        """A write that nobody waits for logs nothing when it fails."""
        client, server = self.start()
        near, _ = self.streams(client, server)
        near.write(BIG)
        near.finish()
        client.close()
        self.pair.cut()
        self.assertEqual([each for each in self.events if each.get("log_failure")], [])

    def test_hooks(self):
        """Each hook runs once, in order."""
        calls = []

        class Session(WebTransportSession):
            def __init__(self):
                self._driver = "an attribute of the application's"

            async def sessionStarted(self):
                calls.append("started")

            def sessionDraining(self):
                calls.append("draining")
                return self.close()

            def sessionEnded(self, reason):
                calls.append(reason.type)

        self.start(Session)
        self.wait(self.net.factory.drain())
        self.assertEqual(calls, ["started", "draining", error.SessionClosed])

    @needs("drain")
    def test_drain(self):
        """A drain reaches the peer, and the session goes on."""
        client, server = self.start(EchoSession)
        server.drain()
        self.wait(client.whenDraining())
        self.assertEqual(self.echoed(client, b"still"), b"still")

    def test_shutdown(self):
        """A draining server lets streams work until its deadline, and then closes."""
        client, server = self.start()
        near, far = self.streams(client, server)
        draining = self.net.factory.drain()
        self.wait(client.whenDraining())
        self.net.advance(29)
        near.write(b"in time")
        self.assertEqual(self.wait(far.read()), b"in time")
        self.assertNoResult(draining)
        self.wait(draining, within=3)
        self.assertTrue(self.wait(client.whenClosed()).byPeer)

    def test_applicationError(self):
        """A hook's exception is logged, and ends that session alone."""

        class Broken(WebTransportSession):
            async def bidirectionalStreamReceived(self, stream):
                await stream.read()
                raise ZeroDivisionError

        self.serve({"/bad": Broken, "/good": EchoSession}, **self.serverOptions)
        client = self.net.client(**self.clientOptions)
        bad, good = (self.wait(client.connect(f"https://localhost/{p}")) for p in ("bad", "good"))
        self.wait(bad.openBidirectionalStream()).write(b"x")
        self.fails(error.SessionAborted, bad.whenClosed())
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)
        self.assertEqual(self.echoed(good, b"fine"), b"fine")

    def test_quietSessionLives(self):
        """Silence ends nothing while pings are answered; a dead peer is found."""
        client, server = self.start(EchoSession)
        self.net.advance(600)
        self.assertEqual(self.echoed(client, b"awake"), b"awake")
        self.pair.hold()
        for each in (client, server):
            self.fails(error.SessionAborted, each.whenClosed(), within=62)

    def test_nothingIsLeft(self):
        """Once the client's close has fired, neither end has a timer running."""
        client, _ = self.start(EchoSession)
        self.echoed(client, b"x")
        self.wait(client.close())
        self.net.advance(1)
        self.net.factory.doStop()
        self.assertEqual(self.net.clock.getDelayedCalls(), [])

    def test_features(self):
        """A session says what it lacks, and using that raises."""
        client, _ = self.start()
        for feature, use in (
            ("datagrams", lambda: client.sendDatagram(b"")),
            ("unidirectionalStreams", client.openUnidirectionalStream),
            ("streamHeaders", lambda: client.openBidirectionalStream(headers=Headers())),
            ("drain", client.drain),
            ("closeReason", lambda: client.close(1)),
        ):
            self.assertEqual(getattr(client.features, feature), feature not in self.lacks)
            if feature in self.lacks:
                self.assertIn(feature, str(self.assertRaises(error.NotSupported, use)))


class Behaviour(Handshakes, Streams, Flow, Datagrams, Endings):
    lacks = ("streamHeaders",)
