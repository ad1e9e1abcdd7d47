"""
A server's UDP port: validating addresses, and finding each packet's connection.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IAddress
from twisted.internet.protocol import DatagramProtocol

from .._carrier.incoming import IncomingConnection, Server
from .._common.pauses import runningClock
from .._common.tokenbucket import TokenBucket
from .._tls.certificate import ServerCertificate
from ..error import SessionAborted
from . import codes
from .flow import initialMaxData
from .quic import (
    FIXED_BIT,
    ID_LENGTH,
    INITIAL,
    SMALLEST_INITIAL,
    SMALLEST_RESET,
    VERSIONS,
    Address,
    LongHeader,
    ResetTokens,
    RetryTokens,
    parseLongHeader,
    serverQuic,
    versionNegotiation,
)
from .server import ServerConnection
from .sockets.port import sendPackets, setOptions
from .sockets.routing import Router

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
        self._tokens = RetryTokens()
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
        identifier = datagram[1 : 1 + ID_LENGTH]
        if (
            identifier not in self.connections
            and not self._passedOn(identifier, datagram, addr)
            and len(datagram) > SMALLEST_RESET
            and datagram[0] & FIXED_BIT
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
        header = parseLongHeader(datagram)
        if header is None:
            return None
        known = self.connections.get(header.destination_cid)
        # A client makes up the id of its first packet, and is then given one by a Retry.
        issued = header.token or header.packet_type is not INITIAL
        if not known and issued and self._passedOn(header.destination_cid, datagram, addr):
            return None
        # A reply to a short packet could be larger than it.
        if known or len(datagram) < SMALLEST_INITIAL or not header.version:
            return known
        if header.version not in VERSIONS:
            sendPackets(self.transport, [versionNegotiation(header)], addr)
        elif header.packet_type is INITIAL:
            return self._validate(header, header.version, addr)
        return None

    def _validate(self, header: LongHeader, version: int, addr: Address) -> ServerConnection | None:
        now = self._deadlines.seconds()
        originalID = self._tokens.validate(header, addr, now)
        if originalID is not None:
            return self._accept(originalID, header.destination_cid, addr)
        retryID = self._prefix + os.urandom(ID_LENGTH - len(self._prefix))
        retry = self._tokens.retryPacket(header, version, addr, retryID, now)
        sendPackets(self.transport, [retry], addr)
        return None

    def _accept(self, originalID: bytes, retryID: bytes, addr: Address) -> ServerConnection:
        limits = self.server.limits
        quic = serverQuic(
            limits,
            initialMaxData(limits),
            self.certificate,
            originalID=originalID,
            retryID=retryID,
            idPrefix=self._prefix,
            resetToken=self._resetTokens().token,
        )
        connection = ServerConnection(self, quic, addr)
        for identifier in (retryID, quic.host_cid):
            self.register(identifier, connection)
        connection.admitted = self._admit(connection, connection.peer, self.transport.getHost())
        return connection
