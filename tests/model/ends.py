"""
The applications at the two ends of a stream, and their record of what happened.
"""

import random

from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import IHalfCloseableProtocol
from twisted.internet.protocol import Protocol
from twisted.python.failure import Failure
from zope.interface import implementer

from twisted_webtransport import error

CLIENT, SERVER = 0, 1
# Each side writes with its own bytes, so that they can be told apart in memory.
ALPHABETS = (bytes(range(0xF0, 0xF4)), bytes(range(0xF4, 0xF8)))
_PERIOD = 100_003
_NOISE = [random.Random(7).randbytes(_PERIOD).translate(each * 64) for each in ALPHABETS]
# An opener begins with the stream's number, from which the acceptor learns its part.
TAG = 2
EOF, STOPPED = "the end", "our own stop"
# A slow reader takes an eighth of a window this often.
PACE = 0.5


class Flow:
    """
    One direction of a stream.

    @ivar written: Bytes written before any close; C{finished} likewise.
    @ivar sentBeforeReset: Bytes that are known to have left before it was reset.
    @ivar hungUp: Whether its reader stopped it only after finishing the other direction.
    @ivar outcome: What ended the reading: C{EOF}, C{STOPPED} or an exception.
    """

    def __init__(self, number, side, tagged):
        self.number, self.side = number, side
        self.tag = number.to_bytes(TAG, "big") if tagged else b""
        self.written = self.received = self.sentBeforeReset = 0
        self.finished = self.reset = self.stopped = self.hungUp = False
        self.outcome = None

    def __repr__(self):
        facts = {k: v for k, v in vars(self).items() if v and k not in ("tag", "side", "number")}
        return f"stream {self.number} from the {('client', 'server')[self.side]} {facts}"

    def content(self, start, size):
        data = self.tag[start : start + size]
        while len(data) < size:
            at = (start + len(data) + 997 * self.number) % _PERIOD
            data += _NOISE[self.side][at : at + size - len(data)]
        return data


class Exchange:
    """A stream: C{flows} by the side that writes them, and C{ends} and C{habits} by side."""

    def __init__(self, number, user, opener, unidirectional, habits):
        self.user, self.opener, self.unidirectional = user, opener, unidirectional
        self.habits, self.ends = habits, [None, None]
        writers = (opener,) if unidirectional else (CLIENT, SERVER)
        self.flows = {side: Flow(number, side, side == opener) for side in writers}


class End:
    """It follows its habit, and whatever the program tells it besides."""

    exchange = habit = incoming = outgoing = None
    parked = done = False

    def __init__(self, world):
        self.world, self.tag = world, b""

    def begin(self, exchange, side):
        world, habit = self.world, exchange.habits[side]
        self.exchange, self.habit, self.side, self.user = exchange, habit, side, exchange.user
        self.outgoing, self.incoming = exchange.flows.get(side), exchange.flows.get(1 - side)
        exchange.ends[side] = self
        self.parked = habit.reads == "parked" and not self.user.hurried
        if side == exchange.opener:
            self.write(TAG)
        else:
            self.incoming.received = TAG
        if habit.then == "stop first":
            self.stop()
        world.later(habit.writeAfter, self.speak)

    def speak(self):
        self.write(int(self.habit.writes * self.world.unit))
        then = {"reset": self.reset, "hang up": self.hangUp, "keep": None}
        if action := then.get(self.habit.then, self.finish):
            self.world.later(self.habit.endAfter, action)
        elif self.world.ending:
            self.finish()

    @property
    def late(self):
        return self.user.closing[self.side]

    def write(self, size):
        flow = self.outgoing
        if size and flow and not (flow.finished or flow.reset or self.done):
            data = flow.content(flow.written, size)
            if not self.late:
                flow.written += size
                self.user.unaccounted[self.side] += size
            self.send(data)

    def finish(self):
        if self.outgoing and not self.outgoing.reset:
            self.outgoing.finished |= not self.late
            self.done = True
            return self.sendEnd()

    def noteReset(self):
        if not self.outgoing.reset and self.user.allSent(self.side):
            self.outgoing.sentBeforeReset = self.outgoing.written
        self.outgoing.reset = True

    def noteStop(self, hungUp=False):
        flow = self.incoming
        flow.hungUp = hungUp and (flow.hungUp or not flow.stopped)
        flow.stopped = True
        flow.outcome = flow.outcome or STOPPED

    def received(self, data):
        if self.exchange is None:
            self.tag += data
            if len(self.tag) < TAG:
                return
            exchange = self.world.exchanges[int.from_bytes(self.tag[:TAG], "big")]
            self.begin(exchange, 1 - exchange.opener)
            data = self.tag[TAG:]
        flow = self.incoming
        if data and flow.outcome is None:
            if data != flow.content(flow.received, len(data)):
                self.world.fault(f"the wrong bytes arrived: {flow}")
            flow.received += len(data)
            if flow.received > flow.written:
                self.world.fault(f"more arrived than was written: {flow}")
            # Two that acknowledged each other would never stop.
            if self.habit.acknowledges and not self.exchange.habits[1 - self.side].acknowledges:
                self.write(1)

    def readEnded(self, outcome):
        flow = self.incoming
        if flow is None:
            if outcome is EOF:
                self.world.fault("a stream that was cut off before its tag read as finished")
        elif flow.outcome is None:
            flow.outcome = outcome
            if outcome is EOF and not (flow.finished and flow.received == flow.written):
                self.world.fault(f"a cut stream read as finished: {flow}")


class StreamEnd(End):
    """It uses the stream's own methods, and never stops one that has reported its end."""

    reading = False

    def __init__(self, world, stream):
        super().__init__(world)
        self.stream = stream

    def send(self, data):
        self.world.watch(self.stream.write(data), self.user, "a write", self.outgoing)

    def sendEnd(self):
        return self.world.watch(self.stream.finish(), self.user, "a finish", self.outgoing)

    def reset(self):
        if self.outgoing:
            self.noteReset()
            self.stream.reset(21)

    def stop(self, hungUp=False):
        if self.incoming:
            self.noteStop(hungUp)
            self.stream.stop(22)

    def hangUp(self):
        if finishing := self.finish():
            finishing.addCallback(lambda _: self.stop(hungUp=True))

    def wake(self):
        self.parked = False
        self.read()

    def read(self):
        """A loop, since reads that are done at once would otherwise nest."""
        while self.stream.readable and not (self.reading or self.parked):
            if self.incoming and self.incoming.outcome:
                return
            self.reading = True
            reading = self.nextRead()
            waits = not reading.called
            reading.addBoth(self.got, self.habit and self.habit.reads, waits)
            if waits:
                return

    def nextRead(self):
        if self.habit is None:
            return self.stream.read(TAG - len(self.tag))
        if self.habit.reads == "all":
            return self.stream.readAll(1 << 29)
        if self.habit.reads == "exactly":
            return self.stream.readExactly(self.world.unit // 3)
        return self.stream.read(self.world.sip if self.habit.reads == "slowly" else 65536)

    def got(self, result, how, waited):
        if isinstance(result, Failure):
            self.failed(result.value, how)
        elif result:
            self.received(result)
        if result == b"" or (how == "all" and isinstance(result, bytes)):
            self.readEnded(EOF)
        if how == "slowly" and self.incoming.outcome is None:
            self.world.later(PACE * len(result) / self.world.sip, self.readOn)
        elif self.exchange or (result and not isinstance(result, Failure)):
            self.reading = False
            if waited:
                self.read()

    def readOn(self):
        self.reading = False
        self.read()

    def failed(self, reason, how):
        if not isinstance(reason, error.WebTransportError):
            self.world.fault(f"a read failed with {reason!r}")
        if isinstance(reason, error.IncompleteRead):
            self.incoming.received += reason.available
            self.readEnded(EOF)
        elif isinstance(reason, error.SessionEnded) and how in ("all", "exactly"):
            # What did arrive is still there.
            self.habit = self.habit._replace(reads="eagerly")
        else:
            self.readEnded(reason)
            if self.exchange is None and self.stream.writable:
                self.stream.reset(23)


@implementer(IHalfCloseableProtocol)
class ProtocolEnd(End, Protocol):
    """It runs on a stream, or is the service behind a forwarder."""

    def send(self, data):
        self.transport.write(data)

    def sendEnd(self):
        self.transport.loseWriteConnection()
        self.closeIfDone()

    def reset(self):
        self.noteReset()
        self.noteStop()
        self.transport.abortConnection()

    def hangUp(self):
        self.finish()
        self.noteStop(hungUp=True)
        self.transport.loseConnection()

    def stop(self):
        """A transport cannot stop reading alone."""

    def wake(self):
        if self.parked:
            self.parked = False
            self.transport.resumeProducing()

    def dataReceived(self, data):
        self.received(data)
        if self.parked:
            self.transport.pauseProducing()
        elif self.habit and self.habit.reads == "slowly":
            self.transport.pauseProducing()
            self.world.later(PACE * len(data) / self.world.sip, self.transport.resumeProducing)

    def readConnectionLost(self):
        self.readEnded(EOF)
        self.closeIfDone()

    def closeIfDone(self):
        if self.done and self.incoming.outcome is EOF:
            self.transport.loseConnection()

    def writeConnectionLost(self):
        pass

    def connectionLost(self, reason):
        self.done = True
        self.readEnded(EOF if reason.check(ConnectionDone) else reason.value)
