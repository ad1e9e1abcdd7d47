"""
Several certificates, chosen by name, against Python's ssl module and plain aioquic.
"""

import ssl
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from aioquic.quic.connection import QuicConnection
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from OpenSSL import SSL
from twisted.internet.testing import MemoryReactorClock
from twisted.trial.unittest import SynchronousTestCase

from twisted_webtransport import EchoSession, ServerCertificate, loadTrustRoot
from twisted_webtransport._cli.tap import Options, buildService
from twisted_webtransport._tls import resumption
from twisted_webtransport._tls.names import MOST_HELLO_BYTES
from twisted_webtransport.error import CertificateError

from ..support import quic
from ..support.case import Case
from ..support.certificates import Issued, saved, shakeHands

FIRST, WILD, EXACT = "a.example", "*.b.example", "www.b.example"
# The name that a client asks for, and the certificate that it gets.
CHOICES = {
    "a.example": FIRST,
    "x.b.example": WILD,
    "X.B.Example.": WILD,
    "www.b.example": EXACT,
    "WWW.b.example": EXACT,
    "b.example": FIRST,
    "x.y.b.example": FIRST,
    "not a name!": FIRST,
    None: FIRST,
}


class Several:
    """Tests for both carriers. C{visit} returns what was shown, or C{None} after a resumption."""

    def load(self, **options):
        self.issued = {name: Issued(name) for name in (FIRST, WILD, EXACT)}
        self.files = {name: saved(self, x.pem, x.keyPEM()) for name, x in self.issued.items()}
        self.certificate = ServerCertificate.fromFiles(self.files[FIRST], **options)
        self.certificate.addFiles(self.files[WILD])
        self.certificate.addFiles(self.files[EXACT])

    def assertShows(self, name, expected, **options):
        self.assertEqual(self.visit(name, **options), self.issued[expected].certificate, name)

    def test_choice(self):
        self.start()
        for name, expected in CHOICES.items():
            self.assertShows(name, expected)

    def test_ticketsStayWithTheirCertificate(self):
        self.start()
        self.assertShows(FIRST, FIRST)
        for name, expected in (EXACT, EXACT), ("x.b.example", WILD), (None, FIRST):
            self.assertShows(name, expected, resume=True)
            self.assertIsNone(self.visit(name, resume=True))

    def test_oneIsRenewedWhileAnotherIsBroken(self):
        self.start()
        self.assertShows(EXACT, EXACT)
        Path(self.files[WILD]).write_bytes(b"half a file")
        new = self.issued[EXACT] = Issued(EXACT)
        Path(self.files[EXACT]).write_bytes(new.pem + new.keyPEM())
        error = self.assertRaises(CertificateError, self.certificate.reload)
        self.assertIn("(for *.b.example)", str(error))
        self.assertShows(EXACT, EXACT, resume=True)
        self.assertShows("x.b.example", WILD)


class TCP(Several, SynchronousTestCase):
    version = ssl.TLSVersion.TLSv1_3

    def start(self, **options):
        self.load(**options)
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.context.check_hostname, self.context.verify_mode = False, ssl.CERT_NONE
        self.context.maximum_version = self.version
        self.context.set_alpn_protocols(["h2"])

    def accept(self):
        server = self.certificate.serverConnectionForTLS(None)
        server.set_accept_state()
        return server

    def visit(self, name, resume=False):
        server, (incoming, outgoing) = self.accept(), (ssl.MemoryBIO(), ssl.MemoryBIO())
        session = self.session if resume else None
        client = self.context.wrap_bio(incoming, outgoing, server_hostname=name, session=session)
        # The ClientHello arrives in pieces.
        self.assertRaises(ssl.SSLWantReadError, client.do_handshake)
        for size in 1, 4, 60:
            server.bio_write(outgoing.read(size))
            self.assertRaises(SSL.WantReadError, server.do_handshake)
        shakeHands(server, client, incoming, outgoing)
        self.assertEqual(client.selected_alpn_protocol(), "h2")
        self.session = client.session
        if client.session_reused:
            return None
        byDER = {x.certificate.public_bytes(Encoding.DER): x for x in self.issued.values()}
        return byDER[client.getpeercert(True)].certificate

    def test_clientCertificates(self):
        """Every name demands one, and a ticket ends when the client's certificate does."""
        user = Issued("user", days=(-1, 0.01))
        self.start(clientTrustRoot=loadTrustRoot(saved(self, user.pem)))
        self.assertRaises(SSL.Error, self.visit, EXACT)
        self.context.load_cert_chain(saved(self, user.pem, user.keyPEM()))
        self.assertShows(EXACT, EXACT)
        self.assertIsNone(self.visit(EXACT, resume=True))
        tickets = self.certificate._forName(EXACT)._tickets
        self.patch(resumption, "time", lambda: time.time() + 1000)
        self.assertFalse(tickets.period.lasts())

    def test_badHellos(self):
        self.start()
        # The start of a ClientHello of 100,000 bytes, in records of one byte each.
        start = b"\x01" + (100_000).to_bytes(3, "big") + bytes(MOST_HELLO_BYTES // 6)
        endless = b"".join(b"\x16\x03\x01\x00\x01" + bytes([each]) for each in start)
        for data, why in (b"GET / HTTP/1.1\r\n\r\n", "http request"), (endless, "is longer than"):
            server = self.accept()
            server.bio_write(data)
            self.assertIn(why, str(self.assertRaises(SSL.Error, server.do_handshake)))


class OlderTCP(TCP):
    version = ssl.TLSVersion.TLSv1_2


class Quic(Several, Case):
    def start(self, **options):
        self.tickets = []
        keeping = partial(QuicConnection, session_ticket_handler=self.tickets.append)
        self.patch(quic, "QuicConnection", keeping)
        self.load(**options)
        self.serve(EchoSession, http3=True, certificate=self.certificate)

    def visit(self, name, resume=False, **options):
        # aioquic offers a ticket only to the name that is written on it.
        ticket = replace(self.tickets[-1], server_name=name) if resume else None
        self.raw = quic.RawQuic(self.net, server_name=name, session_ticket=ticket, **options)
        self.assertEqual(self.raw.connect(), 200)
        tls = self.raw.quic.tls
        return None if tls.session_resumed else tls._peer_certificate

    def test_clientCertificates(self):
        user, stranger = Issued("user"), Issued("stranger")
        self.start(clientTrustRoot=loadTrustRoot(saved(self, user.pem)))
        self.assertShows(EXACT, EXACT, certificate=user.certificate, private_key=user.key)
        for options in {}, {"certificate": stranger.certificate, "private_key": stranger.key}:
            self.assertTrue(quic.RawQuic(self.net, server_name=EXACT, **options).closeCode)

    def test_statelessReset(self):
        """A server that has forgotten a connection resets it, whichever certificate it had."""
        self.start()
        self.visit(EXACT)
        self.net._udp.listener.connections.clear()
        self.raw.send(0, bytes(100))
        self.assertEqual(self.raw.packets[-1][-16:], self.raw.quic._peer_cid.stateless_reset_token)


class Command(Case):
    def setUp(self):
        super().setUp()
        self.a, self.b = Issued("a.example"), Issued("b.example")
        self.aFile, self.bFile = saved(self, self.a.pem), saved(self, self.b.pem)
        self.aKey, self.bKey = saved(self, self.a.keyPEM()), saved(self, self.b.keyPEM())

    def build(self, *arguments):
        options = Options()
        options.parseOptions(arguments)
        return buildService(options, MemoryReactorClock())

    def test_pairedInOrder(self):
        for arguments in (
            ("-c", self.aFile, "-k", self.aKey, "--cert", self.bFile, "--key", self.bKey),
            (
                "--privkey",
                self.aKey,
                "-k",
                self.bKey,
                "--certificate",
                self.aFile,
                "-c",
                self.bFile,
            ),
        ):
            hashes = [each.hash for each in self.build(*arguments).certificate._all]
            self.assertEqual(hashes, [self.a.hash, self.b.hash])

    def test_mistakes(self):
        first = ("-c", self.aFile, "-k", self.aKey)
        odd = Issued("c.example", key=ec.generate_private_key(ec.SECP521R1()))
        oddFile = saved(self, odd.pem, odd.keyPEM())
        for why, *arguments in (
            ("2 --certificate but 1 --privkey", "-c", self.bFile),
            ("1 --certificate but 2 --privkey", "-k", self.bKey),
            (f"does not match the certificate in {self.bFile}", "-c", self.bFile, "-k", self.aKey),
            ("would never be chosen", *first),
            ("or RSA (for c.example)", "-c", oddFile, "-k", oddFile, "--http3"),
        ):
            error = self.assertRaises(
                (ValueError, CertificateError), self.build, *first, *arguments
            )
            self.assertIn(why, str(error))
