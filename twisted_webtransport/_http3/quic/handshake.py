"""
Our additions to aioquic's TLS and SETTINGS, by way of its private names.

aioquic has no keying material exporter, has no public way to ask for a client's certificate,
invites early data in every ticket, announces WebTransport only as draft 02 does, and writes its
warnings to standard error.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from aioquic import tls
from aioquic.h3.connection import H3Connection
from aioquic.quic.connection import QuicConnection, QuicConnectionAdapter
from cryptography.hazmat.primitives import hashes

from ..._tls.resumption import TicketStore
from ..._tls.transport import EXPORTER_LABEL
from .. import codes


class WebTransportH3(H3Connection):
    """HTTP/3 whose SETTINGS offer WebTransport in the way of every draft that we speak."""

    def _get_local_settings(self) -> dict[int, int]:
        return {**super()._get_local_settings(), **dict.fromkeys(codes.SIGNALS, 1)}


def export(algorithm: hashes.HashAlgorithm, secret: bytes, context: bytes, length: int) -> bytes:
    """Derive keying material from the exporter secret (RFC 8446, section 7.5)."""

    def digest(data: bytes) -> bytes:
        hashing = hashes.Hash(algorithm)
        hashing.update(data)
        return hashing.finalize()

    size = algorithm.digest_size
    key = tls.hkdf_expand_label(algorithm, secret, EXPORTER_LABEL, digest(b""), size)
    return tls.hkdf_expand_label(algorithm, key, b"exporter", digest(context), length)


class _WarningAdapter(QuicConnectionAdapter):
    """Diverts aioquic's warnings to a function. Lesser messages still go to its logger."""

    def __init__(self, original: QuicConnectionAdapter, warn: Callable[[str], None]) -> None:
        super().__init__(original.logger, original.extra)
        self._warn = warn

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        if level < logging.WARNING:
            super().log(level, msg, *args, **kwargs)
        else:
            # Quote and shorten the message, which may hold a peer's text.
            self._warn(f"{str(msg) % args if args else str(msg)!r:.200}")


class Handshake(QuicConnection):
    """
    Adds client certificates, resumption, the exporter and the diversion of warnings.

    @ivar demandsCertificate: Whether a server asks for the client's certificate.
    """

    demandsCertificate = False

    def sendWarningsTo(self, warn: Callable[[str], None]) -> None:
        self._logger = _WarningAdapter(self._logger, warn)

    def allowResumption(self, tickets: TicketStore[tls.SessionTicket]) -> None:
        """Have a server issue tickets into this store, and honour those that are in it."""
        self._session_ticket_fetcher = tickets.take
        self._session_ticket_handler = lambda ticket: tickets.add(ticket.ticket, ticket)

    def _initialize(self, peer_cid: bytes) -> None:
        super()._initialize(peer_cid)
        self.tls._request_client_certificate = self.demandsCertificate
        # Early data can be replayed, so our tickets allow none.
        self.tls._max_early_data = None

    def _update_traffic_key(
        self,
        direction: tls.Direction,
        epoch: tls.Epoch,
        cipher_suite: tls.CipherSuite,
        secret: bytes,
    ) -> None:
        super()._update_traffic_key(direction, epoch, cipher_suite, secret)
        # The exporter secret comes from the same transcript as the server's 1-RTT key, so it must
        # be derived now, before the transcript grows.
        serversKey = (direction is tls.Direction.DECRYPT) == self._is_client
        if epoch is tls.Epoch.ONE_RTT and serversKey and (keys := self.tls.key_schedule):
            self._exporter = keys.algorithm, keys.derive_secret(b"exp master")

    def exportKeyingMaterial(self, context: bytes, length: int) -> bytes:
        return export(*self._exporter, context, length)
