"""
Which certificates to believe: trust roots, and a client's policy for judging servers.
"""

from __future__ import annotations

import os
import re
from base64 import urlsafe_b64decode
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, TextIO, TypeAlias

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.x509.oid import ExtendedKeyUsageOID
from OpenSSL import SSL, crypto
from service_identity import CertificateError as UnusableCertificate
from service_identity import VerificationError
from service_identity.cryptography import (
    verify_certificate_hostname,
    verify_certificate_ip_address,
)
from twisted.internet.abstract import isIPAddress, isIPv6Address
from twisted.internet.ssl import (
    Certificate,
    CertificateOptions,
    PrivateCertificate,
    platformTrust,
)
from twisted.python.filepath import FilePath

from .._common.arguments import expect
from .._common.redaction import redacted
from ..error import CertificateError
from .authorities import Authorities, AuthorityFile
from .files import Passphrase, Path, isCurrent
from .identity import Identity
from .resumption import ClientTickets
from .verifier import ChainVerifier, describeDistrust

# Authorities, a Certificate, or the result of platformTrust or trustRootFromCertificates,
# whose interface Twisted does not publish.
TrustRoot: TypeAlias = Any
KeyLog: TypeAlias = TextIO
# A PrivateCertificate has no room for intermediates, so they follow it in a list.
ClientCertificate: TypeAlias = "PrivateCertificate | Sequence[Certificate]"

# A SHA-256 in hex or base64, with any words that openssl x509, openssl dgst, sha256sum or our
# --check prints around it.
_HASH = re.compile(
    r"(?:sha(?:2-|-)?256(?: fingerprint|\(.*\))?\s*[=: ]\s*)?"
    r"(?:(?P<hex>(?:[0-9a-f][: ]*){63}[0-9a-f]:*)(?: [ *].+)?|(?P<base64>[\w+/-]{43})=?)",
    re.IGNORECASE | re.ASCII,
)


def loadTrustRoot(path: Path, *, passphrase: Passphrase = None) -> TrustRoot:
    """
    Trust the certificates in a file, and no others. A server that is given the result as its
    C{clientTrustRoot} takes up changes to the file.

    @param passphrase: For a PKCS#12 file.
    @raise CertificateError: Naming the file and what is wrong with it.
    """
    return AuthorityFile(path, passphrase)


def rootFor(root: TrustRoot | None, purpose: x509.ObjectIdentifier) -> TrustRoot | None:
    """The trust root to give Twisted for verifying servers, or for verifying clients."""
    return root.rootFor(purpose) if isinstance(root, Authorities) else root


def checkTrustRoot(name: str, root: object) -> None:
    """Refuse a file's name or a list, the usual mistakes for the argument C{name}."""
    files = (str, bytes, os.PathLike, FilePath, list, tuple)
    expect(not isinstance(root, files), name, "such as loadTrustRoot(path) returns", root)


def checkKeyLog(keyLog: object) -> None:
    expect(
        keyLog is None or hasattr(keyLog, "write"), "keyLog", "an open text file", redacted(keyLog)
    )


def addKeyLog(context: SSL.Context, keyLog: KeyLog | None) -> None:
    if keyLog is not None:
        context.set_keylog_callback(lambda _, line: print(line.decode(), file=keyLog, flush=True))


def serverName(host: str) -> str:
    """The host as TLS names it: without the final dot that DNS allows (RFC 6066, section 3)."""
    return host.removesuffix(".")


def isAddress(host: str) -> bool:
    return bool(isIPAddress(host) or isIPv6Address(host))


def _parseHash(value: bytes | str) -> bytes:
    if isinstance(value, bytes) and len(value) == 32:
        return value
    text = value.decode("latin-1") if isinstance(value, bytes) else value
    if isinstance(text, str) and (found := _HASH.fullmatch(text.strip().strip(":"))):
        if found["hex"]:
            return bytes.fromhex(re.sub("[: ]", "", found["hex"]))
        return urlsafe_b64decode(found["base64"] + "=")
    raise ValueError(
        "a certificate hash is SHA-256, as 32 bytes, 64 hex digits or base64, "
        f"not {redacted(value)!r}"
    )


def _clientIdentity(given: ClientCertificate) -> Identity:
    chain: list[Any] = list(given) if isinstance(given, (list, tuple)) else [given]
    own = chain[0] if chain else None
    usable = isinstance(own, PrivateCertificate) and all(isinstance(x, Certificate) for x in chain)
    wanted = "a PrivateCertificate, or a list of one and its intermediates"
    wanted += ", such as loadClientCertificate(path) returns"
    expect(usable, "clientCertificate", wanted, given)
    identity = Identity(
        chain[0].privateKey.original.to_cryptography_key(),
        [each.original.to_cryptography() for each in chain],
    )
    if fault := identity.whyNotForTLS():
        raise CertificateError(fault)
    return identity


class Trust:
    """
    One client's policy for judging servers, which is the same for TLS and for QUIC.

    A server is accepted in exactly one way: by a chain to a trust root together with its host
    name, by the hash of a current certificate, or without any check.

    @ivar identity: The client's own certificate and key, if it has any.
    @ivar tickets: For resuming TLS on TCP with servers that this policy has accepted.
    """

    def __init__(
        self,
        trustRoot: TrustRoot | None,
        certificateHashes: Iterable[bytes | str],
        verify: bool,
        clientCertificate: ClientCertificate | None,
        keyLog: KeyLog | None,
    ) -> None:
        if isinstance(certificateHashes, (str, bytes)):
            raise TypeError("certificateHashes is a list of hashes, not one hash")
        checkTrustRoot("trustRoot", trustRoot)
        checkKeyLog(keyLog)
        expect(verify in (True, False), "verify", "True or False", verify)
        self._hashes = {_parseHash(each) for each in certificateHashes}
        policies = [trustRoot is not None, bool(self._hashes), not verify]
        if policies.count(True) > 1:
            raise ValueError("give only one of trustRoot, certificateHashes and verify=False")
        self._verifiesChain = verify and not self._hashes
        self._givenRoot = trustRoot
        self._trustRoot = rootFor(trustRoot, ExtendedKeyUsageOID.SERVER_AUTH)
        self.identity = None if clientCertificate is None else _clientIdentity(clientCertificate)
        self.keyLog = keyLog
        self.tickets = ClientTickets(self.identity.chain if self.identity else ())

    def _followAuthorities(self) -> None:
        """If the authorities have been renewed, drop all that relied on the old ones."""
        root = rootFor(self._givenRoot, ExtendedKeyUsageOID.SERVER_AUTH)
        if root is not self._trustRoot:
            self._trustRoot = root
            self.tickets = ClientTickets(self.identity.chain if self.identity else ())
            for cached in ("_context", "_verifier"):
                vars(self).pop(cached, None)

    def _newContext(self) -> SSL.Context:
        """
        Make a context that verifies servers.

        Every setting that bears on trust belongs here, because QUIC's C{_verifier} uses this
        too.
        """
        context: SSL.Context = CertificateOptions(
            trustRoot=(self._trustRoot or platformTrust()) if self._verifiesChain else None,
        ).getContext()
        return context

    @cached_property
    def _verifier(self) -> ChainVerifier:
        return ChainVerifier(self._newContext())

    @cached_property
    def _context(self) -> SSL.Context:
        context = self._newContext()
        if self.identity is not None:
            self.identity.addTo(context)
        context.set_alpn_protos([b"h2", b"http/1.1"])
        context.set_options(SSL.OP_NO_RENEGOTIATION)
        addKeyLog(context, self.keyLog)
        return context

    def connection(self, host: str, objections: list[str]) -> SSL.Connection:
        """
        Make a TLS connection whose handshake fails unless the policy accepts C{host}.

        @param objections: The reasons for a refusal are added here, as OpenSSL's error lacks
            them.
        """

        # OpenSSL calls this for each certificate and each fault. Depth 0 is the server's own.
        def check(_: object, certificate: crypto.X509, error: int, depth: int, ok: int) -> bool:
            if self._verifiesChain and not ok:
                objections.append(describeDistrust(error))
            elif depth == 0 and (fault := self._checkLeaf(host, certificate.to_cryptography())):
                objections.append(fault)
            return not objections

        self._followAuthorities()
        connection = SSL.Connection(self._context, None)
        connection.set_verify(SSL.VERIFY_PEER, check)
        # SNI may carry a name, but not an IP address.
        if not isAddress(host):
            connection.set_tlsext_host_name(serverName(host).encode())
        return connection

    def checkChain(self, host: str, chain: Sequence[x509.Certificate]) -> str | None:
        """Say what is wrong with a QUIC server's chain, which OpenSSL has not seen, if anything."""
        if not chain:
            return "there is none"
        self._followAuthorities()
        fault = self._verifier.checkServer(chain) if self._verifiesChain else None
        return fault or self._checkLeaf(host, chain[0])

    def _checkLeaf(self, host: str, leaf: x509.Certificate) -> str | None:
        if self._hashes:
            digest = leaf.fingerprint(hashes.SHA256())
            if digest not in self._hashes:
                return f"its SHA-256 is {digest.hex()}, which is not the one given"
            if not isCurrent(leaf):
                return "it has expired, or is not valid yet"
        elif self._verifiesChain:
            verify = (
                verify_certificate_ip_address if isAddress(host) else verify_certificate_hostname
            )
            try:
                verify(leaf, serverName(host))
            except (VerificationError, UnusableCertificate, ValueError):
                return f"it is not valid for {host}"
        return None
