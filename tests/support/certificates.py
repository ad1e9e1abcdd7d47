"""
A small certificate authority, and handshakes in memory.
"""

import contextlib
import ssl
from datetime import datetime, timedelta, timezone
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from OpenSSL import SSL


class Issued:
    def __init__(
        self,
        name="localhost",
        issuer=None,
        *,
        ca=False,
        key=None,
        days=(-1, 10),
        pathLength=None,
        extensions=(),
    ):
        """@param extensions: More of them, each marked as critical."""
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        issuer, now = issuer or self, datetime.now(timezone.utc)
        names = [x509.DNSName(name), x509.IPAddress(ip_address("127.0.0.1"))]
        self.issuer = None if issuer is self else issuer
        builder = (
            x509.CertificateBuilder(issuer.name, self.name, self.key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now + timedelta(days=days[0]))
            .not_valid_after(now + timedelta(days=days[1]))
            .add_extension(x509.BasicConstraints(ca, pathLength), True)
            .add_extension(x509.SubjectAlternativeName(names), False)
        )
        for each in extensions:
            builder = builder.add_extension(each, True)
        self.certificate = builder.sign(issuer.key, hashes.SHA256())
        self.pem = self.certificate.public_bytes(Encoding.PEM)
        self.hash = self.certificate.fingerprint(hashes.SHA256())

    def keyPEM(self, form=PrivateFormat.PKCS8, encryption=None):
        return self.key.private_bytes(Encoding.PEM, form, encryption or NoEncryption())


def saved(case, *parts):
    """The name of a new file that holds these bytes."""
    path = Path(case.mktemp()).absolute()
    path.write_bytes(b"".join(parts))
    return str(path)


def shakeHands(ours, theirs, incoming, outgoing):
    """Run pyOpenSSL's connection against the ssl module's, until tickets have been read."""
    for _ in range(4):
        with contextlib.suppress(ssl.SSLWantReadError):
            theirs.read()
        if outgoing.pending:
            ours.bio_write(outgoing.read())
        with contextlib.suppress(SSL.WantReadError):
            ours.do_handshake()
            ours.recv(1)
        with contextlib.suppress(SSL.WantReadError):
            incoming.write(ours.bio_read(1 << 16))
