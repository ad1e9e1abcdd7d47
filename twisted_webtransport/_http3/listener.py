"""
A server's UDP port: validating addresses, and finding each packet's connection.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from aioquic.buffer import Buffer  # type: ignore[attr-defined]
from aioquic.quic.configuration import SMALLEST_MAX_DATAGRAM_SIZE
from aioquic.quic.packet import (
    PACKET_FIXED_BIT,
    QuicHeader,
    QuicPacketType,
    QuicProtocolVersion,
    encode_quic_retry,
    encode_quic_version_negotiation,
    pull_quic_header,
)
from aioquic.quic.retry import QuicRetryTokenHandler
from twisted.internet.interfaces import IAddress
from twisted.internet.protocol import DatagramProtocol

from .._carrier.budget import quicStreamLimit
from .._carrier.incoming import IncomingConnection, Server
from .._common.pauses import runningClock
from .._common.tokenbucket import TokenBucket
from .._tls.certificate import ServerCertificate
from ..error import SessionAborted
from . import codes
from .connection import Address, configuration
from .quic.engine import Quic
from .quic.reset import SMALLEST_RESET, ResetTokens
from .server import ServerConnection
from .sockets.port import sendPackets, setOptions
from .sockets.routing import Router

_VERSIONS: list[int] = [QuicProtocolVersion.VERSION_1, QuicProtocolVersion.VERSION_2]
_ID_LENGTH = 8
_RESETS_A_SECOND = 1000


class Listener(DatagramProtocol):
    """
    Every client gets a Retry, so nothing is kept or counted for an address
    until it has shown that it can receive.
    """

    noisy = False
    transport: Any

    def __init__(
        self,
        server: Server,
        admit: Callable[[IncomingConnection, IAddress, IAddress], bool],
        onGone: Callable[[IncomingConnection], None],
        certificate: ServerCertificate,
        router: Router | None = None,
    ) -> None:
        self.server = server
        self.certificate = certificate
        self.connections: dict[bytes, ServerConnection] = {}
        self._deadlines = runningClock(server.clock)
        self._admit = admit
        self._onGone = onGone
        self._tokens = QuicRetryTokenHandler()
        self._resets = TokenBucket(_RESETS_A_SECOND, 1.0)
        self._derived: ResetTokens | None = None
        self._router = router
        self._prefix = b"" if router is None else router.prefix
        if router is not None:
            router.add(self.datagramReceived)

    def startProtocol(self) -> None:
        setOptions(self.transport)

    def stopProtocol(self) -> None:
        for connection in dict.fromkeys(self.connections.values()):
            connection.fail(codes.NO_ERROR, SessionAborted("the server's UDP port was closed"))

    def register(self, identifier: bytes, connection: ServerConnection) -> None:
        self.connections[identifier] = connection
        connection.identifiers.add(identifier)

    def unregister(self, identifier: bytes, connection: ServerConnection) -> None:
        self.connections.pop(identifier, None)
        connection.identifiers.discard(identifier)

    def forget(self, connection: ServerConnection) -> None:
        for identifier in list(connection.identifiers):
            self.unregister(identifier, connection)
        self._onGone(connection)

    def datagramReceived(self, datagram: bytes, addr: Address) -> None:
        if datagram[:1] < b"\x80":
            connection = self._shortHeader(datagram, addr)
        else:
            connection = self._longHeader(datagram, addr)
        if connection is not None:
            connection.datagramReceived(datagram, addr)

    def _shortHeader(self, datagram: bytes, addr: Address) -> ServerConnection | None:
        identifier = datagram[1 : 1 + _ID_LENGTH]
        if (
            identifier not in self.connections
            and not self._passedOn(identifier, datagram, addr)
            and len(datagram) > SMALLEST_RESET
            and datagram[0] & PACKET_FIXED_BIT
            and self._resets.spend(self.server.clock.seconds())
        ):
            sendPackets(
                self.transport, [self._resetTokens().packet(identifier, len(datagram))], addr
            )
        return self.connections.get(identifier)

    def _passedOn(self, identifier: bytes, datagram: bytes, addr: Address) -> bool:
        """Whether that id is for another process on this port."""
        router = self._router
        return router is not None and router.passOn(
            self.datagramReceived, identifier, datagram, addr
        )

    def _resetTokens(self) -> ResetTokens:
        key = self.certificate._identity.key
        if self._derived is None or self._derived.key is not key:
            here = self.transport.getHost()
            self._derived = ResetTokens(key, f"{here.host} {here.port}")
        return self._derived

    def _longHeader(self, datagram: bytes, addr: Address) -> ServerConnection | None:
        try:
            header = pull_quic_header(Buffer(data=datagram), host_cid_length=_ID_LENGTH)
        except ValueError:
            return None
        known = self.connections.get(header.destination_cid)
        # A client makes up the id of its first packet, and is then given one by a Retry.
        issued = header.token or header.packet_type is not QuicPacketType.INITIAL
        if not known and issued and self._passedOn(header.destination_cid, datagram, addr):
            return None
        # A reply to a short packet could be larger than it.
        if known or len(datagram) < SMALLEST_MAX_DATAGRAM_SIZE or not header.version:
            return known
        if header.version not in _VERSIONS:
            reply = encode_quic_version_negotiation(
                source_cid=header.destination_cid,
                destination_cid=header.source_cid,
                supported_versions=_VERSIONS,
            )
            sendPackets(self.transport, [reply], addr)
        elif header.packet_type is QuicPacketType.INITIAL:
            return self._validate(header, header.version, addr)
        return None

    def _validate(self, header: QuicHeader, version: int, addr: Address) -> ServerConnection | None:
        now = self._deadlines.seconds()
        try:
            original = self._tokens.validate_token(
                address=addr, destination_cid=header.destination_cid, token=header.token, now=now
            )
        except ValueError:
            ours = self._prefix + os.urandom(_ID_LENGTH - len(self._prefix))
            token = self._tokens.create_token(
                address=addr,
                original_destination_connection_id=header.destination_cid,
                retry_source_connection_id=ours,
                now=now,
            )
            retry = encode_quic_retry(
                version=version,
                source_cid=ours,
                destination_cid=header.source_cid,
                original_destination_cid=header.destination_cid,
                retry_token=token,
            )
            sendPackets(self.transport, [retry], addr)
            return None
        return self._accept(original, header.destination_cid, addr)

    def _accept(self, original: bytes, retry: bytes, addr: Address) -> ServerConnection:
        certificate, limits = self.certificate, self.server.limits
        leaf, *rest = certificate._identity.chain
        settings = configuration(
            limits,
            is_client=False,
            certificate=leaf,
            certificate_chain=rest,
            private_key=certificate._identity.key,
            secrets_log_file=certificate._keyLog,
        )
        quic = Quic(settings, quicStreamLimit(limits), original, retry)
        quic.demandsCertificate = certificate._clientTrustRoot is not None
        quic.markConnectionIDs(self._prefix, self._resetTokens().token)
        connection = ServerConnection(self, quic, addr)
        for identifier in (retry, quic.host_cid):
            self.register(identifier, connection)
        connection.admitted = self._admit(connection, connection.peer, self.transport.getHost())
        return connection
