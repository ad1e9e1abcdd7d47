"""
A server's UDP port: validating addresses, and finding each packet's connection.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IAddress, IDelayedCall
from twisted.internet.protocol import DatagramProtocol

from .._carrier.incoming import IncomingConnection, Server
from .._common.pauses import runningClock
from .._common.timers import cancelTimers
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
    TOKEN_LIFETIME,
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
    Passes each packet on a server's UDP port to its connection, and accepts new connections.

    Every client gets a Retry, so nothing is kept or counted for an address until it has shown
    that it can receive.

    @ivar connections: By connection id. A connection has several ids at once.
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
        self._retryTokens = RetryTokens()
        self._lastToken: IDelayedCall | None = None
        self._resetAllowance = TokenBucket(_RESETS_A_SECOND, 1.0)
        self._cachedResetTokens: ResetTokens | None = None
        self._router = router
        # With several workers, the start of a connection id says which one has the connection.
        self._prefix = b"" if router is None else router.prefix
        if router is not None:
            router.add(self.datagramReceived)

    def startProtocol(self) -> None:
        setOptions(self.transport)

    def stopProtocol(self) -> None:
        cancelTimers(self._lastToken)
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
        # The first byte's top bit marks a long header, which only the handshake uses.
        if datagram[:1] < b"\x80":
            connection = self._shortHeader(datagram, addr)
        else:
            connection = self._longHeader(datagram, addr)
        if connection is not None:
            connection.datagramReceived(datagram, addr)

    def _shortHeader(self, datagram: bytes, addr: Address) -> ServerConnection | None:
        """Find an established connection, or answer an unknown id with a stateless reset."""
        identifier = datagram[1 : 1 + ID_LENGTH]
        if (
            identifier not in self.connections
            and not self._passOn(identifier, datagram, addr)
            and len(datagram) > SMALLEST_RESET
            and datagram[0] & FIXED_BIT
            and self._resetAllowance.spend(self.server.clock.seconds())
        ):
            sendPackets(
                self.transport, [self._resetTokens().packet(identifier, len(datagram))], addr
            )
        return self.connections.get(identifier)

    def _passOn(self, identifier: bytes, datagram: bytes, addr: Address) -> bool:
        """
        If the id belongs to another listener on this port, hand the packet over and return
        true.
        """
        router = self._router
        return router is not None and router.passOn(
            self.datagramReceived, identifier, datagram, addr
        )

    def _resetTokens(self) -> ResetTokens:
        """The tokens for the current key, which changes when the certificate is replaced."""
        key = self.certificate._identity.key
        if self._cachedResetTokens is None or self._cachedResetTokens.key is not key:
            here = self.transport.getHost()
            self._cachedResetTokens = ResetTokens(key, f"{here.host} {here.port}")
        return self._cachedResetTokens

    def _longHeader(self, datagram: bytes, addr: Address) -> ServerConnection | None:
        """Find the connection for a handshake's packet, or start one."""
        header = parseLongHeader(datagram)
        if header is None:
            return None
        known = self.connections.get(header.destination_cid)
        # Only an id that a server issued can name a worker. A client makes up the id of its first
        # Initial packet, which has no token.
        issued = header.token or header.packet_type is not INITIAL
        if not known and issued and self._passOn(header.destination_cid, datagram, addr):
            return None
        # Never answer a small datagram, since the reply could be the larger and amplify an attack.
        # Version 0 marks a version negotiation, which gets no answer either.
        if known or len(datagram) < SMALLEST_INITIAL or not header.version:
            return known
        if header.version not in VERSIONS:
            sendPackets(self.transport, [versionNegotiation(header)], addr)
        elif header.packet_type is INITIAL:
            return self._validate(header, header.version, addr)
        return None

    def _validate(self, header: LongHeader, version: int, addr: Address) -> ServerConnection | None:
        """Accept a client that has a valid token, and send any other a Retry."""
        now = self._deadlines.seconds()
        originalID = self._retryTokens.validate(header, addr, now)
        if originalID is not None:
            return self._accept(originalID, header.destination_cid, addr)
        retryID = self._prefix + os.urandom(ID_LENGTH - len(self._prefix))
        retry = self._retryTokens.retryPacket(header, version, addr, retryID, now)
        sendPackets(self.transport, [retry], addr)
        self._watchForPauses()
        return None

    def _watchForPauses(self) -> None:
        """A token must not expire in a pause of ours, which is noticed only during a deadline."""
        if self._deadlines is not self.server.clock:
            cancelTimers(self._lastToken)
            self._lastToken = self._deadlines.callLater(TOKEN_LIFETIME, lambda: None)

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
