"""
A slow link between two reactors, for TCP and for UDP. It goes on working while they are paused.
"""

from collections import deque

from twisted.internet.address import IPv4Address
from twisted.internet.defer import succeed
from twisted.internet.error import ConnectionAborted, ConnectionDone, ConnectionLost
from twisted.python.failure import Failure

from .reactors import Reactor
from .sockets import BUFFER, FIN, KERNEL, RST

CLIENT_ADDRESS, SERVER_ADDRESS = ("127.0.0.1", 50000), ("127.0.0.1", 443)
SEGMENT = 1400
# A fast link moves this many seconds' worth of TCP in one step, to save work.
STEP = 0.05
# The bytes that a router queues for a link, beyond which it drops packets.
ROUTER_QUEUE = 16384


class Link:
    """
    @ivar rate: Bytes a second, in each direction.
    @ivar buffer: What a proxy takes from a sender at once, to pass on at that rate.
        For UDP, it lengthens the router's queue.
    @ivar severed: Whether all that is sent vanishes, with no word to either end.
    """

    def __init__(self, timeline, rate=10_000_000, buffer=0, latency=0.01):
        self.clock = Reactor(timeline)
        self.rate, self.buffer, self.latency = rate, buffer, latency
        self.severed = False

    def carry(self, item, seconds, inbox):
        """It arrives after the C{seconds} that it takes to send, and the latency."""

        def arrive():
            if not self.severed:
                inbox.append(item)

        self.clock.callLater(seconds + self.latency, arrive)


class TCPSocket:
    """
    One end of a connection.

    @ivar unsent: What Twisted holds.
    @ivar queued: What the kernel and the proxy hold, and have acknowledged.
    @ivar unread: Segments in this end's kernel.
    """

    def __init__(self, link, reactor, protocol, address):
        self.link, self.reactor, self.protocol = link, reactor, protocol
        self.host = IPv4Address("TCP", *address)
        self.unsent, self.queued, self.unread = bytearray(), bytearray(), deque()
        self.other = self.producer = self.ending = None
        self.connected = self.disconnecting = self.disconnected = False
        self.reading, self.producerPaused, self.transmitting = True, False, False
        reactor.sockets.append(self)

    # The reactor's part.

    @property
    def room(self):
        return KERNEL + self.link.buffer - len(self.queued)

    @property
    def writable(self):
        return self.room > 0 if self.unsent else self.disconnecting

    @property
    def ready(self):
        return not self.connected or self.writable or (self.reading and bool(self.unread))

    def serve(self):
        if not self.connected:
            self.connected = True
            self.protocol.makeConnection(self)
            return
        # What the protocol writes on reading leaves in the next turn.
        if self.writable:
            self._flush()
        if self.reading and self.unread and not self.disconnected:
            self._read()

    def _flush(self):
        data = self.unsent[: self.room]
        del self.unsent[: len(data)]
        self.queued += data
        self._transmit()
        if self.unsent:
            return
        if self.producerPaused and self.producer:
            self.producerPaused = False
            self.producer.resumeProducing()
        elif self.disconnecting:
            self._lose(ConnectionDone(), FIN)

    def _read(self):
        data = b""
        while self.unread and isinstance(self.unread[0], bytes) and len(data) < BUFFER:
            data += self.unread.popleft()
        self.other._transmit()
        if data:
            self.reactor.lastReadAt = self.reactor.runningTime
            self.protocol.dataReceived(data)
        else:
            self._lose(ConnectionDone() if self.unread.popleft() is FIN else ConnectionLost(), FIN)

    def _lose(self, reason, ending):
        if self.disconnected:
            return
        self.disconnected, self.ending = True, ending
        self.reactor.sockets.remove(self)
        if ending is RST:
            self.queued.clear()
        self._transmit()
        if self.producer:
            self.producer.stopProducing()
        self.protocol.connectionLost(Failure(reason))

    # The link's part.

    def _transmit(self):
        link, inbox = self.link, self.other.unread
        if self.transmitting or link.severed or sum(map(len, inbox)) >= KERNEL:
            return
        if self.queued:
            segment = bytes(self.queued[: min(BUFFER, max(SEGMENT, int(link.rate * STEP)))])
            del self.queued[: len(segment)]
            self.transmitting = True
            link.carry(segment, len(segment) / link.rate, inbox)
            link.clock.callLater(len(segment) / link.rate, self._transmitted)
        elif self.ending:
            link.carry(self.ending, 0, inbox)
            self.ending = None

    def _transmitted(self):
        self.transmitting = False
        self._transmit()

    # The protocol's part.

    def getHost(self):
        return self.host

    def getPeer(self):
        return self.other.host

    def setTcpNoDelay(self, enabled):
        pass

    def write(self, data):
        if not self.disconnected:
            self.unsent += data
            if len(self.unsent) > BUFFER and self.producer:
                self.producerPaused = True
                self.producer.pauseProducing()

    def writeSequence(self, data):
        self.write(b"".join(data))

    def loseConnection(self):
        self.disconnecting, self.reading = True, False

    stopProducing = loseConnection

    def abortConnection(self):
        self.loseConnection()
        self.reactor.callLater(0, self._lose, ConnectionAborted(), RST)

    def registerProducer(self, producer, streaming):
        self.producer = producer

    def unregisterProducer(self):
        self.producer = None

    def pauseProducing(self):
        self.reading = False

    def resumeProducing(self):
        self.reading = not self.disconnecting


class UDPSocket:
    """One end of a path."""

    def __init__(self, link, reactor, address):
        self.link, self.reactor, self.address = link, reactor, address
        self.other = self.protocol = None
        self.unread = deque()
        self.linkFreeAt = 0.0
        reactor.sockets.append(self)

    @property
    def ready(self):
        return bool(self.unread)

    def serve(self):
        self.reactor.lastReadAt = self.reactor.runningTime
        for _ in range(len(self.unread)):
            self.protocol.datagramReceived(self.unread.popleft(), self.other.address)

    def getHost(self):
        return IPv4Address("UDP", *self.address)

    def write(self, packet, address=None):
        link, now = self.link, self.reactor.seconds()
        wait = max(0.0, self.linkFreeAt - now)
        if wait * link.rate <= ROUTER_QUEUE + link.buffer:
            wait += len(packet) / link.rate
            self.linkFreeAt = now + wait
            link.carry(bytes(packet), wait, self.other.unread)

    def stopListening(self):
        self.reactor.sockets.remove(self)

    # A client's end also stands in for the client's access to UDP.

    def resolve(self, host):
        return succeed([SERVER_ADDRESS[0]])

    def connect(self, peer, protocol):
        self.protocol = protocol
        return self
