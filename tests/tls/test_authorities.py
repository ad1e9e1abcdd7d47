"""
Renewing a file of authorities, on every carrier and against Python's ssl module.
"""

import ssl
from pathlib import Path

from OpenSSL import SSL
from twisted.internet.ssl import CertificateOptions

from twisted_webtransport import (
    EchoSession,
    ServerCertificate,
    error,
    loadClientCertificate,
    loadTrustRoot,
)

from ..support.case import Case
from ..support.certificates import Issued, saved, shakeHands

CARRIERS = ({}, {"http3": "only"}, {"websocket": True})


class Renewing(Case):
    def setUp(self):
        super().setUp()
        self.old, self.new = Issued("old", ca=True), Issued("new", ca=True)
        self.file = Path(saved(self, self.old.pem))
        self.root = loadTrustRoot(self.file)

    def write(self, data):
        """Rename into place, which changes the file's stamp however little time has passed."""
        Path(saved(self, data)).replace(self.file)

    def issue(self, authority):
        """A file with a key, and a chain to C{authority} that has an intermediate."""
        middle = Issued("middle", authority, ca=True)
        leaf = Issued("localhost", middle)
        return saved(self, leaf.pem, middle.pem, leaf.keyPEM())


class OfClients(Renewing):
    def setUp(self):
        super().setUp()
        self.certificate = ServerCertificate.development(clientTrustRoot=self.root)

    def user(self, authority, version=ssl.TLSVersion.TLSv1_3):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.maximum_version = version
        context.load_cert_chain(self.issue(authority))
        return context

    def shake(self, user, session=None, server=None):
        server = server or self.certificate.serverConnectionForTLS(None)
        server.set_accept_state()
        pipes = ssl.MemoryBIO(), ssl.MemoryBIO()
        client = user.wrap_bio(*pipes, session=session)
        shakeHands(server, client, *pipes)
        return client

    def renew(self, data):
        self.write(data)
        self.assertFalse(self.certificate.reload())

    def test_tickets(self):
        """None outlives its authority, even on a connection accepted before the change."""
        for version in ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3:
            self.renew(self.old.pem)
            user = self.user(self.old, version)
            session = self.shake(user).session
            self.renew(b"The same authority, in a new file.\n" + self.old.pem)
            self.assertTrue(self.shake(user, session).session_reused)
            early = self.certificate.serverConnectionForTLS(None)
            self.renew(self.new.pem)
            self.assertRaises(SSL.Error, self.shake, user, session)
            why = self.assertRaises(SSL.Error, self.shake, user, session, early)
            self.assertIn("bad client certificate", str(why))
            self.assertFalse(self.shake(self.user(self.new, version)).session_reused)

    def test_additionDuringHandshake(self):
        early = self.certificate.serverConnectionForTLS(None)
        self.renew(self.old.pem + self.new.pem)
        self.assertEqual(self.shake(self.user(self.old), server=early).version(), "TLSv1.3")

    def test_brokenFiles(self):
        """Each keeps the old trust and is logged once, and a good file is still taken after."""
        expired = Issued("late", ca=True, days=(-9, -1)).pem
        broken = [(self.new.pem[:200], "cut short"), (b"", "no PEM"), (expired, "has expired")]
        for count, (data, why) in enumerate(broken, 1):
            self.renew(data)
            self.certificate.reload()
            self.assertEqual(len(self.logged("bad-authorities")), count)
            self.assertIn(why, str(self.logged("bad-authorities")[-1]))
            self.shake(self.user(self.old))
        self.assertEqual(self.logged("authorities"), [])
        self.renew(self.new.pem)
        self.assertEqual(len(self.logged("authorities")), 1)
        self.assertRaises(SSL.Error, self.shake, self.user(self.old))

    def test_twistedTakesIt(self):
        context = CertificateOptions(trustRoot=self.root).getContext()
        self.assertTrue(context.get_verify_mode() & SSL.VERIFY_PEER)

    def test_everyCarrier(self):
        net = self.serve(EchoSession, certificate=self.certificate, websocket=True, http3=True)
        for trusted, other in (self.old, self.new), (self.new, self.old):
            self.renew(trusted.pem)
            good, bad = (loadClientCertificate(self.issue(each)) for each in (trusted, other))
            for carrier in CARRIERS:
                client = net.client(clientCertificate=good, **carrier)
                self.wait(self.wait(client.connect("https://localhost/")).close())
                client = net.client(clientCertificate=bad, **carrier)
                self.fails(error.ConnectFailed, client.connect("https://localhost/"))


class OfUpstreams(Renewing):
    def test_everyCarrier(self):
        """A connection that closes after the change leaves no ticket to get round it."""
        certificate = ServerCertificate.fromFiles(self.issue(self.old))
        net = self.serve(EchoSession, certificate=certificate, websocket=True, http3=True)
        for carrier in CARRIERS:
            self.write(self.old.pem)
            self.root.renew()
            client = net.client(trustRoot=self.root, **carrier)
            session = self.wait(client.connect("https://localhost/"))
            self.write(self.new.pem)
            self.root.renew()
            self.fails(error.ConnectFailed, client.connect("https://localhost:444/"))
            self.wait(session.close())
            net.advance(1)
            why = self.fails(error.ConnectFailed, client.connect("https://localhost/"))
            self.assertIn("bad certificate", str(why))
