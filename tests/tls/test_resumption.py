"""
TLS resumption, against Python's ssl module and plain aioquic.
"""

import ssl
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from aioquic.quic.connection import QuicConnection
from OpenSSL import SSL
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import (
    EchoSession,
    ServerCertificate,
    loadClientCertificate,
    loadTrustRoot,
)
from twisted_webtransport._tls import resumption
from twisted_webtransport._tls.trust import Trust

from ..support import quic
from ..support.case import Case
from ..support.certificates import Issued, saved, shakeHands

DAY = 86400


class Travelling:
    def setUp(self):
        super().setUp()
        self.ahead = 0
        self.patch(resumption, "time", lambda: time.time() + self.ahead)


class Server(Travelling, SynchronousTestCase):
    version = ssl.TLSVersion.TLSv1_3

    def start(self, leafDays=10, authorityDays=10):
        root = Issued("root", ca=True)
        middle = Issued("middle", root, ca=True, days=(-1, authorityDays))
        self.user, own = Issued("user", middle, days=(-1, leafDays)), Issued()
        self.file = saved(self, own.pem, own.keyPEM())
        trusted = loadTrustRoot(saved(self, root.pem))
        self.certificate = ServerCertificate.fromFiles(self.file, clientTrustRoot=trusted)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.context.check_hostname, self.context.verify_mode = False, ssl.CERT_NONE
        self.context.maximum_version = self.version
        self.context.load_cert_chain(saved(self, self.user.pem, middle.pem, self.user.keyPEM()))
        self.session = None
        self.assertEqual([self.resumes(), self.resumes(), self.resumes()], [False, True, True])

    def resumes(self, server=None):
        server = server or self.certificate.serverConnectionForTLS(None)
        server.set_accept_state()
        pipes = ssl.MemoryBIO(), ssl.MemoryBIO()
        client = self.context.wrap_bio(*pipes, session=self.session)
        shakeHands(server, client, *pipes)
        self.assertEqual(server.get_peer_certificate().to_cryptography(), self.user.certificate)
        self.session = client.session
        return client.session_reused

    def assertEndsAfter(self, seconds):
        self.ahead = seconds - 30
        self.assertTrue(self.resumes())
        self.ahead = seconds + 30
        server = self.certificate.serverConnectionForTLS(None)
        self.assertRaises(SSL.Error, self.resumes, server)
        # The ticket was not honoured: only a full handshake verifies a chain.
        self.assertEqual(len(server.get_verified_chain()), 3)

    def test_lifetime(self):
        """Resuming just before the end does not put it off."""
        self.start()
        self.ahead = 3590
        self.assertTrue(self.resumes())
        self.ahead = 3610
        self.assertFalse(self.resumes())
        self.assertTrue(self.resumes())

    def test_clientExpires(self):
        self.start(leafDays=600 / DAY)
        self.assertEndsAfter(600)

    def test_authorityExpires(self):
        self.start(authorityDays=600 / DAY)
        self.assertEndsAfter(600)

    def test_expiresDuringHandshake(self):
        for days in {"leafDays": 600 / DAY}, {"authorityDays": 600 / DAY}:
            self.ahead = 0
            self.start(**days)
            accepted = self.certificate.serverConnectionForTLS(None)
            self.ahead = 601
            self.assertIn("expired", str(self.assertRaises(SSL.Error, self.resumes, accepted)))

    def test_renewal(self):
        self.start()
        renewed = Issued()
        Path(self.file).write_bytes(renewed.pem + renewed.keyPEM())
        self.assertTrue(self.certificate.reload())
        self.assertFalse(self.resumes())

    def test_otherAuthorities(self):
        self.start()
        others = loadTrustRoot(saved(self, Issued("other", ca=True).pem))
        self.certificate = ServerCertificate.fromFiles(self.file, clientTrustRoot=others)
        self.assertIn("verify failed", str(self.assertRaises(SSL.Error, self.resumes)))


class ServerOnTLS12(Server):
    version = ssl.TLSVersion.TLSv1_2


class Client(Travelling, SynchronousTestCase):
    def start(self, byHash=False, leafDays=10, authorityDays=10):
        root = Issued("root", ca=True, days=(-1, authorityDays))
        leaf = Issued("localhost", root, days=(-1, leafDays))
        policy = (None, [leaf.hash]) if byHash else (loadTrustRoot(saved(self, root.pem)), [])
        self.trust = Trust(*policy, True, None, None)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(saved(self, leaf.pem, leaf.keyPEM()))
        self.ahead, self.open = 0, []
        self.assertEqual([self.resumes(), self.resumes(), self.resumes()], [False, True, True])

    def resumes(self, host="localhost"):
        client = self.trust.connection(host, [])
        # OpenSSL voids the ticket of a connection that is dropped without a clean close.
        self.open.append(client)
        period = self.trust.tickets.offer(host, client, 10)
        client.set_connect_state()
        pipes = ssl.MemoryBIO(), ssl.MemoryBIO()
        server = self.context.wrap_bio(*pipes, server_side=True)
        shakeHands(client, server, *pipes)
        self.trust.tickets.keep(host, client, period)
        return server.session_reused

    def test_ends(self):
        soon = 600 / DAY
        for seconds, options in [
            (3600, {}),
            (600, {"leafDays": soon}),
            (600, {"leafDays": soon, "byHash": True}),
            (600, {"authorityDays": soon}),
        ]:
            self.start(**options)
            self.ahead = seconds - 30
            self.assertTrue(self.resumes(), options)
            self.ahead = seconds - 5
            self.assertFalse(self.resumes(), options)

    def test_storeIsBounded(self):
        store = resumption.TicketStore(2)
        for key in "abc":
            store.add(key, key)
        self.assertEqual([store.take(key) for key in "abcc"], [None, "b", "c", None])


class WholeClient(Case):
    def test_resumes(self):
        """On both TCP carriers, with the same certificates, and only for the same host and port."""
        for options in {}, {"websocket": True}:
            user = Issued("user")
            trusted = loadTrustRoot(saved(self, user.pem))
            certificate = ServerCertificate.development(clientTrustRoot=trusted)
            net = self.serve(EchoSession, certificate=certificate, websocket=True)
            own = loadClientCertificate(saved(self, user.pem, user.keyPEM()))
            client = net.client(clientCertificate=own, **options)
            resumed = []
            for host in "localhost", "localhost", "localhost", "other", "localhost:444":
                session = self.wait(client.connect(f"https://{host}/"))
                shown = net.factory.openSessions[0].request.peerCertificate
                self.assertEqual(shown.original.to_cryptography(), user.certificate)
                shown = session.request.peerCertificate.original.to_cryptography()
                self.assertEqual(shown, certificate._identity.chain[0])
                [connection] = net.factory._registry.members
                resumed.append(connection.transport.getHandle().get_verified_chain() is None)
                self.wait(session.close())
                net.advance(1)
            self.assertEqual(resumed, [False, True, True, False, False], options)


class Quic(Travelling, Case):
    def setUp(self):
        super().setUp()
        self.tickets = []
        keeping = partial(QuicConnection, session_ticket_handler=self.tickets.append)
        self.patch(quic, "QuicConnection", keeping)

    def resumes(self, ticket=None, **options):
        raw = quic.RawQuic(self.net, session_ticket=ticket, **options)
        self.assertEqual(raw.connect(), 200)
        self.assertFalse(raw.quic.tls.early_data_accepted)
        return raw.quic.tls.session_resumed

    def start(self, **options):
        own = Issued()
        self.file = saved(self, own.pem, own.keyPEM())
        self.certificate = ServerCertificate.fromFiles(self.file, **options)
        self.serve(EchoSession, http3=True, certificate=self.certificate)

    def test_eachTicketOnce(self):
        self.start()
        self.assertFalse(self.resumes())
        self.assertEqual([self.resumes(self.tickets[0]) for _ in range(2)], [True, False])

    def test_noEarlyData(self):
        """It is not invited, and is refused if a client tries anyway."""
        self.start()
        self.resumes()
        self.assertIsNone(self.tickets[0].max_early_data_size)
        self.assertTrue(self.resumes(replace(self.tickets[0], max_early_data_size=0xFFFFFFFF)))

    def test_lifetimeAndRenewal(self):
        self.start()
        self.resumes()
        self.ahead = 3601
        self.assertFalse(self.resumes(self.tickets[-1]))
        self.assertTrue(self.resumes(self.tickets[-1]))
        renewed = Issued()
        Path(self.file).write_bytes(renewed.pem + renewed.keyPEM())
        self.certificate.reload()
        self.assertFalse(self.resumes(self.tickets[-1]))

    def test_notWithClientCertificates(self):
        user = Issued("user")
        self.start(clientTrustRoot=loadTrustRoot(saved(self, user.pem)))
        self.resumes(certificate=user.certificate, private_key=user.key)
        self.assertEqual(self.tickets, [])
