"""
A network between a browser and a server, on loopback, that can be slow or die silently.
"""

from twisted.internet import reactor
from twisted.internet.protocol import DatagramProtocol
from twisted.internet.task import LoopingCall
from twisted.protocols.portforward import ProxyClient, ProxyClientFactory, ProxyFactory, ProxyServer

from ..support.processes import freePort

_TICK = 0.05


class _Delaying:
    """One direction of a TCP connection. It holds what the network cannot pass yet."""

    def connectionMade(self):
        self.held = b""
        super().connectionMade()

    def dataReceived(self, data):
        network = self.network
        self.held += data
        network.directions.add(self)
        if network.rate is None:
            self.release(len(self.held))

    def release(self, size):
        if self.peer is not None:
            data, self.held = self.held[:size], self.held[size:]
            self.peer.transport.write(data)


class _FromServer(_Delaying, ProxyClient):
    network = property(lambda self: self.peer.network)


class _FromServerFactory(ProxyClientFactory):
    protocol = _FromServer
    noisy = False


class _FromBrowser(_Delaying, ProxyServer):
    clientProtocolFactory = _FromServerFactory
    network = property(lambda self: self.factory.network)


class Network(DatagramProtocol):
    """
    @ivar rate: Bytes a second that TCP passes each way, or C{None} for no limit. At 0, UDP
        stops too.
    @ivar url: The server's, through this network.
    """

    noisy = False

    def __init__(self, case, url, *, udp=False, rate=None):
        self.rate, self.directions, self._udp = rate, set(), udp
        self._server = "127.0.0.1", int(url.rstrip("/").rpartition(":")[2])
        factory = ProxyFactory(*self._server)
        factory.protocol, factory.network, factory.noisy = _FromBrowser, self, False
        port = freePort()
        listening = reactor.listenTCP(port, factory, interface="127.0.0.1")
        self.url = f"https://127.0.0.1:{port}/"
        case.addCleanup(self._hangUp)
        case.addCleanup(listening.stopListening)
        case.addCleanup(reactor.listenUDP(port, self, interface="127.0.0.1").stopListening)
        ticks = LoopingCall.withCount(self._tick)
        ticks.start(_TICK)
        case.addCleanup(ticks.stop)

    def datagramReceived(self, data, sender):
        if not self._udp or self.rate == 0:
            return
        if sender != self._server:
            self._browser = sender
        self.transport.write(data, self._browser if sender == self._server else self._server)

    def _tick(self, ticks):
        if self.rate:
            for direction in self.directions:
                direction.release(int(self.rate * _TICK * ticks))

    def _hangUp(self):
        for direction in self.directions:
            direction.transport.abortConnection()
