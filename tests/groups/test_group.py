"""
Groups in one process, on each carrier.
"""

import gc
import tracemalloc
from types import SimpleNamespace

from twisted.internet.defer import CancelledError, Deferred

from twisted_webtransport import SessionGroup, WebTransportSession, error

from ..support.harness import SMALL
from .cases import GroupCase, numbered

URL = "https://localhost/"


class OnAnyCarrier:
    def test_sending(self):
        """Messages and datagrams reach all but the one excluded."""
        a, b = pairs = self.begin(2)
        heard = [self.reading(each) for each in pairs]
        self.group.sendMessage(b"one ")
        self.group.sendMessage(bytearray(b"two "), exclude=a.server)
        self.group.sendMessage(b"three")
        self.group.sendDatagram(b"d", exclude=a.server)
        self.net.advance(1)
        self.assertEqual(heard, [b"one three", b"one two three"])
        self.assertEqual(self.group.datagramsDropped, not b.client.features.datagrams)
        if b.client.features.datagrams:
            self.assertEqual(self.wait(b.client.receiveDatagram()), b"d")
            self.assertNoResult(a.client.receiveDatagram())

    def test_stalledIsClosed(self):
        """A burst reaches a reader at once, and one who does not read is closed in time."""
        reader, stalled = self.begin(2, closeCode=7)
        heard, lines = self.reading(reader), numbered(600)
        self.wait(self.paste(lines))
        self.net.advance(8)
        self.assertTrue(heard == b"".join(lines))
        self.assertEqual(len(self.group), 2)
        self.net.advance(3)
        if stalled.client.features.closeReason:
            closed = self.wait(stalled.client.whenClosed())
            self.assertEqual((closed.code, closed.reason), (7, "too slow"))
        else:
            self.fails(error.SessionAborted, stalled.client.whenClosed())
        self.assertEqual((list(self.group), self.group.membersClosed), ([reader.server], 1))
        self.assertGreater(self.group.messagesDropped, 300)

    def test_stalledIsSkipped(self):
        """It loses whole messages, each counted, and gets new ones once it reads again."""
        [stalled], lines = self.begin(1, whenSlow="skip"), numbered(602, 999)
        self.burst(lines[:600])
        self.net.advance(11)
        self.successResultOf(self.group.sendMessage(lines[600]))
        heard = self.reading(stalled)
        self.net.advance(1)
        self.group.sendMessage(lines[601])
        self.net.advance(1)
        kept = 601 - self.group.messagesDropped
        self.assertLess(kept, 300)
        self.assertTrue(heard == b"".join([*lines[:kept], lines[601]]))

    def test_leaving(self):
        """However a member's session or stream ends, it leaves, and the others go on."""
        closed, cut, stopped, removed, last = self.begin(5)
        heard = self.reading(last)
        self.group.sendMessage(b"a")
        self.wait(closed.client.close())
        cut.server.abort()
        self.wait(self.accept(stopped)).stop()
        self.group.remove(removed.server)
        self.group.remove(removed.server)
        self.group.add(closed.server)
        self.net.advance(1)
        self.group.sendMessage(b"b")
        self.assertEqual(self.wait(self.wait(self.accept(removed)).readAll(9)), b"a")
        self.assertEqual((list(self.group), heard), ([last.server], b"ab"))

    def test_shutdown(self):
        """With a member behind and a sender waiting, it leaves no member, waiter or timer."""
        self.begin(1, slowTimeout=1000)
        sending = Deferred.fromCoroutine(self.paste(numbered(600)))
        self.net.advance(1)
        self.assertNoResult(sending)
        self.wait(self.net.factory.drain(), within=100)
        self.successResultOf(sending)
        self.net.factory.doStop()
        self.net.advance(100)
        self.assertEqual((len(self.group), self.net.clock.getDelayedCalls()), (0, []))


class HTTP2(OnAnyCarrier, GroupCase):
    pass


class HTTP3(OnAnyCarrier, GroupCase):
    serverOptions, clientOptions = {"http3": True}, {"http3": "only"}


class WebSocket(OnAnyCarrier, GroupCase):
    serverOptions = clientOptions = {"websocket": True}


class Kinnear00(OnAnyCarrier, GroupCase):
    serverOptions = {"dialect": "kinnear-00"}


class Pace(GroupCase):
    def test_twoHundred(self):
        """With one member stalled, a paste reaches the other 199 whole, and is kept only once."""
        self.begin(0, slowBytes=100_000)
        client = self.net.client()
        _, *readers = [SimpleNamespace(client=self.wait(client.connect(URL))) for _ in range(200)]
        for each in self.net.factory.openSessions:
            self.group.add(each)
        lines = numbered(1000, 300)
        whole, places = b"".join(lines), [0] * 199

        def check(index, chunk):
            self.assertTrue(whole.startswith(chunk, places[index]))
            places[index] += len(chunk)

        for index, each in enumerate(readers):
            self.reading(each, lambda chunk, index=index: check(index, chunk))
        # These fill each stream's own buffer.
        self.burst(lines[:900])
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        self.burst(lines[900:])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        self.assertLess(peak, len(whole))
        self.net.advance(11)
        self.assertEqual((places, self.group.membersClosed), ([len(whole)] * 199, 1))

    def test_poorLink(self):
        """A member who is catching up may take many times the timeout."""
        [pair], lines = self.begin(1), numbered(2000)
        self.burst(lines)
        stream = self.wait(self.accept(pair))
        for at in range(0, 2000, 40):
            self.assertTrue(self.wait(stream.readExactly(40_000)) == b"".join(lines[at : at + 40]))
            self.net.advance(1)
        self.assertIn(pair.server, self.group)

    def test_losingGround(self):
        """A member who reads, but more slowly than messages come, is slow."""
        [pair] = self.begin(1)
        self.burst(numbered(500))
        stream = self.wait(self.accept(pair))
        for _ in range(10):
            self.burst(numbered(80))
            self.wait(stream.readExactly(40_000))
            self.net.advance(1.01)
        self.assertEqual(self.group.membersClosed, 1)

    def test_maxBuffer(self):
        """A sender who waits may send any amount; one who does not read is then slow at once."""
        reader, stalled = self.begin(2, maxBuffer=500_000, name="lobby")
        heard, lines = self.reading(reader), numbered(200, 10_000)
        self.wait(self.paste(lines))
        self.net.advance(0.1)
        self.assertTrue(heard == b"".join(lines))
        self.assertNotIn(stalled.server, self.group)
        [line] = self.logged("slow-member")
        peer = stalled.server.request.peer
        self.assertIn(f"{peer.host}:{peer.port}: closing a member of the group 'lobby'", line)

    def test_nothingIsKept(self):
        """Messages are freed as they are sent or skipped, whoever still refers to a member."""
        pairs = self.begin(3, maxBuffer=300_000, slowBytes=1000, whenSlow="skip")
        self.reading(pairs[0], len)
        self.group.remove(pairs[1].server)
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        self.wait(self.paste(bytes(50_000) for _ in range(100)))
        self.net.advance(1)
        gc.collect()
        self.assertLess(tracemalloc.get_traced_memory()[0], 1_000_000)

    def test_senderWaits(self):
        """It waits while all are behind, until a newcomer has room, or it cancels."""
        _, excluded = self.begin(2)
        self.group.sendMessage(bytes(500_000), exclude=excluded.server)
        first, second = (self.group.sendMessage(b"x", exclude=excluded.server) for _ in "12")
        first.cancel()
        self.failureResultOf(first, CancelledError)
        self.assertNoResult(second)
        self.join()
        self.successResultOf(second)

    def test_longestWait(self):
        """A member who stops just inside the bound cannot keep a sender waiting."""
        [pair] = self.begin(1)
        sending = self.group.sendMessage(bytes(500_000))
        self.wait(self.wait(self.accept(pair)).readExactly(260_000))
        self.assertNoResult(sending)
        self.wait(sending, within=11)
        self.assertIn(pair.server, self.group)

    def test_sendingWhileOneLeaves(self):
        """A message sent from a closed member's hook keeps its place in the order."""
        stalled, reader = self.begin(2, maxBuffer=100_000)
        heard = self.reading(reader)
        stalled.server.whenClosed().addCallback(lambda _: self.group.sendMessage(b"left"))
        sent = b""
        while stalled.server in self.group:
            sent += b"x" * 30_000
            self.group.sendMessage(b"x" * 30_000)
            self.net.flush()
        self.assertTrue(heard == sent + b"left")

    def test_noStreamYet(self):
        """Messages wait for a member that has no stream to spare."""
        [pair] = self.begin(1)
        held = [self.wait(pair.server.openUnidirectionalStream()) for _ in range(SMALL.maxStreams)]
        self.group.sendMessage(b"late")
        for each in held:
            each.finish()
            self.wait(self.wait(self.accept(pair)).readAll(0))
        self.assertEqual(self.wait(self.wait(self.accept(pair)).read()), b"late")

    def test_givenStream(self):
        """It stays the application's: removal leaves it open, and finishing it is leaving."""
        [pair] = self.begin(1)
        stream = self.wait(pair.server.openUnidirectionalStream())
        for data in (b"a", b"b"):
            self.group.remove(pair.server)
            self.group.add(pair.server, stream)
            self.group.sendMessage(data)
        stream.finish()
        self.group.sendMessage(b"c")
        self.assertEqual(self.wait(self.wait(self.accept(pair)).readAll(9)), b"ab")
        self.assertEqual((len(self.group), self.group.messagesDropped), (0, 1))

    def test_mistakes(self):
        a, b = self.begin(2, maxBuffer=1000)
        group, clock = self.group, self.net.clock
        stream = self.wait(b.server.openBidirectionalStream())
        for kind, text, call in [
            (TypeError, "bytes", lambda: group.sendMessage("text")),
            (TypeError, "exclude", lambda: group.sendDatagram(b"", exclude=[a.server])),
            (ValueError, "maxBuffer", lambda: group.sendMessage(bytes(1000))),
            (ValueError, "already", lambda: group.add(a.server)),
            (ValueError, "this session's", lambda: group.add(a.client, stream)),
            (TypeError, "a session", lambda: group.add(stream)),
            (RuntimeError, "sessionStarted", lambda: group.add(WebTransportSession())),
            (ValueError, "whenSlow", lambda: SessionGroup(clock, whenSlow="drop")),
            (ValueError, "closeCode", lambda: SessionGroup(clock, closeCode=-1)),
            (ValueError, "slowTimeout", lambda: SessionGroup(clock, slowTimeout=0)),
            (TypeError, "reactor", lambda: SessionGroup("lobby")),
        ]:
            self.assertIn(text, str(self.assertRaises(kind, call)))
