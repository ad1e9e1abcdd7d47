"""
A WebSocket of the application's own. No WebTransport session passes through here.
"""

from __future__ import annotations

import asyncio
from typing import Any

from daphne.ws_protocol import WebSocketFactory, WebSocketProtocol  # type: ignore[import-untyped]
from twisted.internet.interfaces import IAddress, IDelayedCall, ISSLTransport

from ..._common.timers import cancelTimers
from .flow import SendGate
from .instances import ClientGone, Instances
from .tasks import Message

# The size and the pings are Daphne's defaults.
_MOST_MESSAGE_BYTES = 2**20
_PING_INTERVAL = 20
_PING_TIMEOUT = 30
# Seconds for the application to accept or refuse.
_ACCEPT_TIMEOUT = 30
# Seconds for the connection to end, once the WebSocket has.
_HANG_UP_TIMEOUT = 5
# Reading pauses while this many messages wait for the application.
_MOST_WAITING = 16

# Close codes, from RFC 6455 and its registry.
_NORMAL = 1000
_NO_CODE = 1005
_INTERNAL_ERROR = 1011
_SERVICE_RESTART = 1012
_MOST_REASON_BYTES = 123


def webSocketFactory(instances: Instances, reactor: Any) -> Any:
    factory = WebSocketFactory(instances, server=None, reactor=reactor)
    factory.protocol = ASGIWebSocket
    factory.setProtocolOptions(
        allowNullOrigin=True,
        autoPingInterval=_PING_INTERVAL,
        autoPingTimeout=_PING_TIMEOUT,
        openHandshakeTimeout=_ACCEPT_TIMEOUT,
        maxFramePayloadSize=_MOST_MESSAGE_BYTES,
        maxMessagePayloadSize=_MOST_MESSAGE_BYTES,
    )
    return factory


class ASGIWebSocket(WebSocketProtocol):  # type: ignore[misc]
    """
    Daphne's WebSocket, with flow control in both directions.

    It also passes on what Daphne would drop or refuse: empty messages, the headers of an
    acceptance, the status of a refusal, close reasons, and close codes such as 1008.
    """

    def __init__(self) -> None:
        super().__init__()
        self._gate = SendGate()
        self._inbox: asyncio.Queue[Message] = asyncio.Queue()
        self._paused = self._lost = False
        self._hangingUp: IDelayedCall | None = None

    def connectionMade(self) -> None:
        super().connectionMade()
        # Take the place of the HTTP channel, which is still the transport's producer.
        self.transport.unregisterProducer()
        self.transport.registerProducer(self._gate, True)

    def onOpen(self) -> None:
        if self.server.draining:
            self.goAway()

    def onMessage(self, payload: bytes, isBinary: bool) -> None:
        super().onMessage(payload, isBinary)
        if self._inbox.qsize() >= _MOST_WAITING and not self._paused:
            self._paused = True
            self.transport.pauseProducing()

    def onPing(self, payload: bytes) -> None:
        # Answers would pile up for a client that pings and does not read.
        if self._gate.isOpen:
            super().onPing(payload)

    def onClose(self, wasClean: bool, code: int | None, reason: str | None) -> None:
        self._lost = True
        cancelTimers(self._hangingUp)
        self._gate.stopProducing()
        # After an unclean close, the reason is Autobahn's own description.
        reason = reason if wasClean and reason else ""
        self._inbox.put_nowait(
            {"type": "websocket.disconnect", "code": code or _NO_CODE, "reason": reason}
        )

    def dropConnection(self, abort: bool = False) -> None:
        # Autobahn resets the connection even after a complete closing handshake, which a client
        # would take for a failure.
        super().dropConnection(abort and not self.wasClean)
        # TLS would wait for ever for a client that does not close its end.
        if self._hangingUp is None and not self._lost:
            reactor = self.factory.reactor
            self._hangingUp = reactor.callLater(_HANG_UP_TIMEOUT, self.transport.abortConnection)

    def _accept(self, message: Message) -> None:
        headers: dict[str, list[str]] = {}
        for name, value in message.get("headers") or ():
            headers.setdefault(name.decode("latin-1"), []).append(value.decode("latin-1"))
        # Daphne passes this on to Autobahn, which takes a subprotocol or such a pair.
        self.serverAccept((message.get("subprotocol"), headers))

    def _close(self, code: int, reason: str = "") -> None:
        # Cut the reason to fit a close frame, between characters.
        fitting = reason.encode()[:_MOST_REASON_BYTES].decode(errors="ignore")
        self.sendCloseFrame(code, fitting.encode())

    def _answerHandshake(self, message: Message) -> None:
        if message["type"] == "websocket.accept":
            self._accept(message)
        elif message["type"] == "websocket.http.response.start":
            self.failHandshake("Refused", message["status"])
        else:
            self.handle_reply(message)

    # As an Exchange.

    def begin(self) -> asyncio.Queue[Message]:
        return self._inbox

    def addresses(self) -> tuple[IAddress, IAddress]:
        return self.transport.getPeer(), self.transport.getHost()

    def hasTLS(self) -> bool:
        return bool(ISSLTransport.providedBy(self.transport))

    async def receive(self) -> Message:
        message = await self._inbox.get()
        if self._paused and self._inbox.empty() and self.state != self.STATE_CLOSED:
            self._paused = False
            self.transport.resumeProducing()
        return message

    async def send(self, message: Message) -> None:
        kind = message["type"]
        if self.state == self.STATE_CONNECTING:
            self._answerHandshake(message)
        elif self.state != self.STATE_OPEN:
            if kind in ("websocket.accept", "websocket.send"):
                raise ClientGone("the WebSocket is closed")
        elif kind == "websocket.close":
            self._close(message.get("code") or _NORMAL, message.get("reason") or "")
        elif kind == "websocket.send":
            binary = message.get("bytes") is not None
            self.serverSend(message["bytes" if binary else "text"], binary)
            await self._gate.wait()
        else:
            raise ValueError(f"an open WebSocket cannot send {kind!r}")

    def goAway(self) -> None:
        # ASGI cannot ask a WebSocket to finish, so waiting would only delay the shutdown.
        if self.state == self.STATE_OPEN:
            self._close(_SERVICE_RESTART)

    def applicationEnded(self, failed: bool) -> None:
        if self.state == self.STATE_CONNECTING:
            self.failHandshake("Internal Server Error", 500)
        elif self.state == self.STATE_OPEN:
            self._close(_INTERNAL_ERROR if failed else _NORMAL)
