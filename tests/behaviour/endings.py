"""
How sessions end.
"""

from twisted.web.http_headers import Headers

from twisted_webtransport import (
    CloseInfo,
    EchoSession,
    Limits,
    WebTransportSession,
    error,
)

from ..support.harness import BIG, Harness, needs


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

    def farewell(self):
        return (0, "") if "closeReason" in self.lacks else (7, "too slow")

    def test_closeWithoutFlush(self):
        """A peer that reads nothing gets the code at once, and no cut stream reads as finished."""
        for step in (1, -1):
            closer, other = self.start()[::step]
            streams = [self.streams(closer, other) for _ in range(8)]
            for near, _ in streams:
                near.write(BIG)
                near.finish()
            self.net.advance(1)
            closing = closer.close(*self.farewell(), flush=False)
            self.assertFalse(self.successResultOf(closer.whenClosed()).byPeer)
            self.assertEqual(self.wait(other.whenClosed()), CloseInfo(*self.farewell(), True))
            self.fails(error.SessionEnded, closing)
            for near, far in streams:
                self.fails(error.SessionClosed, near.whenFinished())
                self.fails(error.SessionClosed, far.readAll(len(BIG)))

    def test_closeWithoutFlushOnFullLink(self):
        """The code arrives when a full link moves again, and what was unsent does not."""
        for step in (1, -1):
            closer, other = self.start(limits=Limits())[::step]
            near, far = self.streams(closer, other)
            reading = far.readAll(8 * len(BIG))
            self.pair.hold()
            near.write(8 * BIG)
            near.finish()
            self.net.advance(0.5)
            closing = closer.close(*self.farewell(), flush=False)
            self.net.advance(2)
            self.pair.release()
            closed = self.wait(other.whenClosed(), within=5)
            self.assertEqual(closed, CloseInfo(*self.farewell(), True))
            self.failureResultOf(reading, error.SessionClosed)
            self.fails(error.SessionEnded, closing)

    def test_closeWithoutFlushOvertakes(self):
        """It cuts short a close that is waiting, and with nothing to abandon it succeeds."""
        client, server = self.start()
        self.streams(server, client)[0].write(BIG)
        first = server.close()
        server.close(*self.farewell(), flush=False)
        self.assertEqual(self.wait(client.whenClosed()), CloseInfo(*self.farewell(), True))
        self.fails(error.SessionEnded, first)
        self.assertIsNone(self.wait(self.start()[1].close(flush=False)))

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
