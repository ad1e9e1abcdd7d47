"""
A server's HTTP/1.1 connection, after a request on it has asked for a session.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from .._carrier.budget import Budget
from .._carrier.incoming import Server
from .._carrier.interface import Fields
from .._tls.direct import writeNow
from ..error import SessionAborted
from .frames import WebSocket
from .heads import formatAcceptance, formatRefusal
from .request import WebSocketRequest
from .subprotocols import Offer


@dataclass(eq=False)
class UpgradedConnection(Protocol):
    """
    Takes the connection over from twisted.web, which has read the request but not
    answered it. The connection then carries this one session, or closes.

    @ivar fields: The request's.
    @ivar request: Made on connection, for the server to submit or refuse.
    """

    server: Server
    offer: Offer
    fields: Fields
    transport: Any = None

    def connectionMade(self) -> None:
        server = self.server
        budget = Budget(server.limits.connectionBuffer)
        self._link = WebSocket(self.transport, server.clock, server.limits, budget, client=False)
        self.request = WebSocketRequest(server, self.offer, self._link, self._respond)

    def _respond(self, status: int, fields: Fields) -> None:
        if status == 200:
            writeNow(self.transport, formatAcceptance(self.fields, fields))
        else:
            writeNow(self.transport, formatRefusal(status, fields))

    def dataReceived(self, data: bytes) -> None:
        self._link.dataReceived(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._link.connectionLost(reason)
        self.request.breakCycles()

    def goAway(self) -> None:
        """Do nothing: the registry tells the session, whose end closes this connection."""

    def close(self) -> None:
        self._link.giveUp(SessionAborted("this end closed the connection"))
