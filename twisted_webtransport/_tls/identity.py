"""
A key with its chain, and whether it can get through a handshake.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding
from OpenSSL import SSL
from twisted.python.failure import Failure

from .transport import describeFailure

# The most bytes for the chain and signature. aioquic writes its handshake messages into 16 KiB, and
# 1 KiB is left for the others.
_QUIC_ROOM = 15 << 10
# TLS 1.3 frames each certificate with a 3-byte length and a 2-byte length of extensions.
_PER_CERTIFICATE = 5


@dataclass(frozen=True)
class Identity:
    """A key, and its certificate followed by the rest of the chain."""

    key: PrivateKeyTypes
    chain: Sequence[x509.Certificate]

    def addTo(self, context: SSL.Context) -> None:
        context.use_certificate(self.chain[0])
        context.use_privatekey(self.key)  # type: ignore[arg-type]
        for each in self.chain[1:]:
            context.add_extra_chain_cert(each)

    @property
    def _chainSize(self) -> int:
        return sum(len(each.public_bytes(Encoding.DER)) + _PER_CERTIFICATE for each in self.chain)

    @property
    def _keyKind(self) -> str:
        if isinstance(self.key, ec.EllipticCurvePrivateKey):
            return self.key.curve.name
        name = type(self.key).__name__.removesuffix("PrivateKey")
        return f"{self.key.key_size}-bit {name}" if hasattr(self.key, "key_size") else name

    def whyNotForTLS(self) -> str | None:
        """
        Say why TLS cannot use this identity, or return C{None}.

        OpenSSL loads much that it cannot negotiate, so this tries a handshake in memory.
        """
        context = SSL.Context(SSL.TLS_METHOD)
        try:
            self.addTo(context)
            _shakeHands(context)
        except (SSL.Error, TypeError):
            return (
                f"TLS cannot use this certificate ({self._keyKind} key, "
                f"{self._chainSize}-byte chain): {describeFailure(Failure())}"
            )
        return None

    def whyNotForQUIC(self) -> str | None:
        """Say why aioquic cannot use this key or chain, or return C{None}."""
        key = self.key
        supportedType = isinstance(
            key, (rsa.RSAPrivateKey, ed25519.Ed25519PrivateKey, ed448.Ed448PrivateKey)
        )
        if not supportedType and self._keyKind not in ("secp256r1", "secp384r1"):
            return f"HTTP/3 cannot use a {self._keyKind} key; use P-256, P-384 or RSA"
        # An RSA signature is as long as the key. Other kinds are too short to matter.
        room = _QUIC_ROOM - (key.key_size // 8 if isinstance(key, rsa.RSAPrivateKey) else 0)
        if self._chainSize > room:
            return f"HTTP/3 cannot use a chain of {self._chainSize} bytes; the most is {room}"
        return None


def _shakeHands(context: SSL.Context) -> None:
    client, server = SSL.Connection(SSL.Context(SSL.TLS_METHOD)), SSL.Connection(context)
    client.set_connect_state()
    server.set_accept_state()
    # Enough flights for a HelloRetryRequest.
    for sender, receiver in [(client, server), (server, client)] * 3:
        with suppress(SSL.WantReadError):
            sender.do_handshake()
        with suppress(SSL.WantReadError):
            while True:
                receiver.bio_write(sender.bio_read(65536))
    client.do_handshake()
