"""
Making a QUIC connection for either role, from our limits and certificates.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from aioquic.quic.configuration import QuicConfiguration

from ..._carrier.budget import quicStreamLimit
from ..._carrier.congestion import CongestionControl
from ..._carrier.limits import Limits
from ..._tls.certificate import ServerCertificate
from ..._tls.trust import Trust, isAddress, serverName
from .congestion import registeredName
from .engine import Engine
from .interface import Quic
from .mtu import BASE_SIZE
from .packets import ID_LENGTH

# The value of ssl.CERT_NONE.
_NO_VERIFICATION = 0


def _configuration(
    limits: Limits, maxData: int, congestionControl: CongestionControl, **forRole: Any
) -> QuicConfiguration:
    return QuicConfiguration(
        alpn_protocols=["h3"],
        congestion_control_algorithm=registeredName(congestionControl),
        connection_id_length=ID_LENGTH,
        idle_timeout=limits.idleTimeout,
        max_data=maxData,
        max_stream_data=limits.streamWindow,
        max_datagram_frame_size=65536,
        # Packets start at the size that every path carries, and grow as probes succeed.
        max_datagram_size=BASE_SIZE,
        migrate_to_preferred_address=False,
        reliable_stream_reset=True,
        **forRole,
    )


def clientQuic(
    limits: Limits, maxData: int, trust: Trust, host: str, congestionControl: CongestionControl
) -> Quic:
    """
    Make a client's connection. The caller must check the server's certificate, on
    C{HandshakeCompleted}: that way HTTP/2 and HTTP/3 trust the same servers.

    @param maxData: The peer's first credit, for all streams together.
    """
    identity = trust.identity
    configuration = _configuration(
        limits,
        maxData,
        congestionControl,
        server_name=None if isAddress(host) else serverName(host),
        verify_mode=_NO_VERIFICATION,
        certificate=identity.chain[0] if identity else None,
        certificate_chain=list(identity.chain[1:]) if identity else [],
        private_key=identity.key if identity else None,
        secrets_log_file=trust.keyLog,
    )
    return Engine(configuration, quicStreamLimit(limits))


def serverQuic(
    limits: Limits,
    maxData: int,
    certificate: ServerCertificate,
    *,
    congestionControl: CongestionControl,
    originalID: bytes,
    retryID: bytes,
    idPrefix: bytes,
    resetToken: Callable[[bytes], bytes],
) -> Quic:
    """
    Make a server's connection, for a client that has answered a Retry.

    @param maxData: The peer's first credit, for all streams together.
    @param originalID: The connection id to which the client sent its first packet.
    @param retryID: The connection id that our Retry gave the client.
    @param idPrefix: Begins each of our connection ids, so that packets find this process.
    @param resetToken: Gives the stateless reset token for a connection id.
    """
    leaf, *intermediates = certificate._identity.chain
    configuration = _configuration(
        limits,
        maxData,
        congestionControl,
        is_client=False,
        certificate=leaf,
        certificate_chain=intermediates,
        private_key=certificate._identity.key,
        secrets_log_file=certificate._keyLog,
    )
    engine = Engine(configuration, quicStreamLimit(limits), originalID, retryID)
    engine.demandsCertificate = certificate._clientTrustRoot is not None
    _offerResumption(engine, certificate)
    if certificate._others:
        engine.onServerName = partial(_chooseCertificate, engine, certificate)
    engine.markConnectionIDs(idPrefix, resetToken)
    return engine


def _offerResumption(engine: Engine, certificate: ServerCertificate) -> None:
    # aioquic's tickets do not hold the client's certificate, so a resumed client would have none.
    if not engine.demandsCertificate:
        engine.allowResumption(certificate._currentTickets().quic)


def _chooseCertificate(engine: Engine, certificate: ServerCertificate, name: str | None) -> None:
    """Show the certificate for C{name}, and honour only the tickets that were issued under it."""
    chosen = certificate._forName(name)
    engine.useIdentity(chosen._identity)
    _offerResumption(engine, chosen)
