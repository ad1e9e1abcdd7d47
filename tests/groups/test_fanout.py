"""
A group does a bounded amount of work in each turn, and applications do not notice the delay.
"""

from twisted.internet.defer import Deferred
from twisted.internet.protocol import Protocol

from twisted_webtransport import SessionGroup, WebTransportStream
from twisted_webtransport._common import batch
from twisted_webtransport._groups import datagrams, fanout

from .cases import GroupCase, numbered


class Turns(GroupCase):
    def perTurn(self, measure):
        """Run each timer that is due as a turn of its own, and list how much each added."""
        clock, added = self.net.clock, []
        while due := [each for each in clock.calls if each.getTime() <= clock.seconds()]:
            before = measure()
            clock.calls.remove(due[0])
            due[0].called = 1
            due[0].func(*due[0].args, **due[0].kw)
            added.append(measure() - before)
        return [each for each in added if each]

    def test_slices(self):
        """A burst costs each member one write, and a turn serves only some members."""
        self.patch(fanout, "SLICE_STEPS", 3 * fanout.STEPS_PER_VISIT)
        heard = [self.reading(each) for each in self.begin(7)]
        writes, feed, lines = [], WebTransportStream._feed, numbered(100, 10)
        self.patch(WebTransportStream, "_feed", lambda *args: writes.append(1) or feed(*args))
        self.burst(lines)
        self.assertEqual(writes, [])
        self.assertEqual(self.perTurn(lambda: len(writes)), [3, 3, 1])
        self.assertEqual(heard, [b"".join(lines)] * 7)

    def test_senderYields(self):
        """A loop of awaited sends takes many turns, with or without members."""
        [pair], sent = self.begin(1), []
        self.reading(pair)

        async def send():
            for _ in range(2000):
                sent.append(await self.group.sendMessage(b"x"))

        for _ in range(2):
            sent.clear()
            sending = Deferred.fromCoroutine(send())
            self.assertLess(len(sent), 520)
            self.assertLess(max(self.perTurn(lambda: len(sent))), 520)
            self.successResultOf(sending)
            self.group.remove(pair.server)

    def test_slowMembersCloseInSlices(self):
        """They are judged during the burst, which frees its messages, and closed afterwards."""
        self.patch(batch, "SLICE_CALLS", 2)
        self.begin(6, maxBuffer=100_000)
        self.burst(numbered(400))
        self.assertEqual((self.group.membersClosed, len(self.group)), (6, 6))
        self.assertLessEqual(max(self.perTurn(lambda: -len(self.group))), 2)
        self.assertEqual(len(self.group), 0)

    def test_lateDatagrams(self):
        """Those that wait too long are dropped, and counted for each member that they were for."""
        sender, *others = self.begin(3)
        for _ in range(1500):
            self.group.sendDatagram(b"d", exclude=sender.server)
        self.net.clock.advance(2 * datagrams.MAX_WAIT)
        counts = [each.server.statistics() for each in (sender, *others)]
        offered = [each.datagramsSent + each.datagramsDroppedOutgoing for each in counts]
        self.assertEqual(offered, [0, 1024, 1024])
        sent = sum(each.datagramsSent for each in counts)
        self.assertEqual(self.group.datagramsDropped, 3000 - sent)

    def test_tooManyDatagrams(self):
        """A full queue drops its oldest, and a newcomer is owed none of the rest."""
        self.patch(datagrams, "MAX_BYTES", 2000)
        [pair], late = self.begin(1), self.net.connect()
        for number in range(100):
            self.group.sendDatagram(b"%d" % number)
        self.group.add(late.server)
        self.net.flush()
        dropped = self.group.datagramsDropped
        self.assertGreater(dropped, 80)
        for number in range(dropped, 100):
            self.assertEqual(self.wait(pair.client.receiveDatagram()), b"%d" % number)
        self.assertEqual(late.server.statistics().datagramsSent, 0)


class Handover:
    def test_lastWords(self):
        """What is sent just before a close or a removal arrives, even past the write buffer."""
        closed, removed = pairs = self.begin(2)
        heard, lines = [self.reading(each) for each in pairs], numbered(150)
        self.burst(lines)
        self.group.sendDatagram(b"d")
        closed.server.close()
        self.group.remove(removed.server)
        self.net.advance(1)
        self.assertTrue(heard == [b"".join(lines)] * 2)
        self.assertEqual((self.group.messagesDropped, self.group.datagramsDropped), (0, 0))

    def test_shutdown(self):
        """A message sent in the very turn of the shutdown's close arrives."""
        [pair] = self.begin(1)
        heard, driver = self.reading(pair), pair.server._sessionDriver
        close = driver.close
        driver.close = lambda *args: (self.group.sendMessage(b"bye"), close(*args))[1]
        self.wait(self.net.factory.drain(), within=100)
        self.assertEqual(heard, b"bye")

    def test_oneStream(self):
        """Two groups, the application and a protocol that share a stream keep their order."""
        self.begin(0)
        pair, other = self.net.connect(**self.clientOptions), SessionGroup(self.net.clock)
        stream, protocol = self.wait(pair.server.openBidirectionalStream()), Protocol()
        stream.runProtocol(protocol)
        for each in (self.group, other):
            each.add(pair.server, stream)
        a, b = self.group.sendMessage, other.sendMessage
        for number, send in enumerate([a, b, a, stream.write, a, b, protocol.transport.write, b]):
            send(b"%d" % number)
        stream.finish()
        arrived = self.wait(pair.client.acceptBidirectionalStream())
        self.assertEqual(self.wait(arrived.readAll(99)), b"01234567")

    def test_streamOrder(self):
        """The group's stream comes before one that the application opens later."""
        [pair] = self.begin(1)
        self.group.sendMessage(b"group")
        self.wait(pair.server.openUnidirectionalStream()).write(b"own")
        self.assertEqual(self.wait(self.wait(self.accept(pair)).read()), b"group")


class HTTP2(Handover, GroupCase):
    pass


class HTTP3(Handover, GroupCase):
    serverOptions, clientOptions = {"http3": True}, {"http3": "only"}


class WebSocket(Handover, GroupCase):
    serverOptions = clientOptions = {"websocket": True}
