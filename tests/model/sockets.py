"""
TCP in memory, with what the testing kit's lacks: a rate, a kernel's buffer and half-close.
"""

from collections import deque

from twisted.internet.address import IPv4Address
from twisted.internet.error import ConnectionAborted, ConnectionDone, ConnectionLost
from twisted.internet.interfaces import IHalfCloseableProtocol
from twisted.python.failure import Failure

# What Twisted buffers before it pauses a producer, and what the kernel takes unacknowledged.
BUFFER, KERNEL = 65536, 131072
TICK = 0.25
FIN, RST = "FIN", "RST"


class Socket:
    """
    One end. As with a real one, it reports a clean close once the kernel has
    its bytes, long before the peer does.

    @ivar held: Whether what this end sends stays in its kernel.
    """

    def __init__(self, clock, protocol, host, latency, rate):
        self.clock, self.protocol, self.host = clock, protocol, host
        self.latency, self.rate = latency, rate
        self.other = self.producer = self.timer = None
        self.unsent, self.flying, self.unread = bytearray(), deque(), deque()
        self.held = self.paused = self.producerPaused = self.finishing = self.finished = False
        self.disconnecting = self.disconnected = self.broken = False

    @staticmethod
    def address(port):
        return IPv4Address("TCP", "127.0.0.1", port)

    @classmethod
    def join(cls, clock, client, server, port, latency=0, rate=None):
        near = cls(clock, client, cls.address(port), latency, rate)
        far = cls(clock, server, cls.address(443), latency, rate)
        near.other, far.other = far, near
        server.makeConnection(far)
        client.makeConnection(near)
        return near

    @property
    def busy(self):
        return bool(self.flying or (self.timer and self.unsent))

    def getHost(self):
        return self.host

    def getPeer(self):
        return self.other.host

    def setTcpNoDelay(self, enabled):
        pass

    def write(self, data):
        if not (self.disconnected or self.finished):
            self.unsent += data
            self.wake()
            if len(self.unsent) > KERNEL + BUFFER and self.producer:
                self.producerPaused = True
                self.producer.pauseProducing()

    def writeSequence(self, data):
        self.write(b"".join(data))

    def wake(self, delay=0):
        self.timer = self.timer or self.clock.callLater(delay, self.send)

    def send(self):
        self.timer = None
        if self.broken:
            return
        if self.unsent and not (self.held or self.other.paused):
            size = min(len(self.unsent), int(self.rate * TICK) if self.rate else KERNEL)
            self.launch(bytes(self.unsent[:size]))
            del self.unsent[:size]
            if self.rate or self.unsent:
                self.wake(size / self.rate if self.rate else 0)
        if self.producerPaused and len(self.unsent) <= KERNEL:
            self.producerPaused = False
            if self.producer:
                self.producer.resumeProducing()
        if self.finishing and not (self.unsent or self.held or self.finished):
            self.finished = True
            self.launch(FIN)
        if self.disconnecting and len(self.unsent) <= KERNEL:
            self.lose(ConnectionDone())

    def launch(self, segment):
        self.flying.append(segment)
        self.clock.callLater(self.latency, self.arrive)

    def arrive(self):
        if self.flying:
            self.other.unread.append(self.flying.popleft())
            self.other.deliver()

    def deliver(self):
        while self.unread and not (self.paused or self.disconnected):
            segment = self.unread.popleft()
            if segment is RST:
                self.broken = True
                self.lose(ConnectionLost("the peer reset the connection"))
            elif segment is not FIN:
                self.protocol.dataReceived(segment)
            elif IHalfCloseableProtocol.providedBy(self.protocol):
                self.protocol.readConnectionLost()
            else:
                self.finishing = True
                self.wake()
                self.lose(ConnectionDone())

    def lose(self, reason):
        if not self.disconnected:
            self.disconnected, self.paused = True, False
            self.other.wake()
            producer, self.producer = self.producer, None
            if producer:
                producer.stopProducing()
            self.protocol.connectionLost(Failure(reason))

    def loseWriteConnection(self):
        self.finishing = True
        self.wake()

    def loseConnection(self):
        self.disconnecting = True
        self.loseWriteConnection()

    def abortConnection(self):
        if not (self.disconnected or self.broken):
            self.disconnecting = self.broken = True
            self.clock.callLater(0, self.lose, ConnectionAborted())
            if not self.held:
                self.launch(RST)

    def registerProducer(self, producer, streaming):
        self.producer = producer

    def unregisterProducer(self):
        self.producer = None

    def pauseProducing(self):
        self.paused = not self.disconnected

    def resumeProducing(self):
        self.paused = False
        self.clock.callLater(0, self.deliver)
        self.other.wake()

    def stopProducing(self):
        self.loseConnection()

    # A client's end has the controls of a Pair.

    def hold(self, *, toServer=True, toClient=True):
        self.held, self.other.held = toServer, toClient
        self.wake()
        self.other.wake()

    def cut(self):
        for end in (self, self.other):
            end.broken = True
            end.flying.clear()
        for end in (self, self.other):
            end.lose(ConnectionLost("the link was cut"))
