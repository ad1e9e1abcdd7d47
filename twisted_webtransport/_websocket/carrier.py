"""
One session, as capsules in a WebSocket's binary messages.

A session ends cleanly only by a close capsule. Whoever reads one sends the
WebSocket's Close, so that the pings of both ends are answered before it.
"""

from __future__ import annotations

from collections.abc import Callable

from .._capsules.dialects import Dialect
from .._capsules.negotiation import Choice, FirstCredit
from .._carrier.budget import sessionReserve
from .._link.capsules import CapsuleCarrier
from .._link.connect import END_UNSENT
from .._tls.transport import describeTLS
from ..error import NotSupported, SessionAborted, SessionClosed
from . import polyfill
from .frames import WebSocket
from .subprotocols import POLYFILL


class WebSocketCarrier(CapsuleCarrier):
    """The capsule carrier on a WebSocket, which closes when its one session ends."""

    link: WebSocket

    def __init__(self, link: WebSocket, dialect: Dialect) -> None:
        super().__init__(link, 0, sessionReserve(link.limits))
        link.receiver = self
        self._polyfill = polyfill.MessageReader(link.limits) if dialect is POLYFILL else None
        self._peerSentClose = False
        choice = Choice(dialect, "the WebSocket's subprotocol", declared=True)
        self.beginCapsules(choice, FirstCredit(), announce=True)

    def establish(self, trace: Callable[[str], object] | None) -> None:
        """The handshake is complete."""
        if trace is not None:
            self._session.traceTo(trace, "ws")
        self.link.open()

    def describe(self) -> dict[str, str]:
        return {"TLS": describeTLS(self.link.transport), "carrier": "WebSocket"}

    def exportKeyingMaterial(self, label: bytes, context: bytes, length: int) -> bytes:
        raise NotSupported(f"a {self.dialect[0]} session lacks Features.keyingMaterial")

    # Framing.

    def messageReceived(self, data: bytes, last: bool) -> None:
        self.receive(data if self._polyfill is None else self._polyfill.read(data, last))

    def sendBytes(self, data: bytes, room: int) -> int:
        if self._polyfill is None:
            self.link.queueMessage(data[:room])
            return min(len(data), room)
        # The polyfill takes only whole capsules.
        for message in polyfill.messages(data):
            self.link.queueMessage(message)
        return len(data)

    # The end.

    def sendEnd(self) -> None:
        # The polyfill expects the end that closes to close the WebSocket too.
        if self._peerSentClose or self._polyfill is not None:
            self.link.sendClose()
        self.endSent()

    def peerClosed(self, reason: SessionClosed) -> None:
        self._peerSentClose = True
        super().peerClosed(reason)
        # If the two closes crossed, ours may have gone already.
        if self.state not in END_UNSENT:
            self.link.sendClose()

    def checkCleanEnd(self) -> None:
        raise SessionAborted("the WebSocket was closed without a close capsule")

    def closeReceived(self, code: int, reason: str) -> None:
        if self.over and self.delivered:
            self.endReceived()
        else:
            why = f": {reason!r}" if reason else ""
            self.lost(SessionAborted(f"the peer closed the WebSocket with code {code}{why}"))

    def tearDown(self, cause: SessionAborted | None) -> None:
        self.dropStreams()
        self.link.sendClose(cause)
        self.link.close()
        super().tearDown(cause)
