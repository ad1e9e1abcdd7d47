"""
The server name that a client asks for (SNI), and which certificate answers to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from cryptography import x509
from OpenSSL import SSL
from service_identity import CertificateError as UnusableCertificate
from service_identity import VerificationError
from service_identity.cryptography import verify_certificate_hostname

from .identity import Identity
from .trust import serverName

# The most bytes that are held back while a ClientHello is incomplete. A browser's takes 2 KiB.
MOST_HELLO_BYTES = 64 << 10


def namesIn(leaf: x509.Certificate) -> list[str]:
    """A certificate's DNS names, in lower case. As in browsers, its common name does not count."""
    try:
        names = leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (
        x509.ExtensionNotFound,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
        ValueError,
    ):
        return []
    return [each.lower() for each in names.get_values_for_type(x509.DNSName)]


def indexFor(name: str | None, leaves: Sequence[x509.Certificate]) -> int:
    """Choose a certificate that has this very name, else one with a wildcard, else the first."""
    if not name or not name.isascii():
        return 0
    name = serverName(name).lower()
    for index, leaf in enumerate(leaves):
        if name in namesIn(leaf):
            return index
    for index, leaf in enumerate(leaves):
        if any("*" in each for each in namesIn(leaf)):
            with suppress(VerificationError, UnusableCertificate, ValueError):
                verify_certificate_hostname(leaf, name)
                return index
    return 0


class HelloReader:
    """
    Finds the server name in a TCP client's first bytes, before its real connection sees them.

    OpenSSL's own callback for the name comes too late: by then it has accepted the client's
    ticket, whichever certificate that was issued under. So a throwaway connection reads the
    ClientHello first, and its answers go nowhere.

    @ivar received: All that the client has sent.
    """

    def __init__(self, context: SSL.Context) -> None:
        """@param context: From L{helloContext}."""
        self.received = bytearray()
        self._connection = SSL.Connection(context)
        self._connection.set_accept_state()

    def write(self, data: bytes) -> None:
        self.received += data
        self._connection.bio_write(data)

    def readName(self) -> str:
        """
        The name, which is empty if the client gave none.

        @raise SSL.WantReadError: If the ClientHello is not complete yet.
        @raise SSL.Error: If it is malformed or too long.
        """
        try:
            self._connection.do_handshake()
        except SSL.Error as error:
            if self._connection.get_app_data() is None:
                if isinstance(error, SSL.WantReadError) and len(self.received) > MOST_HELLO_BYTES:
                    why = f"the ClientHello is longer than {MOST_HELLO_BYTES} bytes"
                    raise SSL.Error(why) from None
                raise
        name: str = self._connection.get_app_data()
        return name


def helloContext(identity: Identity) -> SSL.Context:
    """
    Make a context for L{HelloReader}s.

    @param identity: Any will do. Without one, OpenSSL fails at a ticket before it reads the name.
    """
    withoutCertificate = SSL.Context(SSL.TLS_METHOD)

    def noteName(connection: SSL.Connection) -> None:
        connection.set_app_data((connection.get_servername() or b"").decode("latin-1"))
        # The handshake now fails, before the cost of a key exchange and a signature.
        connection.set_context(withoutCertificate)

    context = SSL.Context(SSL.TLS_METHOD)
    identity.addTo(context)
    context.set_tlsext_servername_callback(noteName)
    return context
