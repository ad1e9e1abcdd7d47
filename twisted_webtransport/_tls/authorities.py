"""
The certificate authorities in a file, which can be renewed while they are in use.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, TypeAlias

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID
from twisted.internet.ssl import Certificate, trustRootFromCertificates

from .._common.log import log
from ..error import CertificateError
from .der import PURPOSES
from .files import CertificateFile, Passphrase, Path, isCurrent, nameOf, stampOf, warnOfDates

# The authorities that may vouch for servers, and those that may vouch for clients.
ByPurpose: TypeAlias = dict[x509.ObjectIdentifier, list[x509.Certificate]]


class Authorities:
    """
    A trust root whose certificates can be replaced.

    Whoever verifies with it asks for C{rootFor} at each new connection. A different object means
    that its contexts and tickets are out of date.
    """

    def __init__(self, certificates: ByPurpose) -> None:
        self.replace(certificates)

    def replace(self, certificates: ByPurpose) -> None:
        self._roots = {purpose: _asTrustRoot(each) for purpose, each in certificates.items()}
        self.certificates = certificates

    def rootFor(self, purpose: x509.ObjectIdentifier) -> Any:
        """The trust root to give Twisted for verifying servers, or for verifying clients."""
        return self._roots[purpose]

    def __conform__(self, interface: Any) -> Any:
        """Let Twisted's own functions take this too, unless the purpose makes a difference."""
        forServers, forClients = self.certificates.values()
        root = self.rootFor(ExtendedKeyUsageOID.SERVER_AUTH)
        return root if forServers == forClients and interface.providedBy(root) else None


class AuthorityFile(Authorities):
    """
    The authorities that a file held when it was last usable.

    @ivar observers: Functions to call after each renewal.
    """

    def __init__(self, path: Path, passphrase: Passphrase) -> None:
        # Absolute, because twistd changes directory.
        self._path = os.path.abspath(nameOf(path))
        self._passphrase = passphrase
        self._stamp = stampOf(self._path)
        # Kept so that a file that stays broken is logged only once.
        self._lastError = ""
        self.observers: list[Callable[[], None]] = []
        certificates = _read(path, passphrase)
        # Warn only if none is current. A bundle often has a few expired ones, which do no harm.
        if not any(map(isCurrent, _distinct(certificates))):
            warnOfDates(path, _distinct(certificates))
        super().__init__(certificates)

    def renew(self) -> None:
        """Take up the file if it has changed. If it is unusable, log that and change nothing."""
        try:
            changed = self._reload()
        # Catch everything, as the passphrase may come from the application's own function.
        except Exception as error:
            why = str(error) if isinstance(error, CertificateError) else repr(error)
            if why != self._lastError:
                self._lastError = why
                log.error("keeping the old authorities: {why}", kind="bad-authorities", why=why)
            return
        self._lastError = ""
        if changed:
            for observer in self.observers:
                observer()
            log.info("renewed the authorities from {file}", kind="authorities", file=self._path)

    def _reload(self) -> bool:
        stamp = stampOf(self._path)
        if stamp == self._stamp:
            return False
        certificates = _read(self._path, self._passphrase)
        changed = certificates != self.certificates
        if changed:
            if not any(map(isCurrent, _distinct(certificates))):
                raise CertificateError(
                    f"each certificate in {self._path} has expired, or is not valid yet"
                )
            self.replace(certificates)
        # A failure is not remembered: its cause may pass while the file stays the same.
        self._stamp = stamp
        return changed


def _read(path: Path, passphrase: Passphrase) -> ByPurpose:
    file = CertificateFile(path, passphrase)
    certificates = {purpose: file.certificates(purpose) for purpose in PURPOSES}
    if not any(certificates.values()):
        raise CertificateError(f"{file.name} marks each certificate as not trusted for TLS")
    return certificates


def _distinct(certificates: ByPurpose) -> list[x509.Certificate]:
    return list(dict.fromkeys(each for some in certificates.values() for each in some))


def _asTrustRoot(certificates: list[x509.Certificate]) -> Any:
    return trustRootFromCertificates(
        [Certificate.loadPEM(each.public_bytes(Encoding.PEM)) for each in certificates]
    )
