"""
The server and the reconnecting client as services.
"""

import socket
import sys
from pathlib import Path
from unittest.mock import Mock

from twisted.application.service import MultiService
from twisted.internet import reactor
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.endpoints import TCP4ClientEndpoint
from twisted.internet.error import CannotListenError
from twisted.internet.protocol import Factory
from twisted.internet.task import deferLater
from twisted.trial.unittest import SkipTest

from twisted_webtransport import (
    EchoSession,
    ReconnectingSessionService,
    ServerCertificate,
    SessionFactory,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    error,
)

from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.processes import COMMAND, TWISTD, LiveCase, freePort


class Reconnecting(Case):
    def service(self, sessions, session=WebTransportSession, url="https://localhost/?token=secret"):
        client = self.serve(sessions).client()
        service = ReconnectingSessionService(client, url, session, retryPolicy=lambda n: 2**n)
        service.startService()
        return service

    def test_backOff(self):
        """Refusals are logged and retried ever more slowly; a lost session is replaced."""
        tries = []

        class Reluctant(SessionFactory):
            def buildSession(_, request):
                tries.append(self.net.clock.seconds())
                if len(tries) < 4:
                    raise error.SessionRefused(503)
                return EchoSession()

        service = self.service(Reluctant())
        first = self.wait(service.whenConnected(), within=20)
        self.assertEqual(tries, [0, 2, 6, 14])
        expected = "no session at https://localhost/: the session was refused with status 503"
        self.assertEqual(self.logged("connect-failed"), [expected] * 3)
        self.net.factory.openSessions[0].abort()
        self.net.advance(2)
        second = self.wait(service.whenConnected())
        self.assertIsNot(second, first)
        self.wait(service.stopService())
        self.assertFalse(self.wait(second.whenClosed()).byPeer)
        self.net.advance(100)
        self.assertEqual(len(tries), 5)

    def test_newURLs(self):
        """A function gives each attempt its URL. If it fails, that is a failed attempt."""
        urls = [OSError("no login"), "http://localhost/?t=0", *map("https://a/?t={}".format, "12")]

        async def nextURL():
            await deferLater(self.net.clock, 1)
            if isinstance(url := urls.pop(0), Exception):
                raise url
            return url

        service = self.service(EchoSession, url=nextURL)
        for query in ("t=1", "t=2"):
            self.wait(service.whenConnected(), within=20)
            [session] = self.net.factory.openSessions
            self.assertEqual(session.request.query, query)
            session.abort()
            self.net.flush()
        noLogin, notHTTPS = self.logged("connect-failed")
        self.assertIn("no login", noLogin)
        self.assertIn("must begin with https://", notHTTPS)
        self.assertNotIn("t=0", notHTTPS)

    def test_stopWhileAskingForURL(self):
        asked = Deferred(cancelled := Mock())
        service = self.service(EchoSession, url=lambda: asked)
        self.wait(service.stopService())
        cancelled.assert_called_once()
        self.assertEqual(self.logged("connect-failed"), [])

    def test_calledFromItsOwnWaiters(self):
        """A coroutine that the service has just resumed can use the service again."""
        service = self.service(EchoSession)

        async def use():
            first = await service.whenConnected()
            self.assertIs(await service.whenConnected(), first)
            await service.stopService()
            service.startService()
            second = await service.whenConnected()
            await service.stopService()
            await service.stopService()
            return first, second

        self.assertIsNot(*self.wait(use()))

    def test_endsAtOnce(self):
        """A session that ends as it starts is replaced too."""
        started = []

        class Brief(WebTransportSession):
            def sessionStarted(self):
                started.append(self)
                self.abort()

        self.service(EchoSession, Brief)
        self.net.advance(5)
        self.assertEqual(len(started), 3)

    def test_stopWhileConnecting(self):
        """Stopping cancels the attempt."""
        service = self.service(EchoSession)
        waiting = service.whenConnected()
        self.wait(service.stopService())
        self.fails(CancelledError, waiting)
        self.net.advance(1)
        self.assertEqual(self.net.factory.openSessions, [])


class Endpoints(LiveCase):
    async def echoes(self, url, **options):
        session = await self.connect(url, **options)
        session.sendDatagram(b"hello")
        self.assertEqual(await session.receiveDatagram(), b"hello")
        return session

    async def test_multiService(self):
        """It starts and stops with its parent, and can start again."""
        parent, factory = MultiService(), WebTransportServerFactory(EchoSession)
        certificate = ServerCertificate.development()
        service = WebTransportService(factory, "tcp:0:interface=127.0.0.1", certificate)
        service.setServiceParent(parent)
        for _ in "12":
            parent.startService()
            session = await self.echoes(f"https://127.0.0.1:{service.addresses[0].port}/")
            stopping = parent.stopService()
            await session.whenDraining()
            await session.close()
            await stopping
        self.assertEqual(service.addresses, [])

    async def test_busyPort(self):
        """If one port is busy, none is left open."""
        with socket.create_server(("127.0.0.1", 0)) as busy:
            both = [f"tcp:{port}:interface=127.0.0.1" for port in (0, busy.getsockname()[1])]
            factory = WebTransportServerFactory(EchoSession)
            service = WebTransportService(factory, both, ServerCertificate.development())
            self.assertRaises(CannotListenError, service.startService)
        self.assertEqual(service.addresses, [])

    async def test_anyPortTakenForUDP(self):
        """If the system's choice of TCP port is taken for UDP, it chooses again."""
        taken, listenTCP = [], reactor.listenTCP

        def unlucky(*arguments, **options):
            port = listenTCP(*arguments, **options)
            if not taken:
                taken.append(port.getHost().port)
                rival = socket.socket(type=socket.SOCK_DGRAM)
                self.addCleanup(rival.close)
                rival.bind(("127.0.0.1", taken[0]))
            return port

        self.patch(reactor, "listenTCP", unlucky)
        url = self.listen(EchoSession, http3=True)
        self.assertNotIn(f":{taken[0]}/", url)
        self.assertEqual((await self.connect(url, http3="only")).dialect, "h3")

    async def test_ipv6(self):
        """The URL has brackets, and the peer's address is IPv6."""
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            raise SkipTest("no IPv6 here") from None
        url = self.listen(EchoSession, r"tcp6:0:interface=\:\:1").replace("127.0.0.1", "[::1]")
        await self.echoes(url)
        self.assertEqual(self.factory.openSessions[0].request.peer.host, "::1")

    async def test_proxyProtocol(self):
        """Behind haproxy:, the peer's address is the one in the PROXY header."""

        class Prefixing:
            def __init__(self, host, port):
                self.endpoint = TCP4ClientEndpoint(reactor, host, port)

            def connect(self, factory):
                protocol = factory.buildProtocol(None)
                connected = protocol.makeConnection

                def makeConnection(transport):
                    transport.write(b"PROXY TCP4 192.0.2.7 192.0.2.1 5000 443\r\n")
                    connected(transport)

                protocol.makeConnection = makeConnection
                outer = Factory()
                outer.buildProtocol = lambda address: protocol
                return self.endpoint.connect(outer)

        url = self.listen(EchoSession, "haproxy:tcp:0:interface=127.0.0.1")
        await self.echoes(url, endpointFactory=Prefixing)
        self.assertEqual(self.factory.openSessions[0].request.peer.host, "192.0.2.7")

    async def test_ownTLS(self):
        """An ssl: endpoint keeps its own certificate."""
        issued = Issued()
        key = saved(self, issued.pem, issued.keyPEM())
        url = self.listen(EchoSession, f"ssl:0:interface=127.0.0.1:privateKey={key}")
        await self.echoes(url, certificateHashes=[issued.hash])

    async def test_sni(self):
        """A tls: endpoint picks the certificate by name."""
        folder = Path(self.mktemp()).absolute()
        folder.mkdir()
        issued = {name: Issued(name) for name in ("a.example", "b.example")}
        for name, each in issued.items():
            (folder / f"{name}.pem").write_bytes(each.pem + each.keyPEM())
        port = freePort()
        self.listen(EchoSession, rf"tls:{folder}:{port}:interface=\:\:ffff\:127.0.0.1")
        for name, each in issued.items():
            await self.echoes(
                f"https://{name}/",
                certificateHashes=[each.hash],
                endpointFactory=lambda *_: TCP4ClientEndpoint(reactor, "127.0.0.1", port),
            )

    async def test_systemd(self):
        """It serves a socket that it inherits as systemd would pass it."""
        port = freePort()
        activate = (
            "import os, socket, sys;"
            f"s = socket.create_server(('127.0.0.1', {port})); s.setblocking(False);"
            "os.dup2(s.fileno(), 3); os.set_inheritable(3, True);"
            "os.environ.update(LISTEN_PID=str(os.getpid()), LISTEN_FDS='1', LISTEN_FDNAMES='wt');"
            "os.execv(sys.executable, sys.argv[1:])"
        )
        listen = ["webtransport", "--listen", "systemd:domain=INET:index=0"]
        server = self.spawn(sys.executable, "-c", activate, *TWISTD, "-n", "--pidfile=", *listen)
        await server.prints("SHA-256")
        await self.echoes(f"https://127.0.0.1:{port}/echo")

    async def test_asyncioReactor(self):
        """It serves on the asyncio reactor."""
        server = await self.twistd(before=["--reactor", "asyncio"])
        await server.prints("AsyncioSelectorReactor")
        await self.echoes(f"{server.url}/echo")

    async def test_clientCertificate(self):
        """--client-ca admits its own clients, and no others."""
        authority = Issued("authority", ca=True)
        server = await self.twistd("--client-ca", saved(self, authority.pem))
        for issued, status in ((Issued("user", authority), 0), (Issued("user"), 4)):
            file = saved(self, issued.pem, issued.keyPEM())
            done = await self.execute(*COMMAND, f"{server.url}/echo", "-k", "--cert", file)
            self.assertEqual(done.status, status, done.text)
