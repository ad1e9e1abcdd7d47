"""
How much a relay reads and publishes in each turn, against Redis's bytes written by hand.
"""

import struct
import sys

from twisted.internet.defer import succeed
from twisted.internet.error import ConnectionDone
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.logger import capturedLogs
from twisted.python.failure import Failure
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import RedisRelay
from twisted_webtransport._groups.relay import RedisChannel

NAME = b"twisted-webtransport.1:r"
PONG = b"*2\r\n$4\r\npong\r\n$0\r\n\r\n"

PRIMARY = b"*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n"
REPLICA = b"*5\r\n$5\r\nslave\r\n$3\r\n::1\r\n:6379\r\n$9\r\nconnected\r\n:0\r\n"


def array(*words):
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(x), x) for x in words)


def message(number, data):
    """A message from another process, in the format of every release."""
    return array(b"message", NAME, b"m" + b"stranger" + struct.pack("!Q", number) + data)


class Endpoint:
    def __init__(self):
        self.protocols = []

    def connect(self, factory):
        self.protocols.append(factory.buildProtocol(None))
        self.protocols[-1].makeConnection(StringTransport())
        return succeed(self.protocols[-1])

    def disconnect(self):
        for each in self.protocols:
            each.connectionLost(Failure(ConnectionDone()))


class WithHiredis(SynchronousTestCase):
    warnings = 0

    def setUp(self):
        self.clock, self.endpoint, self.heard = Clock(), Endpoint(), []
        self.addCleanup(self.endpoint.disconnect)
        self.relay = RedisRelay(self.clock, self.endpoint)
        self.channel = RedisChannel(self.relay, "r", self.deliver, self.deliver)
        with capturedLogs() as self.events:
            self.channel.subscribe()
        self.subscriber, self.publisher = self.endpoint.protocols
        for each in self.endpoint.protocols:
            # One answer is for the greeting, and one for the first check that Redis is alive.
            each.dataReceived(PRIMARY)
            each.dataReceived(PRIMARY if each is self.publisher else b"+PONG\r\n")
        self.subscriber.dataReceived(b"*3\r\n$9\r\nsubscribe\r\n$24\r\n%s\r\n:1\r\n" % NAME)
        for each in self.endpoint.protocols:
            each.transport.clear()

    def deliver(self, data):
        if data == b"raise":
            raise ZeroDivisionError
        self.heard.append(data)

    def turn(self):
        """Run the timers that are due, but not those that they set."""
        for call in [
            x for x in self.clock.getDelayedCalls() if x.getTime() <= self.clock.seconds()
        ]:
            function, args = call.func, call.args
            call.cancel()
            function(*args)

    def receive(self, messages):
        for number, data in enumerate(messages):
            self.subscriber.dataReceived(message(number, data))

    def sent(self, protocol, command):
        """How many of these commands it has sent since the last look."""
        count = protocol.transport.value().count(command)
        protocol.transport.clear()
        return count

    def test_parser(self):
        """The log says so if, and only if, hiredis is not the parser."""
        said = [each for each in self.events if each.get("kind") == "relay-slow"]
        self.assertEqual(len(said), self.warnings)

    def test_unansweredTakeOneLine(self):
        for _ in range(5):
            self.channel.sendMessage(b"x")
        with capturedLogs() as events:
            self.endpoint.protocols.pop().connectionLost(Failure(ConnectionDone()))
        [said] = [each["what"] for each in events if each.get("kind") == "relay-dropped"]
        self.assertIn("5 of this process's messages", said)
        self.assertEqual(self.relay.messagesDropped, 5)

    def test_slices(self):
        """One read of many messages is delivered in order, 256 in each turn."""
        messages = [b"%d\r\n" % each for each in range(600)]
        self.subscriber.dataReceived(b"".join(message(*each) for each in enumerate(messages)))
        for count in (256, 512, 600):
            self.turn()
            self.assertEqual(self.heard, messages[:count])

    def test_splitAnywhere(self):
        data = message(1, b"one") + message(2, b"two")
        for at in range(1, len(data)):
            self.subscriber.dataReceived(data[:at])
            self.subscriber.dataReceived(data[at:])
            self.turn()
        self.assertEqual(self.heard, [b"one", b"two"] * (len(data) - 1))

    def test_backPressure(self):
        """Reading pauses while 1 MiB waits, and nothing is lost."""
        transport, data = self.subscriber.transport, bytes(1024 - 256 - 17)
        self.receive([data] * 1023)
        self.assertEqual(transport.producerState, "producing")
        self.receive([data] * 257)
        self.turn()
        self.assertEqual(transport.producerState, "paused")
        self.turn()
        self.assertEqual(transport.producerState, "producing")
        self.clock.advance(0)
        self.assertEqual(len(self.heard), 1280)

    def test_failedDelivery(self):
        self.receive([b"raise", b"next"])
        self.assertRaises(ZeroDivisionError, self.turn)
        self.turn()
        self.assertEqual(self.heard, [b"next"])

    def test_closeDeliversWhatWasRead(self):
        self.receive([b"x"] * 300)
        closed = self.relay.close()
        for each in self.endpoint.protocols:
            each.dataReceived(b"+PONG\r\n")
            each.connectionLost(Failure(ConnectionDone()))
        self.assertNoResult(closed)
        self.clock.advance(0)
        self.successResultOf(closed)
        self.assertEqual((len(self.heard), self.clock.getDelayedCalls()), (300, []))

    def test_longMessageIsNotSilence(self):
        for byte in message(1, b"slow")[:4]:
            self.subscriber.dataReceived(bytes([byte]))
            self.clock.advance(5)
        self.assertFalse(self.subscriber.transport.disconnecting)
        self.clock.advance(5)
        self.assertTrue(self.subscriber.transport.disconnecting)

    def test_senderWaitsForItsOwnSubscription(self):
        """Confirmations alone make no room while Redis is sending the messages back."""
        for _ in range(2000):
            self.channel.sendMessage(b"x")
        self.assertEqual(self.sent(self.publisher, b"PUBLISH"), 512)
        self.publisher.dataReceived(b":1\r\n" * 512)
        self.assertEqual(self.sent(self.publisher, b"PUBLISH"), 0)
        self.assertEqual(self.sent(self.subscriber, b"PING"), 4)
        self.subscriber.dataReceived(PONG)
        self.assertEqual(self.sent(self.publisher, b"PUBLISH"), 128)

    def test_senderWithoutMembers(self):
        self.channel.unsubscribe()
        for _ in range(2000):
            self.channel.sendMessage(b"x")
        self.publisher.dataReceived(b":1\r\n" * 512)
        self.assertEqual(self.sent(self.publisher, b"PUBLISH"), 1024)

    def test_lostSubscriptionFreesTheWindow(self):
        for _ in range(1024):
            self.channel.sendMessage(b"x")
        self.publisher.dataReceived(b":1\r\n" * 512)
        self.publisher.transport.clear()
        self.subscriber.connectionLost(Failure(ConnectionDone()))
        self.clock.advance(0.5)
        self.endpoint.protocols[-1].dataReceived(b"+PONG\r\n")
        self.clock.advance(1)
        self.assertEqual(self.sent(self.publisher, b"PUBLISH"), 512)

    def test_releasedFormat(self):
        """These bytes are what released versions send and expect, so they must not change."""
        self.channel.sendMessage(b"hi")
        self.channel.sendDatagram(b"yo")
        written = self.publisher.transport.value()
        start = b"*3\r\n$7\r\nPUBLISH\r\n$24\r\ntwisted-webtransport.1:r\r\n$19\r\n"
        head = written[len(start) + 1 :][:8] + b"\0\0\0\0\0\0\0\1"
        self.assertEqual(written, start + b"m" + head + b"hi\r\n" + start + b"d" + head + b"yo\r\n")
        for payload in (
            b"mstranger\0\0\0\0\0\0\0\1one",
            b"dstranger\0\0\0\0\0\0\0\1gram",
            b"mstranger\0\0\0\0\0\0\0\4four",
        ):
            self.subscriber.dataReceived(array(b"message", NAME, payload))
        self.turn()
        self.assertEqual((self.heard, self.relay.messagesMissed), ([b"one", b"gram", b"four"], 2))

    def test_closeKeepsToTheWindow(self):
        self.channel.unsubscribe()
        for _ in range(1100):
            self.channel.sendMessage(b"x")
        self.relay.close()
        for count in (512, 512, 76):
            self.assertEqual(self.sent(self.publisher, b"PUBLISH"), count)
            self.publisher.dataReceived(b":1\r\n" * count)
        self.assertFalse(self.publisher.transport.disconnecting)
        self.publisher.dataReceived(PRIMARY)
        self.assertTrue(self.publisher.transport.disconnecting)
        self.assertEqual(self.relay.messagesDropped, 0)

    def test_resubscribesInSlices(self):
        for number in range(299):
            RedisChannel(self.relay, str(number), self.deliver, self.deliver).subscribe()
        self.subscriber.connectionLost(Failure(ConnectionDone()))
        self.clock.advance(0.5)
        subscriber = self.endpoint.protocols[-1]
        subscriber.dataReceived(PRIMARY + b"+PONG\r\n")
        subscribed = self.channel.whenSubscribed()
        for count in (256, 44):
            self.assertEqual(self.sent(subscriber, b"SUBSCRIBE"), count)
            subscriber.dataReceived(b"*3\r\n$9\r\nsubscribe\r\n$1\r\nx\r\n:1\r\n" * count)
        self.assertNoResult(subscribed)
        subscriber.dataReceived(PONG)
        self.successResultOf(subscribed)

    def test_demotion(self):
        """All that was published since the server last said it was the primary is counted."""
        self.channel.sendMessage(b"safe")
        self.publisher.dataReceived(b":1\r\n")
        self.clock.advance(0.1)
        self.publisher.dataReceived(PRIMARY)
        self.channel.sendMessage(b"before the question")
        self.publisher.dataReceived(b":1\r\n")
        self.clock.advance(0.1)
        self.channel.sendMessage(b"after the question")
        self.publisher.dataReceived(REPLICA + b":1\r\n")
        self.publisher.connectionLost(Failure(ConnectionDone()))
        self.assertEqual(self.relay.messagesDropped, 2)
        self.assertTrue(all(each.transport.disconnecting for each in self.endpoint.protocols))

    def test_demotionWhileIdle(self):
        self.clock.advance(5)
        self.assertEqual(self.sent(self.publisher, b"ROLE"), 1)
        self.publisher.dataReceived(REPLICA)
        self.assertTrue(self.subscriber.transport.disconnecting)

    def test_closeOnADemotedServer(self):
        self.channel.sendMessage(b"x")
        self.relay.close()
        self.publisher.dataReceived(b":0\r\n" + REPLICA)
        self.assertEqual(self.relay.messagesDropped, 1)

    def test_refusalsDoNotStallTheQueue(self):
        for _ in range(600):
            self.channel.sendMessage(b"x")
        self.publisher.dataReceived(b"-NOPERM no\r\n" * 512)
        self.assertEqual(self.sent(self.publisher, b"PUBLISH"), 600)
        self.assertEqual((self.relay.messagesDropped, self.relay.outages), (512, 0))


class WithoutHiredis(WithHiredis):
    """All the same holds for an installation from before the extra had hiredis."""

    warnings = 1

    def setUp(self):
        for name in ("hiredis", "txredisapi"):
            self.addCleanup(sys.modules.__setitem__, name, __import__(name))
        sys.modules["hiredis"] = None
        del sys.modules["txredisapi"]
        super().setUp()


class NotRedis(SynchronousTestCase):
    def test_anotherProtocol(self):
        """A server that is not Redis is an outage with a reason, not a traceback at each try."""
        endpoint = Endpoint()
        self.addCleanup(endpoint.disconnect)
        RedisRelay(Clock(), endpoint).whenConnected()
        with capturedLogs() as events:
            endpoint.protocols[0].dataReceived(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            endpoint.protocols[0].connectionLost(Failure(ConnectionDone()))
        [said] = events
        self.assertIn("Protocol error", said["why"])
