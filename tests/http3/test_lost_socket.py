"""
A lost UDP socket, or an exception, ends an HTTP/3 connection's sessions and says why.
"""

from twisted.internet import reactor
from twisted.internet.error import ConnectionLost
from twisted.python.failure import Failure
from twisted.trial.unittest import TestCase

from twisted_webtransport import (
    Limits,
    ReconnectingSessionService,
    WebTransportClient,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    error,
)

from ..support.case import Case, Watching
from ..support.harness import Harness
from ..support.quic import connectionOf
from ..support.raw import CERTIFICATE


def broken(*args, **kwargs):
    raise ZeroDivisionError


class InMemory(Harness, Case):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}

    def assertCrashed(self, session, *waiters):
        for each in (session.whenClosed(), *waiters):
            ended = self.fails(error.SessionAborted, each, within=60)
            self.assertIn("an internal error: ZeroDivisionError", str(ended))
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

    def test_exceptions(self):
        """One in receiving, flushing or a timer is logged once, and both ends' waiters fail."""
        for name in ("receivePackets", "datagrams_to_send", "handle_timer", "get_timer"):
            for order in (1, -1):
                victim, peer = self.start(limits=Limits(idleTimeout=4))[::order]
                near, far = self.streams(victim, peer)
                self.patch(connectionOf(victim).quic, name, broken)
                if name == "handle_timer":
                    self.pair.hold()
                near.write(b"x")
                self.assertCrashed(victim, near.read())
                self.fails(error.SessionAborted, far.readAll(9), within=60)
                self.wait(self.net.factory.drain())

    def test_keepalive(self):
        """An exception in the keepalive ends the session."""
        client, _ = self.start()
        self.pair.hold()
        self.patch(connectionOf(client).quic, "send_ping", broken)
        self.assertCrashed(client)

    def test_teardown(self):
        """The session still ends, for its first reason, if the last packet cannot be made."""
        _, server = self.start()
        self.patch(connectionOf(server).quic, "datagrams_to_send", broken)
        self.pair.cut()
        self.assertIn("was cut", str(self.fails(error.SessionAborted, server.whenClosed())))
        self.wait(self.net.factory.drain())
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)

    def test_trace(self):
        """A trace function that raises ends the session."""
        faults = []
        client, _ = self.start(trace=lambda line: faults and broken())
        faults.append(True)
        self.wait(client.openBidirectionalStream()).write(b"x")
        self.assertCrashed(client)

    def test_silence(self):
        """A server that falls silent is given up after idleTimeout, and connected to again."""
        net = self.serve(http3=True, limits=Limits(idleTimeout=4))
        service = ReconnectingSessionService(net.client(http3="only"), "https://localhost/")
        service.startService()
        first = self.wait(service.whenConnected())
        net._udp.links[0].other.held = True
        ended = self.fails(error.SessionAborted, first.whenClosed(), within=5)
        self.assertIn("timeout", str(ended).lower())
        self.assertIsNot(self.wait(service.whenConnected(), within=5), first)


class RealSockets(Watching, TestCase):
    timeout = 20

    async def connect(self):
        factory = WebTransportServerFactory(WebTransportSession)
        self.server = WebTransportService(
            factory, "tcp:0:interface=127.0.0.1", CERTIFICATE, http3=True
        )
        self.server.startService()
        self.addCleanup(self.server.stopService)
        client = WebTransportClient(reactor, verify=False, http3="only")
        url = f"https://127.0.0.1:{self.server.addresses[0].port}/"
        self.service = ReconnectingSessionService(client, url, retryPolicy=lambda failures: 0)
        self.service.startService()
        self.addCleanup(self.service.stopService)
        return await self.service.whenConnected(), factory.openSessions[0]

    async def whyEnded(self, session):
        return str(await self.assertFailure(session.whenClosed(), error.SessionAborted))

    async def test_serverDies(self):
        """The kernel's refusal ends the client's session, and the service connects again."""
        client, server = await self.connect()
        port = self.server._udpPorts.pop()
        address, listener = port.getHost(), port.protocol
        self.patch(port, "write", lambda *packet: None)
        await port.stopListening()
        self.assertIn("UDP port was closed", await self.whyEnded(server))
        client.sendDatagram(b"anyone there?")
        self.assertIn("nothing listens on that UDP port", await self.whyEnded(client))
        await client._sessionDriver.lifecycle.released.add().addErrback(lambda failure: None)
        self.server._udpPorts.append(reactor.listenUDP(address.port, listener, address.host))
        self.assertIsNot(await self.service.whenConnected(), client)

    async def test_clientSocketLost(self):
        """A session ends when the reactor drops its socket."""
        client, _ = await self.connect()
        port = connectionOf(client)._transport
        port.connectionLost(Failure(ConnectionLost()))
        self.assertIn("the UDP socket was lost", await self.whyEnded(client))
