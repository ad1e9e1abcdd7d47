"""
A relay on loopback with a slow or dead uplink, for TCP and UDP on one port.
"""

from collections import deque

from twisted.internet import reactor
from twisted.internet.protocol import DatagramProtocol
from twisted.internet.task import LoopingCall
from twisted.protocols import portforward

from ..support.processes import freePort

# A router drops packets once it holds this many seconds of them.
ROUTER_QUEUE = 0.1


class Uplink:
    """
    It takes all the TCP bytes that it is offered, as a proxy with a large buffer does, so a
    page's C{bufferedAmount} shows nothing of them.

    @ivar rate: Bytes a second towards the server. Zero is a dead link.
    """

    def __init__(self, case, serverPort, rate):
        self.rate = rate
        self.server = ("127.0.0.1", serverPort)
        self.held = 0
        self._queue = deque()
        self._allowance = 0
        self._lastTick = reactor.seconds()
        factory = portforward.ProxyFactory(*self.server)
        factory.protocol, factory.noisy, factory.uplink, factory.open = _Stream, False, self, []
        tcp = reactor.listenTCP(freePort(), factory, interface="127.0.0.1")
        udp = reactor.listenUDP(tcp.getHost().port, _Packets(self), interface="127.0.0.1")
        self.url = f"https://127.0.0.1:{tcp.getHost().port}"
        ticks = LoopingCall(self._tick)
        ticks.start(0.005)
        case.addCleanup(case.turn)
        case.addCleanup(lambda: [each.abortConnection() for each in factory.open])
        for stop in (ticks.stop, tcp.stopListening, udp.stopListening):
            case.addCleanup(stop)

    def carry(self, data, deliver):
        self._queue.append((data, deliver))
        self.held += len(data)

    def _tick(self):
        now = reactor.seconds()
        self._allowance += (now - self._lastTick) * self.rate
        self._lastTick = now
        while self._queue and self._allowance > 0:
            data, deliver = self._queue.popleft()
            self.held -= len(data)
            self._allowance -= len(data)
            deliver(data)
        self._allowance = min(self._allowance, 0)


class _Stream(portforward.ProxyServer):
    noisy = False

    def connectionMade(self):
        self.factory.open.append(self.transport)
        self.transport.setTcpNoDelay(True)
        super().connectionMade()

    def dataReceived(self, data):
        for at in range(0, len(data), 1400):
            self.factory.uplink.carry(data[at : at + 1400], self.peer.transport.write)


class _Packets(DatagramProtocol):
    """It serves one client at a time."""

    noisy = False

    def __init__(self, uplink):
        self.uplink = uplink

    def datagramReceived(self, data, sender):
        uplink = self.uplink
        if sender == uplink.server:
            self.transport.write(data, self.client)
            return
        self.client = sender
        if uplink.held < uplink.rate * ROUTER_QUEUE:
            uplink.carry(data, lambda data: self.transport.write(data, uplink.server))
