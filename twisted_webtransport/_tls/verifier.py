"""
OpenSSL's verdict on a chain that came through QUIC's handshake.

A chain must get the same verdict over QUIC as over TCP, but QUIC's handshake is not OpenSSL's.
OpenSSL applies all its rules (purposes, key strength, depth and the rest) only within a
handshake: pyOpenSSL's C{X509StoreContext} leaves several out.

So we play the peer in a handshake in memory, and present the chain there. We use TLS 1.2, where
certificates are not encrypted, and stop before the peer's private key is needed. QUIC's own
handshake proves that the peer has that key.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import PublicKeyAlgorithmOID
from OpenSSL import SSL
from twisted.python.failure import Failure

from .transport import describeFailure

# From RFC 5246.
_VERSION = b"\x03\x03"
_HANDSHAKE_RECORD = b"\x16" + _VERSION
_RECORD_SIZE = 1 << 14
_SERVER_HELLO, _CERTIFICATE = b"\x02", b"\x0b"
# ECDHE with AES-128-GCM (RFC 5289). The suite for ECDSA serves EdDSA too.
_RSA_SUITE, _ECDSA_SUITE = b"\xc0\x2f", b"\xc0\x2b"
_RSA_KEYS = (PublicKeyAlgorithmOID.RSAES_PKCS1_v1_5, PublicKeyAlgorithmOID.RSASSA_PSS)
# OpenSSL may insist on these: renegotiation_info and extended_master_secret.
_EXTENSIONS = b"\xff\x01\x00\x01\x00" + b"\x00\x17\x00\x00"


class ChainVerifier:
    """Each check returns what is wrong with a chain, or C{None}. Host names are not checked."""

    def __init__(self, context: SSL.Context) -> None:
        """
        @param context: A context for this verifier alone, set up to verify as for TCP. To check
            clients it needs a certificate of its own, and any will do.
        """
        context.set_min_proto_version(SSL.TLS1_2_VERSION)
        context.set_max_proto_version(SSL.TLS1_2_VERSION)
        self._context = context

    def checkServer(self, chain: Sequence[x509.Certificate]) -> str | None:
        if not chain:
            return "there is none"
        client = SSL.Connection(self._context)
        client.set_connect_state()
        return _judge(client, _serverHello(chain[0]) + _certificateMessage(chain))

    def checkClient(self, chain: Sequence[x509.Certificate]) -> str | None:
        if not chain:
            return "there is none"
        server = SSL.Connection(self._context)
        server.set_accept_state()
        return _judge(server, self._clientHello() + _certificateMessage(chain))

    def _clientHello(self) -> bytes:
        """Have OpenSSL write a ClientHello that suits the context."""
        client = SSL.Connection(self._context)
        client.set_connect_state()
        with suppress(SSL.WantReadError):
            client.do_handshake()
        return client.bio_read(_RECORD_SIZE)


def _judge(connection: SSL.Connection, records: bytes) -> str | None:
    """
    Feed the peer's handshake records to OpenSSL, and return its objection, if any.

    A chain is good only if OpenSSL verifies it and then waits for the next message.
    """
    faults: list[str] = []
    verifiedDepths: list[int] = []

    def note(_: object, certificate: object, error: int, depth: int, ok: int) -> bool:
        if ok:
            verifiedDepths.append(depth)
        else:
            faults.append(describeDistrust(error))
        return bool(ok)

    connection.set_verify(SSL.VERIFY_PEER, note)
    connection.bio_write(records)
    try:
        with suppress(SSL.WantReadError):
            connection.do_handshake()
    except SSL.Error:
        return faults[0] if faults else f"TLS refuses it ({describeFailure(Failure())})"
    # Depth 0 is the leaf. Having no error is not enough: OpenSSL must have got that far.
    return None if 0 in verifiedDepths else "TLS did not verify it"


def describeDistrust(code: int) -> str:
    """One of OpenSSL's verification errors, in words."""
    names = {value: name for name, value in vars(SSL.X509VerificationCodes).items()}
    why = names.get(code, f"error {code}").removeprefix("ERR_").removeprefix("DEPTH_ZERO_")
    return f"it is not trusted ({why.lower().replace('_', ' ')})"


def _serverHello(leaf: x509.Certificate) -> bytes:
    """A minimal ServerHello, with a cipher suite that fits the leaf's kind of key."""
    suite = _RSA_SUITE if leaf.public_key_algorithm_oid in _RSA_KEYS else _ECDSA_SUITE
    random, noSessionID, noCompression = bytes(32), b"\0", b"\0"
    body = _VERSION + random + noSessionID + suite + noCompression + _withLength(2, _EXTENSIONS)
    return _asRecords(_SERVER_HELLO, body)


def _certificateMessage(chain: Sequence[x509.Certificate]) -> bytes:
    entries = b"".join(_withLength(3, each.public_bytes(Encoding.DER)) for each in chain)
    return _asRecords(_CERTIFICATE, _withLength(3, entries))


def _asRecords(kind: bytes, body: bytes) -> bytes:
    """Frame a handshake message, in as many records as its size needs."""
    message = kind + _withLength(3, body)
    pieces = (message[at : at + _RECORD_SIZE] for at in range(0, len(message), _RECORD_SIZE))
    return b"".join(_HANDSHAKE_RECORD + _withLength(2, each) for each in pieces)


def _withLength(width: int, data: bytes) -> bytes:
    return len(data).to_bytes(width, "big") + data
