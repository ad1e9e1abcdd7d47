"""
WebSocket sessions through real reverse proxies, as deploy/ configures them.
"""

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import SSL4ClientEndpoint, connectProtocol
from twisted.internet.ssl import CertificateOptions

from twisted_webtransport import (
    EchoSession,
    Limits,
    ServerCertificate,
    WebTransportServerFactory,
    WebTransportService,
)

from ..support import websocket as ws
from ..support import wire as w
from ..support.certificates import Issued, saved
from ..support.processes import LiveCase
from ..support.proxies import startCaddy, startHAProxy, startNginx

LOOPBACK = "tcp:0:interface=127.0.0.1"
# Linux takes all of 127.0.0.0/8 for loopback, so each client can have its own address.
FIRST, SECOND, THIRD = "127.0.0.2", "127.0.0.3", "127.0.0.4"
DATAGRAM = w.capsule(w.DATAGRAM, b"there and back")


class Page(ws.RawWebSocket):
    def connectionMade(self):
        self.answered, self.echoed, self.gone = Deferred(), Deferred(), Deferred()

    def dataReceived(self, data):
        super().dataReceived(data)
        if self.status is not None and not self.answered.called:
            self.answered.callback(None)
        heard = b"".join(payload for opcode, payload in self.frames if opcode == ws.BINARY)
        if DATAGRAM in heard and not self.echoed.called:
            self.echoed.callback(None)

    def leave(self):
        if not self.gone.called:
            self.transport.abortConnection()
        return self.gone

    def connectionLost(self, reason):
        self.gone.callback(None)
        for waiter in (self.answered, self.echoed):
            if not waiter.called:
                waiter.callback(None)


class ProxyCase(LiveCase):
    timeout = 30

    def serve(self, issued=None):
        """The port of a server that allows two sessions an address. It has TLS if C{issued}."""
        limits = Limits(maxConnectionsPerAddress=2, drainTimeout=0)
        self.factory = WebTransportServerFactory(
            EchoSession, websocket=True, trustedProxies=["127.0.0.1"], limits=limits
        )
        if issued:
            certificate = ServerCertificate.fromFiles(saved(self, issued.pem, issued.keyPEM()))
            service = WebTransportService(self.factory, LOOPBACK, certificate)
        else:
            service = WebTransportService(self.factory, [], plainEndpoints=LOOPBACK)
        service.startService()
        self.addCleanup(self.turn)
        self.addCleanup(service.stopService)
        return service.addresses[0].port

    async def ask(self, port, address, **headers):
        endpoint = SSL4ClientEndpoint(
            reactor, "127.0.0.1", port, CertificateOptions(), bindAddress=(address, 0)
        )
        page = await connectProtocol(endpoint, Page(reactor))
        self.addCleanup(page.leave)
        page.transport.write(ws.upgrade(Host=f"localhost:{port}", **headers))
        await page.answered
        return page

    async def check(self, port, httpVersion):
        """The proxy's part in the address, the scheme, the origin and the limit."""
        # What a client itself says in these headers must count for nothing.
        claims = {"X_Forwarded_For": "192.0.2.1", "X_Forwarded_Proto": "http"}
        page = await self.ask(port, FIRST, Origin=f"https://localhost:{port}", **claims)
        self.assertEqual((page.status, page.headers["sec-websocket-accept"]), (101, ws.ACCEPT))
        (session,) = self.factory.openSessions
        request = session.request
        self.assertEqual(
            (request.peer.host, request.scheme, request.httpVersion), (FIRST, "https", httpVersion)
        )
        page.transport.write(ws.frame(ws.BINARY, ws.CREDIT + DATAGRAM))
        await page.echoed
        self.assertFalse(page.gone.called)

        for origin in (f"http://localhost:{port}", "https://other.example"):
            self.assertEqual((await self.ask(port, THIRD, Origin=origin, **claims)).status, 403)

        statuses = [(await self.ask(port, each)).status for each in (FIRST, FIRST, SECOND)]
        self.assertEqual(statuses, [101, 503, 101])
        # A session that ends makes room for another.
        await page.leave()
        await session.whenClosed().addErrback(lambda failure: None)
        await self.settled(lambda: len(self.factory.openSessions))
        self.assertEqual((await self.ask(port, FIRST)).status, 101)
        self.assertEqual(self.logged("bad-forwarding"), [])


class RealProxies(ProxyCase):
    async def test_nginx(self):
        await self.check(await startNginx(self, self.serve()), "HTTP/1.1")

    async def test_caddy(self):
        await self.check(await startCaddy(self, self.serve()), "HTTP/1.1")

    async def test_haproxy(self):
        await self.check(await startHAProxy(self, self.serve(), "haproxy-http1.cfg"), "HTTP/1.1")

    async def test_haproxyOverHTTP2(self):
        issued = Issued()
        port = await startHAProxy(self, self.serve(issued), "haproxy-http2.cfg", issued)
        await self.check(port, "HTTP/2")
