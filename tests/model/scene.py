"""
A server and one client, each with a reactor of its own, and the link between them.
"""

from dataclasses import dataclass

from twisted.internet.defer import succeed
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.python.failure import Failure

from twisted_webtransport import (
    Limits,
    SessionFactory,
    WebTransportClient,
    WebTransportServerFactory,
    WebTransportSession,
    error,
)

from ..support.raw import CERTIFICATE
from .links import CLIENT_ADDRESS, SERVER_ADDRESS, Link, TCPSocket, UDPSocket
from .reactors import Reactor, Timeline

DEFAULT = Limits()
# For an end that must sit out the other's long pause, which it cannot tell from death.
PATIENT = Limits(handshakeTimeout=2000, acceptTimeout=2000, closeTimeout=2000, idleTimeout=4000)
# How late the end of a dead peer, and of a stalled close, may come.
IDLE_DEADLINE, CLOSE_DEADLINE = 1.05 * DEFAULT.idleTimeout, 1.1 * DEFAULT.closeTimeout
# How much of each pause may count towards a timeout, or be missed by one.
PAUSE_ERROR = 0.5
# QUIC's handshake repeats large packets. On the slowest links it outlasts handshakeTimeout,
# which limits the total time. So those links slow down only once the client has connected.
QUIC_HANDSHAKE_RATE = 8000


@dataclass
class Outcome:
    """What a Deferred came to, once it is C{done}: a result or an exception."""

    done: bool = False
    value: object = None

    def record(self, result):
        self.done, self.value = True, result.value if isinstance(result, Failure) else result

    @property
    def succeeded(self):
        return self.done and not isinstance(self.value, Exception)


def outcomeOf(deferred):
    outcome = Outcome()
    deferred.addBoth(outcome.record)
    return outcome


class Session(WebTransportSession):
    def __init__(self, end):
        self.end = end

    def sessionStarted(self):
        self.end.session = self

    def sessionEnded(self, reason):
        self.end.ended = reason.value

    async def bidirectionalStreamReceived(self, stream):
        try:
            while self.end.reads and (data := await stream.read()):
                self.end.received += len(data)
                self.end.onData()
        except error.WebTransportError:
            # The test sees it in what was received, and in how the session ended.
            pass


class End(SessionFactory):
    """
    The application at one end. It reads every stream, unless C{reads} is false.

    @ivar ended: Why its session ended, once it has.
    """

    def __init__(self, timeline, name):
        self.reactor, self.name = Reactor(timeline), name
        self.session = self.ended = self._trickling = None
        self.written = self.received = 0
        self.reads = True

    def __repr__(self):
        return f"the {self.name} (wrote {self.written}, read {self.received}, ended {self.ended!r})"

    def buildSession(self, request):
        return Session(self)

    def onData(self):
        """A hook for tests to replace."""

    def send(self, size):
        """Write this much on a new stream."""

        def opened(stream):
            outcomeOf(stream.write(bytes(size)))
            outcomeOf(stream.finish())

        self.written += size
        outcomeOf(self.session.openBidirectionalStream().addCallback(opened))

    def keepSending(self, size, interval):
        if self.ended is None:
            self.send(size)
            self._trickling = self.reactor.callLater(interval, self.keepSending, size, interval)

    def close(self):
        if self._trickling and self._trickling.active():
            self._trickling.cancel()
        return outcomeOf(self.session.close())


class Scene:
    """@ivar sockets: The client's TCP socket and the server's, once there are any."""

    def __init__(self, carrier, serverLimits=DEFAULT, clientLimits=DEFAULT, **link):
        self.carrier, self.clientLimits = carrier, clientLimits
        self.timeline = Timeline()
        self.advance = self.timeline.advance
        self.link = Link(self.timeline, **link)
        self.client, self.server = End(self.timeline, "client"), End(self.timeline, "server")
        self.sockets = ()
        options = {name: value for name, value in carrier.server.items() if name != "http3"}
        self.factory = WebTransportServerFactory(
            self.server, reactor=self.server.reactor, limits=serverLimits, **options
        )
        self.factory.doStart()

    def __repr__(self):
        return f"at {self.timeline.now:.2f} s, {self.client} and {self.server}"

    def other(self, end):
        return self.server if end is self.client else self.client

    def dial(self):
        """Start to connect our own client, and return the outcome."""
        client = WebTransportClient(
            self.client.reactor,
            certificateHashes=[CERTIFICATE.hash],
            endpointFactory=lambda *_: self,
            limits=self.clientLimits,
            **self.carrier.client,
        )
        rate = self.link.rate
        if self.carrier.udp:
            client._udp = self._joinUDP()
            self.link.rate = max(rate, QUIC_HANDSHAKE_RATE)

        def restoreRate(result):
            self.link.rate = rate
            return result

        connecting = client.connect("https://localhost/", lambda: Session(self.client))
        return outcomeOf(connecting.addBoth(restoreRate))

    def open(self):
        """Connect our own client, and wait until each end has the other's first credit."""
        self.expectSuccess(self.dial(), "the connect", within=60)
        self.advance(1)
        return self

    def expectSuccess(self, outcome, what, within):
        self.advance(within, until=lambda: outcome.done)
        assert outcome.succeeded, f"{what} came to {outcome}: {self}"

    def expectAlive(self):
        assert not (self.client.ended or self.server.ended), f"a live peer was ended: {self}"

    def connect(self, factory):
        """As the client's endpoint."""
        protocol = factory.buildProtocol(None)
        self.joinTCP(protocol)
        return succeed(protocol)

    def joinTCP(self, protocol, tls=True):
        """Connect any protocol, on the client's reactor. Without TLS, a proxy has ended it."""
        if tls:
            factory = TLSMemoryBIOFactory(CERTIFICATE, False, self.factory, self.server.reactor)
        else:
            factory = self.factory._plainFactory()
        near = TCPSocket(self.link, self.client.reactor, protocol, CLIENT_ADDRESS)
        served = factory.buildProtocol(near.getHost())
        far = TCPSocket(self.link, self.server.reactor, served, SERVER_ADDRESS)
        near.other, far.other = far, near
        self.sockets = near, far

    def _joinUDP(self):
        near = UDPSocket(self.link, self.client.reactor, CLIENT_ADDRESS)
        far = UDPSocket(self.link, self.server.reactor, SERVER_ADDRESS)
        near.other, far.other = far, near
        far.protocol = self.factory._http3Listener(CERTIFICATE)
        far.protocol.transport = far
        return near
