"""
TLS resumption, and what keeps a ticket from outliving the trust that earned it.

A resumed handshake checks no certificate, and it earns a new ticket. A ticket's own lifetime is
therefore no limit: a peer could go from ticket to ticket for ever. So each ticket belongs to a
L{TrustPeriod}, which only a full handshake can enter and which resuming does not prolong.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from time import time
from typing import Any, Generic, TypeVar

from cryptography import x509
from OpenSSL import SSL, crypto

# The longest that a full handshake is relied on, in seconds.
LIFETIME = 3600
# The most tickets that a server keeps for QUIC, and that a client keeps.
SERVER_TICKETS = 4096
CLIENT_TICKETS = 64

_T = TypeVar("_T")


def _expiryOf(certificate: x509.Certificate) -> float:
    return certificate.not_valid_after_utc.timestamp()


class TrustPeriod:
    """Lasts for L{LIFETIME}, or until the first certificate that it relies on expires."""

    def __init__(self, ownChain: Iterable[x509.Certificate]) -> None:
        self._start = time()
        self._end = self._start + LIFETIME
        for each in ownChain:
            # A peer that accepts our certificate after its expiry is not relying on that date.
            if _expiryOf(each) > self._start:
                self.relyOn(each)

    def relyOn(self, certificate: x509.Certificate) -> None:
        self._end = min(self._end, _expiryOf(certificate))

    def lasts(self, seconds: float = 0) -> bool:
        """Whether it holds now and for C{seconds} more. Setting the clock back ends it too."""
        return self._start <= time() < self._end - seconds


class TicketStore(Generic[_T]):
    """Keeps the newest C{size} tickets, and gives each out only once."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._tickets: OrderedDict[Hashable, _T] = OrderedDict()

    def add(self, key: Hashable, ticket: _T) -> None:
        self._tickets[key] = ticket
        self._tickets.move_to_end(key)
        if len(self._tickets) > self._size:
            self._tickets.popitem(last=False)

    def take(self, key: Hashable) -> _T | None:
        return self._tickets.pop(key, None)


class ServerTickets:
    """
    The tickets that a server issues in one L{TrustPeriod}. Dropping this voids them all.

    On TCP the client holds the whole session, sealed with a key that OpenSSL makes for each
    context. On QUIC a ticket only names a session, which we keep.

    @ivar quic: aioquic's tickets, by their labels.
    """

    def __init__(self, context: SSL.Context, ownChain: Iterable[x509.Certificate]) -> None:
        """@param context: A new context, which has tickets turned on."""
        self.period = TrustPeriod(ownChain)
        self.quic: TicketStore[Any] = TicketStore(SERVER_TICKETS)
        self._authoritiesExpire = math.inf
        context.set_timeout(LIFETIME)
        self._verifyMode = context.get_verify_mode()
        self.watch(context)

    def watch(self, verifier: SSL.Context | SSL.Connection) -> None:
        """
        Have the period rely on each client's chain. A connection that moves to our context needs
        this too, as it keeps the callback of the context that it began with.
        """
        if self._verifyMode != SSL.VERIFY_NONE:
            verifier.set_verify(self._verifyMode, self._noteVerified)

    def _noteVerified(
        self, _: object, certificate: crypto.X509, error: int, depth: int, ok: int
    ) -> bool:
        """OpenSSL calls this for each certificate of a client's chain. Its verdict stands."""
        if ok:
            verified = certificate.to_cryptography()
            self.period.relyOn(verified)
            if depth > 0:
                self._authoritiesExpire = min(self._authoritiesExpire, _expiryOf(verified))
        return bool(ok)

    def mayHaveExpired(self, connection: SSL.Connection) -> bool:
        """
        Whether a client's chain may have expired, in a handshake that outlasted the period.

        A ticket holds only the client's own certificate, so any authority counts against it.
        """
        if self.period.lasts() or (leaf := connection.get_peer_certificate()) is None:
            return False
        return time() >= min(_expiryOf(leaf.to_cryptography()), self._authoritiesExpire)


class ClientTickets:
    """The latest ticket from each server, for one client and so for one policy of trust."""

    def __init__(self, ownChain: Sequence[x509.Certificate]) -> None:
        self._ownChain = ownChain
        self._store: TicketStore[tuple[SSL.Session, TrustPeriod]] = TicketStore(CLIENT_TICKETS)

    def offer(self, server: Hashable, connection: SSL.Connection, seconds: float) -> TrustPeriod:
        """
        Have C{connection} offer the server's ticket, if there is one that is still good.

        @param seconds: How long the handshake may take.
        @return: The period for this connection's own tickets.
        """
        if (kept := self._store.take(server)) is not None:
            session, period = kept
            if period.lasts(seconds):
                connection.set_session(session)
                return period
        return TrustPeriod(self._ownChain)

    def keep(self, server: Hashable, connection: SSL.Connection, period: TrustPeriod) -> None:
        """Keep the latest ticket of a connection whose handshake has succeeded."""
        # The chain is empty after a resumption, but then the period has already relied on it.
        for each in connection.get_verified_chain() or ():
            period.relyOn(each.to_cryptography())
        if (session := connection.get_session()) is not None:
            self._store.add(server, (session, period))
