"""
A client's HTTP/1.1 connection, which becomes one session's WebSocket.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import h11
from twisted.internet.defer import Deferred
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from .._carrier import fields as wt
from .._carrier.budget import Budget
from .._carrier.headers import RequestHead, toHeaders
from .._carrier.interface import Fields
from .._carrier.outgoing import Answer
from .._common.cycles import doNothing
from .._common.deferreds import settle
from .._tls.dial import Dialer
from .._tls.transport import describeFailure, requestHeadFor
from ..error import ConnectFailed, SessionRefused
from . import handshake
from .carrier import WebSocketCarrier
from .frames import WebSocket
from .subprotocols import FIELD, OURS, makeOffer


class ClientConnection(Protocol):
    """
    Sends one upgrade request, and then passes all bytes to the WebSocket that it opens.

    A failed request is reported only once the connection has gone, so that the caller is left
    with nothing to clean up.
    """

    transport: Any
    problem: ConnectFailed | None = None

    def __init__(self, dialer: Dialer, onReady: Callable[[], None]) -> None:
        self._dialer = dialer
        self._onReady = onReady
        self._http = h11.Connection(h11.CLIENT, dialer.limits.maxHeaderSize)
        self._key = handshake.newKey()
        # Set when the connection's one request is made.
        self._head: RequestHead | None = None
        # Set when the server accepts.
        self._link: WebSocket | None = None
        self._failure: Exception | None = None
        self._result: Deferred[Answer] = Deferred(lambda _: self._fail(None))
        self.closed = False

    def connectionMade(self) -> None:
        onReady, self._onReady = self._onReady, doNothing
        onReady()

    @property
    def hasRoom(self) -> bool:
        return self._head is None and not self.closed

    def closeIfUnused(self) -> None:
        if self._head is None:
            self._fail(None)

    def request(self, fields: Fields) -> Deferred[Answer]:
        transport = self.transport
        self._head = requestHeadFor(transport, fields, "HTTP/1.1")
        headers = [
            *handshake.requestFields(wt.joined(fields, b":authority") or b"", self._key),
            handshake.VERSION_FIELD,
            (FIELD, b", ".join(makeOffer(wt.parseOffered(fields)))),
            *(each for each in fields if each[0][:1] != b":" and each[0] != wt.OFFERED),
        ]
        try:
            target = wt.joined(fields, b":path") or b"/"
            transport.write(
                self._http.send(h11.Request(method="GET", target=target, headers=headers))
            )
            self._http.send(h11.EndOfMessage())
        except h11.LocalProtocolError as error:
            self._fail(ConnectFailed("request", f"HTTP/1.1 cannot carry it: {error!s:.200}"))
        return self._result

    def dataReceived(self, data: bytes) -> None:
        if self._link is not None:
            self._link.dataReceived(data)
        elif not self.closed:
            self._http.receive_data(data)
            try:
                # Skip any other 1xx response, such as 103 Early Hints.
                while isinstance(event := self._http.next_event(), h11.InformationalResponse):
                    if event.status_code == 101 and self._head is not None:
                        self._upgraded(self._head, list(event.headers))
                        return
            except h11.RemoteProtocolError as error:
                self._fail(ConnectFailed("request", f"bad HTTP/1.1 response: {error!s:.200}"))
                return
            if isinstance(event, h11.Response):
                self._refused(event.status_code, list(event.headers))

    def _refused(self, status: int, fields: Fields) -> None:
        if 300 <= status <= 599:
            self._fail(SessionRefused(status, toHeaders(fields)))
        else:
            why = f"the server answered {status}, and opened no WebSocket; it needs --websocket"
            self._fail(ConnectFailed("request", why))

    def _upgraded(self, head: RequestHead, fields: Fields) -> None:
        """Check the server's 101, and report it as the 200 that any other carrier would give."""
        offer = makeOffer(wt.parseOffered(head.fields))
        name = wt.joined(fields, FIELD) or b""
        if name not in offer or not handshake.isValidAcceptance(fields, self._key):
            self._fail(ConnectFailed("request", "the server's WebSocket is not the one asked for"))
            return
        dialer = self._dialer
        budget = Budget(dialer.limits.connectionBuffer)
        self._link = link = WebSocket(
            self.transport, dialer.clock, dialer.limits, budget, client=True
        )
        carrier = WebSocketCarrier(link, OURS)
        carrier.establish(dialer.trace)
        own = handshake.withoutWebSocketFields(fields)
        if (chosen := offer[name]) is not None:
            own.append((wt.CHOSEN, wt.formatNames([chosen])))
        self._result.callback((carrier, head, [(b":status", b"200"), *own]))
        # The server's first frames may have come in the same read as its 101.
        link.dataReceived(self._http.trailing_data[0])

    def _fail(self, failure: Exception | None) -> None:
        """Abort the connection. C{connectionLost} then reports the failure."""
        self.closed = True
        self._failure = failure
        self.transport.abortConnection()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.closed = True
        if self._link is not None:
            self._link.connectionLost(reason)
        elif self._head is not None and not self._result.called:
            lost = ConnectFailed("request", f"the connection was lost: {describeFailure(reason)}")
            settle(self._result, self._failure or lost)
