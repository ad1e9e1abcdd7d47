"""
Certificates, keys and hashes in each form that people have them.
"""

import os
import re
import subprocess
import traceback
from base64 import b64encode, urlsafe_b64encode
from pathlib import Path
from unittest import mock

from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    pkcs7,
    pkcs12,
)
from OpenSSL import SSL
from twisted.internet import reactor
from twisted.web.server import Site
from twisted.web.static import Data

from twisted_webtransport import (
    ServerCertificate,
    WebTransportService,
    error,
    loadClientCertificate,
    loadTrustRoot,
)
from twisted_webtransport._tls.trust import Trust

from ..support.case import Case
from ..support.certificates import Issued, saved
from ..support.processes import LiveCase, program

ROOT = Issued("root", ca=True)
LEAF = Issued("localhost", ROOT)
WORDS = "sésame ouvre-toi"
LOCKED = BestAvailableEncryption(WORDS.encode())
OLD = PrivateFormat.TraditionalOpenSSL


def der(issued):
    return issued.certificate.public_bytes(Encoding.DER)


def keyDER(form=PrivateFormat.PKCS8, encryption=None):
    return LEAF.key.private_bytes(Encoding.DER, form, encryption or NoEncryption())


def archive(issued, encryption=LOCKED):
    return pkcs12.serialize_key_and_certificates(
        b"name", issued.key, issued.certificate, [ROOT.certificate], encryption
    )


def escaped(text):
    return text.replace(b"\n", rb"\n")


def openssl(line, data):
    command = [program("openssl"), *line.split()]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


class Forms(Case):
    def assertIdentifies(self, *files, **options):
        """They do for a server, and for a client."""
        names, trust = [saved(self, each) for each in files], loadTrustRoot(saved(self, ROOT.pem))
        server = ServerCertificate.fromFiles(*names, clientTrustRoot=trust, **options)
        client = loadClientCertificate(*names, **options)
        pair = self.serve(certificate=server).connect(trustRoot=trust, clientCertificate=client)
        for end in (pair.client, pair.server):
            self.assertEqual(end.request.peerCertificate.dumpPEM(), LEAF.pem)

    def test_unencrypted(self):
        """DER, PKCS#7, PKCS#12, and PEM with escapes or in unmarked UTF-16."""
        both = LEAF.pem + LEAF.keyPEM()
        for files in [
            [der(LEAF), keyDER()],
            [der(ROOT) + der(LEAF) + b"\r\n", keyDER(OLD)],
            [pkcs7.serialize_certificates([LEAF.certificate], Encoding.DER), keyDER()],
            [pkcs7.serialize_certificates([LEAF.certificate], Encoding.PEM), keyDER()],
            [archive(LEAF, NoEncryption())],
            [escaped(both)],
            [b'"' + both.replace(b"\n", rb"\r\n").replace(b"/", rb"\/") + b'"'],
            [both.decode().encode("utf-16-le")],
        ]:
            self.assertIdentifies(*files)
        self.assertIdentifies(both, passphrase="not needed")

    def test_encrypted(self):
        """Each opens with its passphrase, and says when that is missing or wrong."""
        for files in [
            [LEAF.pem, LEAF.keyPEM(encryption=LOCKED)],
            [LEAF.pem + LEAF.keyPEM(OLD, LOCKED)],
            [escaped(LEAF.pem + LEAF.keyPEM(OLD, LOCKED))],
            [der(LEAF), keyDER(encryption=LOCKED)],
            [archive(LEAF)],
        ]:
            self.assertIdentifies(*files, passphrase=WORDS)
            names = [saved(self, each) for each in files]
            for text, given in (("needs a passphrase", None), ("is wrong", "hunter2")):
                with self.assertRaises(error.CertificateError) as caught:
                    ServerCertificate.fromFiles(*names, passphrase=given)
                self.assertIn(text, str(caught.exception))
                self.assertNotIn("hunter2", str(caught.exception))
                self.assertIsNone(caught.exception.__context__)

    def test_writtenByOpenSSL(self):
        """Its TRUSTED CERTIFICATE, and its PKCS#12 with a passphrase or an empty one."""
        trusted = openssl("x509 -trustout -addtrust serverAuth -setalias mine", LEAF.pem)
        self.assertIdentifies(trusted, LEAF.keyPEM())
        name = saved(self, LEAF.keyPEM(), LEAF.pem)
        for words in ("", "abcd"):
            made = openssl(f"pkcs12 -export -in {name} -passout pass:{words}", b"")
            self.assertIdentifies(made, passphrase=words or None)

    def test_trustRoots(self):
        """Authorities come in the same forms."""
        net = self.serve(
            certificate=ServerCertificate.fromFiles(saved(self, archive(LEAF, NoEncryption())))
        )
        store = pkcs12.serialize_key_and_certificates(None, None, None, [ROOT.certificate], LOCKED)
        for data in (der(ROOT), escaped(ROOT.pem), store, openssl("x509 -trustout", ROOT.pem)):
            pair = net.connect(trustRoot=loadTrustRoot(saved(self, data), passphrase=WORDS))
            self.assertEqual(pair.client.request.peerCertificate.dumpPEM(), LEAF.pem)

    def test_trustSettings(self):
        """A TRUSTED CERTIFICATE vouches only for the ends that its settings allow."""
        name = saved(self, LEAF.pem, LEAF.keyPEM())

        def works(server, client):
            try:
                self.serve(certificate=ServerCertificate.fromFiles(name, **server)).connect(
                    **client
                )
            except error.ConnectFailed:
                return False
            return True

        for settings, expected in [
            ("-addtrust serverAuth", (True, False)),
            ("-addreject serverAuth", (False, True)),
            ("-addtrust emailProtection", (False, False)),
            ("-addreject anyExtendedKeyUsage", (False, False)),
        ]:
            root = loadTrustRoot(saved(self, Issued().pem, openssl(f"x509 {settings}", ROOT.pem)))
            client = {"clientCertificate": loadClientCertificate(name)}
            found = works({}, {"trustRoot": root}), works({"clientTrustRoot": root}, client)
            self.assertEqual(found, expected, settings)

    def test_home(self):
        """A name may begin with a tilde."""
        path = Path(saved(self, LEAF.pem, LEAF.keyPEM()))
        with mock.patch.dict(os.environ, HOME=str(path.parent)):
            self.assertEqual(ServerCertificate.fromFiles(f"~/{path.name}").hash, LEAF.hash)
            self.assertIn(LEAF.pem, loadClientCertificate(Path("~", path.name))[0].dumpPEM())

    def test_renewal(self):
        """A function is asked for the passphrase again, until the new file opens."""
        name, words, new = saved(self, archive(LEAF)), [WORDS], Issued()
        certificate = ServerCertificate.fromFiles(name, passphrase=lambda: words[-1])
        Path(name).write_bytes(archive(new, BestAvailableEncryption(b"another")))
        self.assertRaises(error.CertificateError, certificate.reload)
        words.append(b"another")
        self.assertTrue(certificate.reload())
        self.assertEqual(certificate.hash, new.hash)

    def test_cutShort(self):
        """Binary files that end early give our own error."""
        for data in (der(LEAF), archive(LEAF)):
            for length in (1, 2, 3, 40, len(data) - 1):
                name = saved(self, data[:length])
                self.assertIn(
                    "cut short", str(self.assertRaises(error.CertificateError, loadTrustRoot, name))
                )

    def test_dates(self):
        """One that is out of date is named as it is loaded, with its file and its date."""
        for text, days in (("expired on 20", (-9, -1)), ("is not valid until 20", (1, 9))):
            issued = Issued("old.example", days=days)
            name = saved(self, issued.pem, issued.keyPEM())
            for load in (ServerCertificate.fromFiles, loadClientCertificate, loadTrustRoot):
                self.events.clear()
                load(saved(self, LEAF.pem, LEAF.keyPEM()))
                load(name)
                [line] = self.logged("expired-certificate")
                self.assertIn(f"'CN=old.example' in {name} {text}", line)

    def test_keysAreNeverQuoted(self):
        """Wherever a key is given by mistake, no traceback shows any of it."""
        net, pem, name = self.serve(), LEAF.keyPEM(), saved(self, LEAF.pem)
        body = "".join(pem.decode().splitlines()[1:-1])
        for key in (pem, pem.decode(), escaped(pem).decode(), body, b64encode(pem), keyDER()):
            text = repr(key)[30:]
            pieces = [text[i : i + 12] for i in range(0, len(text) - 50, 6)]
            for call in [
                ServerCertificate.fromFiles,
                loadClientCertificate,
                loadTrustRoot,
                lambda x: ServerCertificate.fromFiles(name, x),
                lambda x: ServerCertificate.development(clientTrustRoot=x),
                lambda x: WebTransportService(net.factory, "tcp:0", x),
                lambda x: WebTransportService(net.factory, f"ssl:0:privateKey={x}"),
                lambda x: net.client(trustRoot=x),
                lambda x: net.client(trustRoot=[x]),
                lambda x: net.client(clientCertificate=(x,)),
                lambda x: net.client(certificateHashes=[x]),
                lambda x: net.client(verify=x),
                lambda x: net.client(keyLog=x),
            ]:
                with self.assertRaises(Exception) as caught:
                    call(key)
                shown = "".join(traceback.format_exception(caught.exception))
                self.assertEqual([each for each in pieces if each in shown], [])

    def test_hashes(self):
        """As openssl and sha256sum print them, and in either kind of base64."""
        net = self.serve(
            certificate=ServerCertificate.fromFiles(saved(self, LEAF.pem, LEAF.keyPEM()))
        )
        for each in [
            openssl("x509 -noout -fingerprint -sha256", LEAF.pem).decode(),
            openssl("dgst -sha256", der(LEAF)),
            openssl("dgst -sha256 -r", der(LEAF)).decode(),
            f"SHA-256 {LEAF.hash.hex(' ')}",
            b64encode(LEAF.hash).decode(),
            urlsafe_b64encode(LEAF.hash).decode().rstrip("="),
        ]:
            pair = net.connect(certificateHashes=[each])
            self.assertEqual(pair.client.request.peerCertificate.dumpPEM(), LEAF.pem)
        for each in (openssl("x509 -noout -fingerprint -sha1", LEAF.pem), LEAF.hash.hex() + "0"):
            self.assertRaises(ValueError, net.client, certificateHashes=[each])

    def test_finalDot(self):
        """The certificate need not have a host's final dot, and SNI must not."""
        certificate = ServerCertificate.fromFiles(saved(self, LEAF.pem, LEAF.keyPEM()))
        net, root = (
            self.serve(certificate=certificate, http3=True),
            loadTrustRoot(saved(self, ROOT.pem)),
        )
        for mode in ("off", "only"):
            for host in ("localhost.", "127.0.0.1."):
                session = self.wait(
                    net.client(trustRoot=root, http3=mode).connect(f"https://{host}/")
                )
                self.assertEqual(session.request.responseStatus, 200)
        connection = Trust(root, (), True, None, None).connection("example.com.", [])
        connection.set_connect_state()
        self.assertRaises(SSL.WantReadError, connection.do_handshake)
        self.assertTrue(re.search(rb"\x00\x0bexample\.com", connection.bio_read(65536)))


class PlainSite(LiveCase):
    async def test_curl(self):
        """ALPN offers only what the factory behind the certificate speaks."""
        page = Data(b"ok", "text/plain")
        page.isLeaf = True
        site = Site(page, timeout=None)
        port = reactor.listenSSL(0, site, ServerCertificate.development(), interface="127.0.0.1")
        self.addCleanup(port.stopListening)
        url = f"https://127.0.0.1:{port.getHost().port}/"
        done = await self.execute(program("curl"), "-sk", "--noproxy", "*", url)
        self.assertEqual(done.text, "ok")
