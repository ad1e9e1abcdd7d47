"""
A server's certificate: from files, or made for development.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone
from functools import cached_property, partial
from ipaddress import ip_address
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID
from OpenSSL import SSL
from twisted.internet.interfaces import IOpenSSLServerConnectionCreator, IProtocolNegotiationFactory
from twisted.internet.ssl import Certificate, CertificateOptions, PrivateCertificate
from zope.interface import implementer

from ..error import CertificateError
from .accepting import AcceptedConnection, ChoosingConnection, chooseProtocol
from .authorities import AuthorityFile
from .files import CertificateFile, Passphrase, Path, isCurrent, nameOf, stampOf, warnOfDates
from .identity import Identity
from .names import HelloReader, helloContext, indexFor, namesIn
from .resumption import ServerTickets
from .trust import KeyLog, TrustRoot, addKeyLog, checkKeyLog, checkTrustRoot, rootFor
from .verifier import ChainVerifier

# Browsers take a certificate by its hash only if it lasts under 14 days.
_LIFETIME = timedelta(days=13)
# A development certificate is replaced when it has less than this left.
_RENEWAL_MARGIN = timedelta(days=3)


def readIdentity(
    certificateFile: Path, privateKeyFile: Path | None, passphrase: Passphrase = None
) -> Identity:
    """Read a key and its ordered chain. Without C{privateKeyFile}, one file holds both."""
    file = CertificateFile(certificateFile, passphrase)
    keyFile = file if privateKeyFile is None else CertificateFile(privateKeyFile, passphrase)
    distinct = list(dict.fromkeys(file.certificates()))
    key = keyFile.privateKey()
    try:
        chain = _chainFor(key, distinct)
    # A certificate's fields are parsed only as they are used.
    except (ValueError, TypeError, KeyError, UnsupportedAlgorithm):
        raise CertificateError(f"a certificate in {file.name} is damaged") from None
    if not chain:
        raise CertificateError(
            f"the key in {keyFile.name} does not match the certificate in {file.name}"
        )
    return Identity(key, chain)


def loadClientCertificate(
    certificate: Path, privateKey: Path | None = None, *, passphrase: Passphrase = None
) -> list[Certificate]:
    """
    A value for C{clientCertificate}, from files such as L{ServerCertificate.fromFiles} takes.

    @raise CertificateError: Naming the file and what is wrong with it.
    """
    identity = readIdentity(certificate, privateKey, passphrase)
    warnOfDates(certificate, identity.chain)
    key = identity.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    leaf, *rest = (each.public_bytes(Encoding.PEM) for each in identity.chain)
    return [PrivateCertificate.loadPEM(leaf + key), *map(Certificate.loadPEM, rest)]


def _chainFor(key: PrivateKeyTypes, rest: list[x509.Certificate]) -> list[x509.Certificate]:
    """
    Order certificates for TLS: the key's own, then each issuer in turn, then any others.

    Of several for the key, only the last to expire is kept. With none, the result is empty.
    """
    leaves = [each for each in rest if each.public_key() == key.public_key()]
    if not leaves:
        return []
    chain = [max(leaves, key=lambda each: each.not_valid_after_utc)]
    rest = [each for each in rest if each not in leaves]
    while issuer := next((each for each in rest if each.subject == chain[-1].issuer), None):
        rest.remove(issuer)
        chain.append(issuer)
    return chain + rest


class _IdentityFiles:
    """Loads an identity, parsing the files again only if they change: RSA keys load slowly."""

    def __init__(self, certificate: Path, privateKey: Path | None, passphrase: Passphrase) -> None:
        self._passphrase = passphrase
        # Absolute, because twistd changes directory.
        self._certificate = os.path.abspath(nameOf(certificate))
        self._privateKey = None if privateKey is None else os.path.abspath(nameOf(privateKey))
        self._stamps: list[object] = []
        self._identity: Identity | None = None

    def load(self) -> Identity:
        stamps = [stampOf(each) for each in (self._certificate, self._privateKey) if each]
        if self._identity is None or stamps != self._stamps:
            # A failure is not remembered: its cause may pass while the files stay the same.
            self._identity = readIdentity(self._certificate, self._privateKey, self._passphrase)
            self._stamps = stamps
        return self._identity


def _developmentIdentity(now: datetime) -> Identity:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    addresses = [x509.IPAddress(ip_address(each)) for each in ("127.0.0.1", "::1")]
    # Backdated, for a client whose clock is a little behind.
    start = now - timedelta(hours=1)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + _LIFETIME)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost"), *addresses]), False)
        .sign(key, hashes.SHA256())
    )
    return Identity(key, [certificate])


def _needsRenewal(leaf: x509.Certificate, now: datetime) -> bool:
    """Whether C{leaf} expires soon or, after the wall clock stepped back, is not valid yet."""
    return not leaf.not_valid_before_utc <= now <= leaf.not_valid_after_utc - _RENEWAL_MARGIN


@implementer(IOpenSSLServerConnectionCreator)
class ServerCertificate:
    """
    A certificate and key that can be replaced while the server runs. Make one
    with C{fromFiles} or C{development}, and give it others with C{addFiles}.

    Both take C{clientTrustRoot}, which makes clients show a certificate that it
    vouches for, and C{keyLog}, an open file to which TLS secrets are appended.
    """

    def __init__(
        self,
        _load: Callable[[], Identity],
        _clientTrustRoot: TrustRoot | None,
        _keyLog: KeyLog | None,
        _isDevelopment: bool = False,
    ) -> None:
        checkTrustRoot("clientTrustRoot", _clientTrustRoot)
        checkKeyLog(_keyLog)
        self._load = _load
        self._clientTrustRoot = _clientTrustRoot
        # What Twisted verifies clients with now. It changes when the authorities are renewed.
        self._currentRoot = rootFor(_clientTrustRoot, ExtendedKeyUsageOID.CLIENT_AUTH)
        self._keyLog = _keyLog
        self._isDevelopment = _isDevelopment
        self._servesQUIC = False
        # Those for other names. Each has its own context, tickets and renewals.
        self._others: list[ServerCertificate] = []
        self._use(_load())

    @classmethod
    def fromFiles(
        cls,
        certificate: Path,
        privateKey: Path | None = None,
        *,
        passphrase: Passphrase = None,
        clientTrustRoot: TrustRoot | None = None,
        keyLog: KeyLog | None = None,
    ) -> ServerCertificate:
        """
        @param privateKey: Needed unless C{certificate} holds the key too.
        @param passphrase: For an encrypted file. A function is called again for each renewal.
        @raise CertificateError: Naming the file and what is wrong with it.
        """
        made = cls(
            _IdentityFiles(certificate, privateKey, passphrase).load, clientTrustRoot, keyLog
        )
        warnOfDates(certificate, made._identity.chain)
        return made

    @classmethod
    def development(
        cls,
        *,
        clientTrustRoot: TrustRoot | None = None,
        keyLog: KeyLog | None = None,
        now: Callable[[], float] = time.time,
    ) -> ServerCertificate:
        """A self-signed certificate for localhost, kept in memory alone."""
        current: Identity | None = None

        def load() -> Identity:
            nonlocal current
            today = datetime.fromtimestamp(now(), timezone.utc)
            if current is None or _needsRenewal(current.chain[0], today):
                current = _developmentIdentity(today)
            return current

        return cls(load, clientTrustRoot, keyLog, _isDevelopment=True)

    def addFiles(
        self, certificate: Path, privateKey: Path | None = None, *, passphrase: Passphrase = None
    ) -> None:
        """
        Serve another certificate, to the clients that ask for one of its names. It shares
        this one's C{clientTrustRoot} and C{keyLog}. The arguments are as for C{fromFiles}.

        @raise CertificateError: If it is unusable, or no client could be given it.
        """
        files = _IdentityFiles(certificate, privateKey, passphrase)
        chain = files.load().chain
        taken = {name for each in self._all for name in namesIn(each._leaf)}
        if taken.issuperset(namesIn(chain[0])):
            raise CertificateError(
                f"the certificate in {nameOf(certificate)} would never be chosen: "
                "it has no DNS name that the earlier certificates lack"
            )
        try:
            self._add(files.load)
        except CertificateError as error:
            raise CertificateError(f"{nameOf(certificate)}: {error}") from None
        warnOfDates(certificate, chain)

    def _add(self, load: Callable[[], Identity]) -> None:
        other = ServerCertificate(load, self._clientTrustRoot, self._keyLog)
        if self._servesQUIC:
            other._requireQUIC()
        self._others.append(other)

    @property
    def _all(self) -> list[ServerCertificate]:
        return [self, *self._others]

    @property
    def _leaf(self) -> x509.Certificate:
        return self._identity.chain[0]

    @property
    def _names(self) -> str:
        return ", ".join(namesIn(self._leaf)) or "no name"

    def _forName(self, name: str | None) -> ServerCertificate:
        return self._all[indexFor(name, [each._leaf for each in self._all])]

    def _label(self, one: ServerCertificate) -> str:
        """Words to end a message with, which say which one it is about if there are several."""
        return f" (for {one._names})" if self._others else ""

    @property
    def hash(self) -> bytes:
        """The first one's SHA-256, for C{certificateHashes} and C{serverCertificateHashes}."""
        return self._leaf.fingerprint(hashes.SHA256())

    def reload(self) -> bool:
        """
        Read the files again, or renew a development certificate that is due.
        Connections that exist are not affected.

        The file of C{clientTrustRoot} is read again too. A fault in that one is logged.

        @return: Whether any certificate changed.
        @raise CertificateError: If a new one is unusable. Its old one stays, and the others
            are still renewed.
        """
        if not self._others:
            return self._reloadOwn()
        changed, faults = False, []
        for each in self._all:
            try:
                changed |= each._reloadOwn()
            # Catch everything, as the passphrase may come from the application's own function.
            except Exception as error:
                why = str(error) if isinstance(error, CertificateError) else repr(error)
                faults.append(why + self._label(each))
        if faults:
            raise CertificateError("; ".join(faults))
        return changed

    def _reloadOwn(self) -> bool:
        if isinstance(self._clientTrustRoot, AuthorityFile):
            self._clientTrustRoot.renew()
        identity = self._load()
        if list(identity.chain) == list(self._identity.chain):
            return False
        if not isCurrent(identity.chain[0]) and not self._isDevelopment:
            raise CertificateError("the new certificate has expired, or is not valid yet")
        self._use(identity)
        return True

    def _requireQUIC(self) -> None:
        """Refuse each certificate, and any renewal of it, unless it suits HTTP/3 too."""
        for each in self._all:
            if fault := each._identity.whyNotForQUIC():
                raise CertificateError(fault + self._label(each))
        for each in self._all:
            each._servesQUIC = True

    def _use(self, identity: Identity) -> None:
        """Serve new connections with C{identity}, or raise and change nothing."""
        fault = identity.whyNotForTLS()
        if not fault and self._servesQUIC:
            fault = identity.whyNotForQUIC()
        if fault:
            raise CertificateError(fault)
        self._replaceContext(identity)

    def _replaceContext(self, identity: Identity) -> None:
        """Make the context for new connections, which honours no earlier ticket."""
        context = self._newContext(identity)
        context.set_options(SSL.OP_NO_RENEGOTIATION)
        context.set_alpn_select_callback(chooseProtocol)
        # A connection opens tickets with the key of the context that it began with, even after
        # moving to another. Only this id keeps it from honouring another context's tickets.
        context.set_session_id(os.urandom(32))
        addKeyLog(context, self._keyLog)
        self._tickets = ServerTickets(context, identity.chain)
        self._identity, self._context = identity, context

    def _followAuthorities(self) -> None:
        """If the authorities have been renewed, drop all that relied on the old ones."""
        root = rootFor(self._clientTrustRoot, ExtendedKeyUsageOID.CLIENT_AUTH)
        if root is not self._currentRoot:
            self._currentRoot = root
            self._replaceContext(self._identity)
            vars(self).pop("_verifier", None)

    def _currentTickets(self) -> ServerTickets:
        self._followAuthorities()
        if not self._tickets.period.lasts():
            self._replaceContext(self._identity)
        return self._tickets

    def _newContext(self, identity: Identity) -> SSL.Context:
        """
        Make a context that verifies clients.

        Every setting that bears on trust belongs here, because QUIC's C{_verifier} uses this
        too.
        """
        options = CertificateOptions(trustRoot=self._currentRoot, enableSessionTickets=True)
        context: SSL.Context = options.getContext()
        identity.addTo(context)
        return context

    @cached_property
    def _verifier(self) -> ChainVerifier:
        # The verifier's handshake needs a certificate, which no peer sees. A throwaway P-256 key
        # signs faster than the real key would if that is RSA.
        return ChainVerifier(self._newContext(_developmentIdentity(datetime.now(timezone.utc))))

    def _checkClient(self, chain: Sequence[x509.Certificate]) -> str | None:
        """Say what is wrong with a client's chain, if anything. QUIC has no other check."""
        if self._clientTrustRoot is None:
            return None
        self._followAuthorities()
        fault = self._verifier.checkClient(chain)
        return fault and f"bad client certificate: {fault}"

    def _checkAgain(self, tickets: ServerTickets, root: TrustRoot, tls: SSL.Connection) -> None:
        """
        Refuse a TCP client whose trust ended between its connecting and the end of its handshake.

        @param tickets: Those in use when it connected, like C{root}.
        """
        if tickets.mayHaveExpired(tls):
            raise SSL.Error("the client's certificate expired during the handshake")
        self._followAuthorities()
        if root is not self._currentRoot:
            # On a server, OpenSSL leaves the client's own certificate out of the chain.
            shown = [tls.get_peer_certificate(), *(tls.get_peer_cert_chain() or ())]
            if fault := self._checkClient([x.to_cryptography() for x in shown if x is not None]):
                raise SSL.Error(fault)

    @cached_property
    def _helloContext(self) -> SSL.Context:
        return helloContext(_developmentIdentity(datetime.now(timezone.utc)))

    def _choose(self, connection: AcceptedConnection, name: str) -> None:
        """Move a connection, which has read nothing yet, to the certificate for C{name}."""
        chosen = self._forName(name)
        tickets = chosen._currentTickets()
        connection.set_context(chosen._context)
        tickets.watch(connection)
        connection.checkAgain = partial(chosen._checkAgain, tickets, chosen._currentRoot)

    def serverConnectionForTLS(self, tlsProtocol: Any) -> SSL.Connection:
        # This comes first, as it may replace the context.
        tickets = self._currentTickets()
        connection: AcceptedConnection
        if self._others:
            hello = HelloReader(self._helloContext)
            connection = ChoosingConnection(self._context, hello, self._choose)
        else:
            connection = AcceptedConnection(self._context, None)
            connection.checkAgain = partial(self._checkAgain, tickets, self._currentRoot)
        factory = getattr(getattr(tlsProtocol, "factory", None), "wrappedFactory", None)
        if IProtocolNegotiationFactory.providedBy(factory):
            connection.protocols = IProtocolNegotiationFactory(factory).acceptableProtocols()
        return connection
