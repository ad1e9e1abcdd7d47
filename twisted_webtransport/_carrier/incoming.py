"""
What passes between a server and its carriers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from twisted.internet.interfaces import IAddress, IReactorTime

from ..error import SessionAborted
from .congestion import CongestionControl
from .headers import RequestHead
from .interface import Fields, SessionCarrier
from .limits import Limits


class RequestStream(Protocol):
    """
    The stream that a request came on.

    @ivar onAbandoned: Called if the stream ends before there is a session.
    """

    onAbandoned: Callable[[SessionAborted], None] | None


class IncomingRequest(Protocol):
    """
    A request for a session, awaiting its answer.

    @ivar wrongResource: The status for a resource that has no WebTransport.
    """

    wrongResource: int

    @property
    def stream(self) -> RequestStream: ...

    def accept(
        self, status: int, fields: Fields, subprotocol: str | None, dialect: str | None
    ) -> SessionCarrier: ...

    def refuse(self, status: int, fields: Fields) -> None: ...


class IncomingConnection(Protocol):
    """A server's connection, as shutdown sees it."""

    @property
    def awaitsFirstRequest(self) -> bool:
        """Whether the client is still in its handshake, or has asked for nothing since."""

    def goAway(self) -> None:
        """Take no new work, and close when the rest is done."""

    def close(self) -> None:
        """Close now, once what was written has gone."""

    def abort(self, error: SessionAborted) -> None: ...


class CarrierLog(Protocol):
    def limit(self, peer: IAddress, limit: str, what: str) -> None: ...

    def refused(self, head: RequestHead, status: int | str, why: str) -> None: ...

    def connectionFailed(self, peer: IAddress, error: SessionAborted) -> None: ...


class Server(Protocol):
    """What a carrier needs of the server that accepted its connection."""

    clock: IReactorTime
    limits: Limits
    congestionControl: CongestionControl
    draining: bool
    trace: Callable[[str], object] | None

    @property
    def log(self) -> CarrierLog: ...

    def admit(self, head: RequestHead, incoming: IncomingRequest) -> None: ...
