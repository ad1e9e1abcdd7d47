"""
TLS and QUIC give the same verdict on a chain, as server and as client.
"""

from inspect import signature

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID as Use

from twisted_webtransport import ServerCertificate, error, loadClientCertificate, loadTrustRoot
from twisted_webtransport._tls.identity import Identity

from ..support.case import Case
from ..support.certificates import Issued, saved

BOTH, NEITHER, SERVER, CLIENT = {"server", "client"}, set(), {"server"}, {"client"}
ROOT = Issued("root", ca=True)
RSA_KEY, WEAK_KEY = (rsa.generate_private_key(65537, bits) for bits in (2048, 1024))
HOST = "localhost"


def leaf(*extensions, issuer=ROOT, **options):
    return Issued(HOST, issuer, extensions=extensions, **options)


def authority(*extensions, issuer=ROOT, name="middle", **options):
    return Issued(name, issuer, ca=True, extensions=extensions, **options)


def under(*extensions, **options):
    """A plain leaf, from such an authority."""
    return leaf(issuer=authority(*extensions, **options))


def purposes(*uses):
    return x509.ExtendedKeyUsage(uses)


def keyUsage(only):
    return x509.KeyUsage(**{name: name == only for name in signature(x509.KeyUsage).parameters})


def unknown(oid, value):
    return x509.UnrecognizedExtension(x509.ObjectIdentifier(oid), value)


def signedWithSHA1():
    """cryptography will not make one, so this alters a certificate and signs it again."""
    made = under(key=RSA_KEY)
    withSHA256, withSHA1 = map(bytes.fromhex, ["2a864886f70d01010b", "2a864886f70d010105"])
    old = made.certificate
    signed = old.tbs_certificate_bytes.replace(withSHA256, withSHA1)
    proof = RSA_KEY.sign(signed, old.signature_algorithm_parameters, hashes.SHA1())
    der = old.public_bytes(Encoding.DER).replace(withSHA256, withSHA1).replace(old.signature, proof)
    made.pem = x509.load_der_x509_certificate(der).public_bytes(Encoding.PEM)
    return made


class Verdicts(Case):
    def setUp(self):
        super().setUp()
        addTo = Identity.addTo

        def addEvenIfWeak(identity, context):
            """We would not show a weak chain, but a peer may. The end that judges is untouched."""
            if identity.chain[0].serial_number == self.shown.certificate.serial_number:
                context.set_cipher_list(b"DEFAULT:@SECLEVEL=0")
            addTo(identity, context)

        self.patch(Identity, "addTo", addEvenIfWeak)

    def accepts(self, end, chainFile, trust, http3):
        if end == "server":
            certificate = ServerCertificate.fromFiles(chainFile)
            options = {"trustRoot": trust}
        else:
            certificate = ServerCertificate.development(clientTrustRoot=trust)
            options = {"clientCertificate": loadClientCertificate(chainFile)}
        client = self.serve(certificate=certificate, http3=True).client(http3=http3, **options)
        try:
            self.wait(client.connect(f"https://{HOST}/"))
        except error.ConnectFailed:
            return False
        return True

    def assertGoodFor(self, ends, shown, trusted=ROOT):
        """The peer sends every certificate but the root."""
        self.shown, chain = shown, [shown]
        while chain[-1].issuer and chain[-1].issuer.issuer:
            chain.append(chain[-1].issuer)
        chainFile = saved(self, shown.keyPEM(), *(each.pem for each in chain))
        trust = loadTrustRoot(saved(self, trusted.pem))
        verdicts = {
            carrier: {end for end in BOTH if self.accepts(end, chainFile, trust, http3)}
            for carrier, http3 in [("TLS", "off"), ("QUIC", "only")]
        }
        self.assertEqual(verdicts, {"TLS": ends, "QUIC": ends})

    def test_keys(self):
        self.assertGoodFor(BOTH, leaf())
        self.assertGoodFor(BOTH, leaf(key=RSA_KEY))
        self.assertGoodFor(BOTH, leaf(key=ec.generate_private_key(ec.SECP384R1())))
        self.assertGoodFor(BOTH, leaf(key=ed25519.Ed25519PrivateKey.generate()))

    def test_purposeOfLeaf(self):
        self.assertGoodFor(SERVER, leaf(purposes(Use.SERVER_AUTH)))
        self.assertGoodFor(CLIENT, leaf(purposes(Use.CLIENT_AUTH)))
        self.assertGoodFor(NEITHER, leaf(purposes(Use.ANY_EXTENDED_KEY_USAGE)))

    def test_purposeOfAuthority(self):
        self.assertGoodFor(SERVER, under(purposes(Use.SERVER_AUTH)))
        self.assertGoodFor(CLIENT, under(purposes(Use.CLIENT_AUTH)))
        self.assertGoodFor(NEITHER, under(purposes(Use.EMAIL_PROTECTION)))
        root = authority(purposes(Use.EMAIL_PROTECTION), issuer=None)
        self.assertGoodFor(NEITHER, leaf(issuer=root), root)

    def test_netscapeType(self):
        self.assertGoodFor(CLIENT, leaf(unknown("2.16.840.1.113730.1.1", b"\x03\x02\x07\x80")))

    def test_keyUsage(self):
        self.assertGoodFor(BOTH, leaf(keyUsage("digital_signature")))
        self.assertGoodFor(NEITHER, leaf(keyUsage("crl_sign")))
        self.assertGoodFor(SERVER, leaf(keyUsage("key_encipherment"), key=RSA_KEY))
        self.assertGoodFor(BOTH, under(keyUsage("key_cert_sign")))
        self.assertGoodFor(NEITHER, under(keyUsage("digital_signature")))

    def test_weak(self):
        self.assertGoodFor(NEITHER, leaf(key=WEAK_KEY))
        self.assertGoodFor(NEITHER, under(key=WEAK_KEY))
        self.assertGoodFor(NEITHER, signedWithSHA1())
        root = authority(issuer=None, key=WEAK_KEY)
        self.assertGoodFor(NEITHER, leaf(issuer=root), root)

    def test_depth(self):
        self.assertGoodFor(BOTH, under(issuer=authority(name="upper", pathLength=1)))
        self.assertGoodFor(NEITHER, under(issuer=authority(name="upper", pathLength=0)))
        self.assertGoodFor(NEITHER, leaf(issuer=Issued("no-authority", ROOT)))

    def test_longChain(self):
        """It fills more than one TLS record, which our own QUIC cannot send but a peer's may."""
        names = [x509.DNSName(f"host-{n}.example.com") for n in range(1000)]
        large = Issued("large", ROOT, extensions=[x509.NameConstraints(None, names)], ca=True)
        issued = leaf(issuer=large)
        chain = [issued.certificate, large.certificate]
        self.assertGreater(len(large.certificate.public_bytes(Encoding.DER)), 2**14)
        self.shown, trust = issued, loadTrustRoot(saved(self, ROOT.pem))
        server = ServerCertificate.development(clientTrustRoot=trust)
        self.assertIsNone(server._checkClient(chain))
        self.assertIn("unable to get issuer cert", server._checkClient(chain[:1]))

    def test_nameConstraints(self):
        names = [x509.DNSName(HOST)]
        self.assertGoodFor(BOTH, under(x509.NameConstraints(names, None)))
        self.assertGoodFor(NEITHER, under(x509.NameConstraints(None, names)))

    def test_unknownCriticalExtension(self):
        self.assertGoodFor(NEITHER, leaf(unknown("1.2.3.4", b"\x05\x00")))

    def test_dates(self):
        self.assertGoodFor(NEITHER, leaf(days=(-2, -1)))
        self.assertGoodFor(NEITHER, under(days=(1, 2)))

    def test_whatIsTrusted(self):
        """Trust ends at a self-signed certificate, and no sooner."""
        issued, alone = under(), leaf(issuer=None)
        self.assertGoodFor(BOTH, alone, alone)
        self.assertGoodFor(NEITHER, alone)
        self.assertGoodFor(NEITHER, issued, issued)
        self.assertGoodFor(NEITHER, issued, issued.issuer)
        self.assertGoodFor(NEITHER, issued, Issued("root", ca=True))
