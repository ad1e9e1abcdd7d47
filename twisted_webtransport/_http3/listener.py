"""
A server's UDP port: validating addresses, and finding each packet's connection.

Reading a packet only puts it in a queue. Each turn of the reactor then does a bounded amount of
work from each of four queues, in this order:

 1. Packets for connections that have a session.
 2. Packets for the other connections, most of which are finishing their handshakes.
 3. Packets from strangers, who are sent a Retry or show the token from one.
 4. Newcomers, who have shown a valid token and wait for their handshakes.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from math import inf
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IAddress, IDelayedCall

from .._carrier.incoming import IncomingConnection, Server
from .._common.batch import batchOf
from .._common.log import log
from .._common.pauses import runningClock
from .._common.timers import cancelTimers
from .._common.tokenbucket import TokenBucket
from .._tls.certificate import ServerCertificate
from ..error import SessionAborted
from . import codes
from .backlog import Backlog
from .connection import twistedAddress
from .flow import initialMaxData
from .newcomers import Invitations, Newcomer, Newcomers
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
    refusalPacket,
    serverQuic,
    versionNegotiation,
)
from .server import ServerConnection
from .sockets.port import QueueingProtocol, sendPackets, setOptions
from .sockets.routing import Router

_RESETS_A_SECOND = 1000
# The most bytes of strangers' packets that may wait. More are dropped: a stranger's address may
# be forged, and a real client sends again.
_MOST_STRANGERS_BYTES = 8 << 20
# In one turn, strangers and newcomers each get at most this many answers and this much time.
_MOST_ANSWERS_IN_A_TURN = 128
_ANSWERING_SECONDS = 0.01
_MOST_HANDSHAKES_IN_A_TURN = 4
_BUSY = "too many clients are waiting for a handshake"
_SHUTTING_DOWN = "the server is shutting down"


class Listener(QueueingProtocol):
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
        self._withSession = Backlog(server.clock)
        self._withoutSession = Backlog(server.clock)
        self._strangers: deque[tuple[LongHeader, bytes, Address]] = deque()
        self._strangersBytes = 0
        self._invitations = Invitations()
        self._newcomers = Newcomers()
        self._lastRefused = b""
        self._nextTurn: IDelayedCall | None = None
        self._batch = batchOf(server.clock)
        self._reading = False
        self._stopped = False
        self._router = router
        # With several workers, the start of a connection id says which one has the connection.
        self._prefix = b"" if router is None else router.prefix
        if router is not None:
            router.add(self.datagramReceived)

    def startProtocol(self) -> None:
        self._stopped = False
        setOptions(self.transport)

    def doStop(self) -> None:
        """Refuse those who still wait. In C{stopProtocol} the transport has already gone."""
        while self._newcomers:
            self._refuse(self._newcomers.takeOldest(), _SHUTTING_DOWN)
        super().doStop()  # type: ignore[no-untyped-call]

    def stopProtocol(self) -> None:
        self._stopped = True
        cancelTimers(self._lastToken, self._nextTurn)
        self._nextTurn = None
        self._strangers.clear()
        self._strangersBytes = 0
        self._newcomers.reportIfEmpty()
        for connection in dict.fromkeys(self.connections.values()):
            connection.fail(codes.NO_ERROR, SessionAborted("the server's UDP port was closed"))

    @property
    def hasNewcomers(self) -> bool:
        return bool(self._newcomers)

    def whenNoNewcomers(self) -> Deferred[None]:
        """Fires once every waiting client has been accepted or refused."""
        return self._newcomers.whenEmpty()

    @property
    def expectsClients(self) -> bool:
        """Whether a client waits here, or may yet bring a token that only we can check."""
        waiting = bool(self._strangers or self._newcomers)
        recently = self._deadlines.seconds() - self.server.limits.handshakeTimeout
        return waiting or self._invitations.anySince(recently)

    def register(self, identifier: bytes, connection: ServerConnection) -> None:
        self.connections[identifier] = connection
        connection.identifiers.add(identifier)

    def unregister(self, identifier: bytes, connection: ServerConnection) -> None:
        self.connections.pop(identifier, None)
        connection.identifiers.discard(identifier)

    def forget(self, connection: ServerConnection) -> None:
        for identifier in list(connection.identifiers):
            self.unregister(identifier, connection)
        self._withSession.discard(connection)
        self._withoutSession.discard(connection)
        self._onGone(connection)

    # Sorting packets into queues. This must be cheap, so that a flood cannot fill the socket.

    def datagramReceived(self, datagram: bytes, addr: Address) -> None:
        # Other workers may still pass packets on after the port has closed.
        if self._stopped:
            return
        # The first byte's top bit marks a long header, which only the handshake uses.
        if datagram[:1] >= b"\x80":
            connection = self._longHeader(datagram, addr)
        elif (connection := self.connections.get(datagram[1 : 1 + ID_LENGTH])) is None:
            self._unknownID(datagram, addr)
        if connection is not None:
            self._backlogOf(connection).add(connection, (datagram, addr))
        if self._nextTurn is None and not self._reading:
            self._scheduleTurn()

    def _backlogOf(self, connection: ServerConnection) -> Backlog:
        """Choose where a connection's packet waits. It never overtakes those that wait already."""
        if connection.session is None:
            return self._withSession if connection in self._withSession else self._withoutSession
        return self._withoutSession if connection in self._withoutSession else self._withSession

    def hasPacketsFor(self, connection: ServerConnection) -> bool:
        """Whether packets have been read, and wait for this connection's turn."""
        return connection in self._withSession or connection in self._withoutSession

    def _unknownID(self, datagram: bytes, addr: Address) -> None:
        """Pass a packet on to the worker that knows it, or answer with a stateless reset."""
        identifier = datagram[1 : 1 + ID_LENGTH]
        if (
            not self._passOn(identifier, datagram, addr)
            and len(datagram) > SMALLEST_RESET
            and datagram[0] & FIXED_BIT
            and self._resetAllowance.spend(self.server.clock.seconds())
        ):
            sendPackets(
                self.transport, [self._resetTokens().packet(identifier, len(datagram))], addr
            )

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
        """
        The tokens for the current key, which changes when the certificate is replaced.

        Of several, the first certificate's key serves for all: a stray packet gives no name.
        """
        key = self.certificate._identity.key
        if self._cachedResetTokens is None or self._cachedResetTokens.key is not key:
            here = self.transport.getHost()
            self._cachedResetTokens = ResetTokens(key, f"{here.host} {here.port}")
        return self._cachedResetTokens

    def _longHeader(self, datagram: bytes, addr: Address) -> ServerConnection | None:
        """Find the connection for a handshake's packet, or queue the packet as a stranger's."""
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
        if self._strangersBytes < _MOST_STRANGERS_BYTES:
            self._strangers.append((header, datagram, addr))
            self._strangersBytes += len(datagram)
        return None

    # Taking turns.

    def readAndServe(self, read: Callable[[], None]) -> None:
        """Take a turn straight after reading, which spares a quiet server a timer."""
        self._reading = True
        try:
            read()
        finally:
            self._reading = False
            if self._nextTurn is None:
                self._takeTurn()

    def _scheduleTurn(self) -> None:
        if self._withSession or self._withoutSession or self._strangers or self._newcomers:
            self._nextTurn = self.server.clock.callLater(0, self._batch.runAfter, self._takeTurn)

    def _takeTurn(self) -> None:
        try:
            self._withSession.serve()
            if self._withoutSession:
                self._withoutSession.serve()
            if self._strangers:
                self._answerStrangers()
            if self._newcomers:
                self._answerNewcomers()
        except Exception:
            log.failure("a UDP packet could not be handled")
        self._nextTurn = None
        self._scheduleTurn()
        self._newcomers.reportIfEmpty()

    def _answerStrangers(self) -> None:
        clock = self.server.clock
        until = clock.seconds() + _ANSWERING_SECONDS
        for _ in range(_MOST_ANSWERS_IN_A_TURN):
            header, datagram, addr = self._strangers.popleft()
            self._strangersBytes -= len(datagram)
            self._answerStranger(header, datagram, addr)
            if not self._strangers or clock.seconds() >= until:
                break

    def _answerNewcomers(self) -> None:
        clock, newcomers = self.server.clock, self._newcomers
        until = clock.seconds() + _ANSWERING_SECONDS
        # Slow down while handshakes that have begun are waiting to finish.
        handshakesLeft = 1 if self._withoutSession else _MOST_HANDSHAKES_IN_A_TURN
        for _ in range(_MOST_ANSWERS_IN_A_TURN):
            newcomer = newcomers.takeOldest()
            if self.server.draining:
                self._refuse(newcomer, _SHUTTING_DOWN)
            elif newcomer.isStale(self._deadlines.seconds(), self.server.limits.handshakeTimeout):
                self._refuse(newcomer, _BUSY)
            else:
                self._accept(newcomer)
                handshakesLeft -= 1
            if not newcomers or not handshakesLeft or clock.seconds() >= until:
                break

    # From stranger to connection.

    def _answerStranger(self, header: LongHeader, datagram: bytes, addr: Address) -> None:
        if (connection := self.connections.get(header.destination_cid)) is not None:
            # Its handshake began while this packet waited.
            self._backlogOf(connection).add(connection, (datagram, addr))
        elif (newcomer := self._newcomers.find(header.destination_cid)) is not None:
            if addr == newcomer.address:
                newcomer.keep(datagram, self._deadlines.seconds())
        elif header.version not in VERSIONS:
            sendPackets(self.transport, [versionNegotiation(header)], addr)
        elif header.packet_type is INITIAL:
            self._validate(header, header.version, datagram, addr)

    def _validate(self, header: LongHeader, version: int, datagram: bytes, addr: Address) -> None:
        """Queue a client that has a valid token, and send any other a Retry."""
        now = self._deadlines.seconds()
        originalID = self._retryTokens.validate(header, addr, now)
        if originalID is not None:
            self._invitations.discard(addr)
            self._queue(Newcomer(header, originalID, addr, now, [datagram]))
            return
        retryID = self._prefix + os.urandom(ID_LENGTH - len(self._prefix))
        retry = self._retryTokens.retryPacket(header, version, addr, retryID, now)
        sendPackets(self.transport, [retry], addr)
        if self._router is not None:
            # Only a worker is ever replaced, and so asks whom it still expects.
            self._invitations.add(addr, now)
        self._watchForPauses()

    def _watchForPauses(self) -> None:
        """A token must not expire in a pause of ours, which is noticed only during a deadline."""
        if self._deadlines is not self.server.clock:
            cancelTimers(self._lastToken)
            self._lastToken = self._deadlines.callLater(TOKEN_LIFETIME, lambda: None)

    def _queue(self, newcomer: Newcomer) -> None:
        """Give a newcomer a place in the queue, or refuse it."""
        server, address = self.server, newcomer.address
        if newcomer.header.destination_cid == self._lastRefused:
            # A ClientHello may take several packets. Log it once, but answer each in case of loss.
            self._sendRefusal(newcomer)
        elif server.draining:
            self._refuse(newcomer, _SHUTTING_DOWN)
        elif self._newcomers.isFull:
            self._refuse(newcomer, _BUSY)
        elif self._newcomers.countFrom(address[0]) >= server.limits.maxConnectionsPerAddress:
            peer = twistedAddress(address)
            server.log.limit(peer, "maxConnectionsPerAddress", "refused a connection")
            self._sendRefusal(newcomer)
        else:
            self._newcomers.add(newcomer)

    def _refuse(self, newcomer: Newcomer, why: str) -> None:
        self.server.log.connectionFailed(twistedAddress(newcomer.address), SessionAborted(why))
        self._sendRefusal(newcomer)

    def _sendRefusal(self, newcomer: Newcomer) -> None:
        self._lastRefused = newcomer.header.destination_cid
        refusal = refusalPacket(newcomer.header, "server busy")
        sendPackets(self.transport, [refusal], newcomer.address)

    def _accept(self, newcomer: Newcomer) -> None:
        retryID = newcomer.header.destination_cid
        limits = self.server.limits
        quic = serverQuic(
            limits,
            initialMaxData(limits),
            self.certificate,
            congestionControl=self.server.congestionControl,
            originalID=newcomer.originalID,
            retryID=retryID,
            idPrefix=self._prefix,
            resetToken=self._resetTokens().token,
        )
        connection = ServerConnection(self, quic, newcomer.address)
        for identifier in (retryID, quic.host_cid):
            self.register(identifier, connection)
        connection.admitted = self._admit(connection, connection.peer, self.transport.getHost())
        connection.packetsReceived(newcomer.packets, until=inf)
