"""
PEM files, the development certificate, and whom each end trusts.
"""

import errno
import io
import time
from datetime import timedelta
from pathlib import Path
from unittest import mock

from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    PrivateFormat,
)
from twisted.internet.ssl import Certificate, PrivateCertificate
from twisted.internet.testing import MemoryReactorClock

from twisted_webtransport import (
    ServerCertificate,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    error,
    loadTrustRoot,
)

from ..support.case import Case
from ..support.certificates import Issued, saved

ROOT = Issued("root", ca=True)
MIDDLE = Issued("middle", ROOT, ca=True)
LEAF = Issued("localhost", MIDDLE)
TRUST = Certificate.loadPEM(ROOT.pem)


class Files(Case):
    def test_asPeopleHaveThem(self):
        """Each form serves a chain that a client can verify."""
        key, chain = LEAF.keyPEM(), LEAF.pem + MIDDLE.pem
        old = PrivateFormat.TraditionalOpenSSL
        other = Issued("localhost", MIDDLE, key=rsa.generate_private_key(65537, 2048))
        parameters = (
            b"-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n"
        )
        for files in [
            [chain, key],
            [chain + key],
            [key + chain],
            [ROOT.pem + MIDDLE.pem + LEAF.pem + LEAF.pem, key],
            [(chain + key).replace(b"\n", b"\r\n")],
            [(chain + key).replace(b"\n", b" ")],
            [b"\xef\xbb\xbf" + chain, b"\xef\xbb\xbf" + key],
            [(chain + key).decode().encode("utf-16")],
            [b"subject=caf\xe9\n" + LEAF.pem + b"Bag Attributes\n" + MIDDLE.pem + key + b"end"],
            [chain, parameters + LEAF.keyPEM(old)],
            [other.pem + MIDDLE.pem, other.keyPEM()],
            [other.keyPEM(old) + other.pem + MIDDLE.pem],
        ]:
            certificate = ServerCertificate.fromFiles(*(saved(self, each) for each in files))
            pair = self.serve(certificate=certificate).connect(trustRoot=TRUST)
            served = pair.client.request.peerCertificate.dumpPEM()
            self.assertIn(served, (LEAF.pem, other.pem))

    def test_faults(self):
        """Each fault is one line with the file's name and the cause."""
        secret = BestAvailableEncryption(b"secret")
        for text, *files in [
            ("does not match", LEAF.pem, ROOT.keyPEM()),
            ("holds no private key, only CERTIFICATE", LEAF.pem),
            ("holds no certificate, only PRIVATE KEY", LEAF.keyPEM()),
            ("2 private keys", LEAF.pem + LEAF.keyPEM() + ROOT.keyPEM()),
            ("passphrase", LEAF.pem + LEAF.keyPEM(encryption=secret)),
            ("passphrase", LEAF.pem + LEAF.keyPEM(PrivateFormat.TraditionalOpenSSL, secret)),
            ("cut short", LEAF.keyPEM() + LEAF.pem + MIDDLE.pem[:200]),
            ("damaged", LEAF.keyPEM() + LEAF.pem[:100] + LEAF.pem[108:]),
            ("no private key, only CERTIFICATE", LEAF.certificate.public_bytes(Encoding.DER)),
            ("no PEM block", b""),
        ]:
            names = [saved(self, each) for each in files]
            message = str(
                self.assertRaises(error.CertificateError, ServerCertificate.fromFiles, *names)
            )
            self.assertIn(text, message)
            self.assertIn(names[-1], message)
            self.assertNotIn("\n", message)

    def test_reload(self):
        """A new certificate serves new connections; a broken one changes nothing."""
        name = saved(self, LEAF.pem, LEAF.keyPEM())
        certificate = ServerCertificate.fromFiles(name)
        before = self.serve(certificate=certificate).connect()
        self.assertFalse(certificate.reload())
        new, expired = Issued(), Issued(days=(-9, -1))
        for broken in (new.pem + LEAF.keyPEM(), expired.pem + expired.keyPEM(), b""):
            Path(name).write_bytes(broken)
            self.assertRaises(error.CertificateError, certificate.reload)
            self.net.connect(certificateHashes=[LEAF.hash])
        Path(name).write_bytes(new.pem + new.keyPEM())
        self.assertTrue(certificate.reload())
        self.net.connect(certificateHashes=[new.hash])
        before.client.sendDatagram(b"alive")
        self.assertEqual(self.wait(before.server.receiveDatagram()), b"alive")

    def test_triedAgain(self):
        """A renewal that could not be read is read again, though the files stay the same."""
        name, new = saved(self, LEAF.pem, LEAF.keyPEM()), Issued()
        certificate, clock = ServerCertificate.fromFiles(name), MemoryReactorClock()
        factory = WebTransportServerFactory(WebTransportSession, reactor=clock)
        WebTransportService(factory, "tcp:443", certificate).startService()
        Path(name).write_bytes(new.pem + new.keyPEM())
        for fault in (OSError(errno.EMFILE, "Too many open files"), MemoryError()):
            with mock.patch("builtins.open", side_effect=fault):
                clock.pump([10] * 5)
            self.assertEqual(certificate.hash, LEAF.hash)
        first, _ = self.logged("bad-certificate")
        self.assertIn("Too many open files", first)
        clock.advance(10)
        self.assertEqual(certificate.hash, new.hash)


class Development(Case):
    def test_clockStepsBack(self):
        """It is replaced if a step of the clock has made it not valid yet."""
        now = [time.time()]
        certificate = ServerCertificate.development(now=lambda: now[0])
        now[0] -= 86400
        self.assertTrue(certificate.reload())
        self.assertFalse(certificate.reload())

    def test_browsersAcceptIt(self):
        """It is P-256, and valid now for under 14 days."""
        pair = self.serve(certificate=ServerCertificate.development()).connect()
        leaf = pair.client.request.peerCertificate.original.to_cryptography()
        self.assertEqual(leaf.public_key().curve.name, "secp256r1")
        self.assertLess(leaf.not_valid_after_utc - leaf.not_valid_before_utc, timedelta(days=14))

    def test_renews(self):
        """It is replaced days before it expires, and not sooner."""
        now = [time.time()]
        certificate = ServerCertificate.development(now=lambda: now[0])
        first = certificate.hash
        now[0] += 9 * 86400
        self.assertFalse(certificate.reload())
        now[0] += 86400
        self.assertTrue(certificate.reload())
        self.assertNotEqual(certificate.hash, first)


class Trusting(Case):
    options = {}

    def serveAs(self, issued, **options):
        name = saved(self, issued.pem, MIDDLE.pem, issued.keyPEM())
        return self.serve(certificate=ServerCertificate.fromFiles(name, **options), **self.options)

    def test_refusals(self):
        """The client names what is wrong with the certificate."""
        expired = Issued("localhost", MIDDLE, days=(-9, -1))
        for text, issued, options in [
            ("not trusted (unable to get issuer", LEAF, {"verify": True}),
            ("not trusted (self signed", Issued(), {"trustRoot": TRUST}),
            ("not valid for localhost", Issued("other.example", MIDDLE), {"trustRoot": TRUST}),
            ("expired", expired, {"trustRoot": TRUST}),
            ("expired", expired, {"certificateHashes": [expired.hash]}),
            (LEAF.hash.hex(), LEAF, {"certificateHashes": [MIDDLE.hash]}),
        ]:
            connect = self.serveAs(issued).connect
            failure = self.assertRaises(error.ConnectFailed, connect, **options, **self.options)
            self.assertEqual(failure.step, "certificate")
            self.assertIn(text, str(failure))

    def test_acceptances(self):
        """A trust root, a hash in any spelling, or no checking at all."""
        for options in [
            {"trustRoot": loadTrustRoot(saved(self, Issued().pem, ROOT.pem))},
            {"certificateHashes": [bytes(32), LEAF.hash.hex(":").upper()]},
            {"verify": False},
        ]:
            pair = self.serveAs(LEAF).connect(**options, **self.options)
            self.assertEqual(pair.client.request.peerCertificate.dumpPEM(), LEAF.pem)

    def test_address(self):
        """An IP address is checked against the certificate's addresses."""
        client = self.serveAs(LEAF).client(trustRoot=TRUST, **self.options)
        self.wait(client.connect("https://127.0.0.1/"))
        self.fails(error.ConnectFailed, client.connect("https://127.0.0.2/"))

    def test_badOptions(self):
        """Options that conflict, or a hash that is not one, are refused."""
        client = self.serve().client
        self.assertRaises(ValueError, client, trustRoot=TRUST, verify=False)
        self.assertRaises(ValueError, client, certificateHashes=["abc"])
        self.assertRaises(TypeError, client, certificateHashes=LEAF.hash)

    def test_keyLog(self):
        """On request, both ends write the same TLS secrets."""
        ours, theirs = io.StringIO(), io.StringIO()
        self.serveAs(LEAF, keyLog=theirs).connect(keyLog=ours, **self.options)
        self.assertIn("CLIENT_TRAFFIC_SECRET_0 ", ours.getvalue())
        self.assertEqual(set(ours.getvalue().splitlines()), set(theirs.getvalue().splitlines()))


class ClientCertificates(Case):
    def test_required(self):
        """With a trust root, the server admits only clients that it vouches for."""
        net = self.serve(certificate=ServerCertificate.development(clientTrustRoot=TRUST))
        known, stranger = (
            PrivateCertificate.loadPEM(each.pem + each.keyPEM())
            for each in (Issued("known", ROOT), Issued("stranger"))
        )
        seen = net.connect(clientCertificate=known).server.request.peerCertificate
        self.assertEqual(seen.getSubject().commonName, b"known")
        for certificate in (stranger, None):
            failure = self.assertRaises(
                error.ConnectFailed, net.connect, clientCertificate=certificate
            )
            self.assertEqual(failure.step, "tls")
