"""
Keys and chains that a handshake cannot use, and clients' chains.
"""

from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, x25519
from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet.ssl import Certificate, PrivateCertificate
from twisted.internet.testing import MemoryReactorClock

from twisted_webtransport import (
    ServerCertificate,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    error,
)
from twisted_webtransport._cli.arguments import _clientCertificate, parser
from twisted_webtransport._cli.tap import makeService

from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.options import parsed

ROOT = Issued("root", ca=True)
MIDDLE = Issued("middle", ROOT, ca=True)
TRUST = Certificate.loadPEM(ROOT.pem)
P521 = Issued(issuer=ROOT, key=ec.generate_private_key(ec.SECP521R1()))
SMALL = Issued(issuer=ROOT, key=rsa.generate_private_key(65537, 1024))


def pem(issued, size=0):
    """Its key, and a chain that is filled to just under C{size} bytes."""
    text, each = issued.keyPEM(), issued
    while True:
        size -= len(each.certificate.public_bytes(Encoding.DER)) + 5
        if size < 0 and each is not issued:
            return text
        text, each = text + each.pem, Issued("filler")


def private(issued):
    return PrivateCertificate.loadPEM(issued.pem + issued.keyPEM())


class Servers(Case):
    def load(self, text, **options):
        self.file = saved(self, text)
        return ServerCertificate.fromFiles(self.file, **options)

    def test_unusableForTLS(self):
        """It is refused on loading, in one line that describes it."""
        for text, cause in [
            (pem(SMALL), "1024-bit RSA key.*too small"),
            (pem(Issued(issuer=ROOT, key=ec.generate_private_key(ec.SECP256K1()))), "secp256k1"),
            (pem(Issued(issuer=ROOT, key=ec.generate_private_key(ec.SECP224R1()))), "secp224r1"),
            (pem(Issued(issuer=ROOT, key=x25519.X25519PrivateKey.generate())), "X25519"),
            (pem(Issued(), 110_000), r"\d{6}-byte chain"),
        ]:
            message = str(self.assertRaises(error.CertificateError, self.load, text))
            self.assertRegex(message, rf"\ATLS cannot use .*{cause}.*\Z")

    def test_unusableForHTTP3(self):
        """It still serves HTTP/2, and --http3 exits with one line."""
        for text, cause in [(pem(P521), "a secp521r1 key"), (pem(Issued(), 17_000), "a chain of")]:
            self.serve(certificate=self.load(text)).connect()
            with self.assertRaises(error.CertificateError):
                self.serve(certificate=self.load(text), http3=True)
            exiting = self.assertRaises(SystemExit, makeService, parsed("--http3", "-c", self.file))
            self.assertRegex(str(exiting), rf"\Awebtransport: HTTP/3 cannot use {cause}.*\Z")

    def test_whatIsAcceptedWorks(self):
        """Each kind of key, with the longest chain and a request for the client's, connects."""
        for key in (
            ec.generate_private_key(ec.SECP384R1()),
            ed25519.Ed25519PrivateKey.generate(),
            rsa.generate_private_key(65537, 2048),
        ):
            text = pem(Issued(issuer=ROOT, key=key), 15 * 1024 - 256)
            certificate = self.load(text, clientTrustRoot=TRUST)
            net = self.serve(certificate=certificate, http3=True)
            pair = net.connect(http3="only", clientCertificate=private(Issued("user", ROOT)))
            self.assertEqual(pair.client.httpVersion, "HTTP/3")

    def test_renewal(self):
        """Each unusable renewal is logged once, and the old certificate stays."""
        old, new, clock = Issued(), Issued(), MemoryReactorClock()
        certificate = self.load(pem(old))
        factory = WebTransportServerFactory(WebTransportSession, reactor=clock)
        WebTransportService(factory, [], certificate, http3=True).startService()
        for count, text in enumerate([pem(P521), pem(new, 17_000), pem(SMALL)], 1):
            Path(self.file).write_bytes(text)
            clock.pump([10] * 3)
            self.assertEqual(len(self.logged("bad-certificate")), count)
            self.assertEqual(certificate.hash, old.hash)
        Path(self.file).write_bytes(pem(new))
        clock.advance(10)
        self.assertEqual(certificate.hash, new.hash)


class Clients(Case):
    def setUp(self):
        super().setUp()
        self.serve(certificate=ServerCertificate.development(clientTrustRoot=TRUST), http3=True)

    def test_intermediate(self):
        """A server that trusts only the root admits the client if it sends the intermediate."""
        own = private(Issued("user", MIDDLE))
        for http3 in ("off", "only"):
            chain = [own, Certificate.loadPEM(MIDDLE.pem)]
            request = self.net.connect(http3=http3, clientCertificate=chain).server.request
            self.assertEqual(request.peerCertificate.getSubject().commonName, b"user")
            with self.assertRaises(error.ConnectFailed):
                self.net.connect(http3=http3, clientCertificate=own)

    def test_command(self):
        """--cert sends the intermediates that its file holds."""
        file = saved(self, MIDDLE.pem, pem(Issued("user", MIDDLE)))
        chain = _clientCertificate(parser().parse_args(["https://localhost/", "--cert", file]))
        request = self.net.connect(clientCertificate=chain).server.request
        self.assertEqual(request.peerCertificate.getSubject().commonName, b"user")

    def test_badArguments(self):
        """What is no chain, or has a key that TLS cannot use, is refused at once."""
        for wrong in ([], [TRUST], [private(P521), MIDDLE.pem], "client.pem"):
            self.assertRaises(TypeError, self.net.client, clientCertificate=wrong)
        self.assertRaises(error.CertificateError, self.net.client, clientCertificate=private(SMALL))

    def test_unusableForHTTP3(self):
        """The client says why, or uses HTTP/2 if it may."""
        options = {"clientCertificate": private(P521)}
        failure = self.assertRaises(error.ConnectFailed, self.net.connect, http3="only", **options)
        self.assertIn("secp521r1", str(failure))
        self.assertEqual(self.net.connect(http3="prefer", **options).client.httpVersion, "HTTP/2")
