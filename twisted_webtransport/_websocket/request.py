"""
A WebSocket's opening handshake at a server, as a request for a session.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

from .._carrier import fields as wt
from .._carrier.headers import RequestHead
from .._carrier.incoming import Server
from .._carrier.interface import Fields, SessionCarrier
from .._common.cycles import doNothing
from . import handshake
from .carrier import WebSocketCarrier
from .frames import WebSocket
from .subprotocols import FIELD, POLYFILL, Offer

# Fields that the application does not see as they came: submit drops or rebuilds them.
_HANDSHAKE_FIELDS = re.compile(
    rb":.*|sec-websocket-.*|host|connection|upgrade|content-type|wt-available-protocols"
)


class WebSocketRequest:
    """
    Lets the server admit a WebSocket as it does any request, over either version of HTTP.

    @param respond: Sends a status and fields. 200 stands for acceptance, which HTTP/1.1 sends
        as 101.
    """

    wrongResource = 405

    def __init__(
        self,
        server: Server,
        offer: Offer,
        link: WebSocket,
        respond: Callable[[int, Fields], None],
    ) -> None:
        self._server = server
        self._offer = offer
        self._respond = respond
        self.stream = WebSocketCarrier(link, offer.dialect)

    def submit(self, head: RequestHead, scheme: bytes, fault: str | None = None) -> None:
        """
        Give the server the CONNECT request that this handshake stands for, or refuse a bad
        one.

        @param fault: A reason to refuse with 400, if the caller has found one.
        """
        given = head.fields
        path = wt.joined(given, b":path") or b""
        # The polyfill doubles the first slash.
        if self._offer.dialect is POLYFILL and path.startswith(b"//"):
            path = path[1:]
        fields = [
            (b":method", b"CONNECT"),
            (b":protocol", b"webtransport"),
            (b":authority", wt.joined(given, b":authority") or b""),
            (b":path", path),
            *(each for each in given if not _HANDSHAKE_FIELDS.fullmatch(each[0])),
        ]
        if self._offer.subprotocols:
            fields.append((wt.OFFERED, wt.formatNames(self._offer.subprotocols)))
        head = replace(head, fields=[(b":scheme", scheme), *fields])
        if not handshake.hasOurVersion(given):
            self._server.log.refused(head, 426, "its WebSocket version is not 13")
            self.refuse(426, [handshake.VERSION_FIELD])
        # Check the fields as if for https, since a plain listener's scheme may be http.
        elif fault := fault or wt.whatIsMalformed([(b":scheme", b"https"), *fields]):
            self._server.log.refused(head, 400, fault)
            self.refuse(400, [])
        else:
            self._server.admit(head, self)

    def accept(
        self, status: int, fields: Fields, subprotocol: str | None, dialect: str | None
    ) -> SessionCarrier:
        own = handshake.withoutWebSocketFields(fields)
        self._respond(200, [(FIELD, self._offer.names[subprotocol].encode("latin-1")), *own])
        self.stream.establish(self._server.trace)
        return self.stream

    def refuse(self, status: int, fields: Fields) -> None:
        self._respond(status, fields)
        self.stream.release()

    def breakCycles(self) -> None:
        """Let go of the connection, which has gone."""
        self._respond = doNothing
