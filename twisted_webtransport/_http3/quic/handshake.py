"""
Our additions to aioquic's TLS and SETTINGS, by way of its private names.

aioquic has no keying material exporter, has no public way to ask for a client's certificate
or to learn the server name that it asks for, invites early data in every ticket, announces
WebTransport only as draft 02 does, and writes its warnings to standard error.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from aioquic import tls
from aioquic.h3.connection import H3Connection
from aioquic.quic.connection import QuicConnection, QuicConnectionAdapter
from cryptography.hazmat.primitives import hashes

from ..._tls.identity import Identity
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
    Adds client certificates, server names, resumption, the exporter and the diversion of warnings.

    @ivar demandsCertificate: Whether a server asks for the client's certificate.
    @ivar onServerName: Called on a server with the name that the client asks for, or C{None},
        before a certificate is shown or a ticket is honoured.
    """

    demandsCertificate = False
    onServerName: Callable[[str | None], None] | None = None

    def useIdentity(self, identity: Identity) -> None:
        """Show this in place of the configuration's. Call it from C{onServerName}."""
        self.tls.certificate, *self.tls.certificate_chain = identity.chain
        self.tls.certificate_private_key = identity.key  # type: ignore[assignment]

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
        if self.onServerName is not None:
            self._reportServerName(self.onServerName)

    def _discard_epoch(self, epoch: tls.Epoch) -> None:
        super()._discard_epoch(epoch)
        if epoch is tls.Epoch.HANDSHAKE:
            # TLS has nothing more to write, and these would hold 48 KiB for the connection's life.
            self._crypto_buffers.clear()

    def _reportServerName(self, report: Callable[[str | None], None]) -> None:
        handleHello = self.tls._server_handle_hello

        def reportAndHandle(hello: Any, *outputs: Any) -> None:
            start = hello.tell()
            report(tls.pull_client_hello(hello).server_name)
            hello.seek(start)
            handleHello(hello, *outputs)

        self.tls._server_handle_hello = reportAndHandle  # type: ignore[method-assign,assignment]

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
