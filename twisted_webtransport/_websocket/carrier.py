"""
One session, as capsules in a WebSocket's binary messages.

A session ends cleanly by a close capsule, or when a browser says that its page is going away.
The end that reads the capsule, not the end that sent it, sends the WebSocket's Close frame.
That leaves time for the pings that confirm delivery to be answered, in both directions.
"""

from __future__ import annotations

from collections.abc import Callable

from wsproto.frame_protocol import CloseReason

from .._capsules.dialects import Dialect
from .._capsules.negotiation import Choice, FirstCredit
from .._carrier.budget import sessionReserve
from .._link.capsules import CapsuleCarrier
from .._link.connect import END_UNSENT, State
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
        # Whether the peer's close capsule has come; not its WebSocket Close frame.
        self._peerSentClose = False
        choice = Choice(dialect, "the WebSocket's subprotocol", declared=True)
        self.beginCapsules(choice, FirstCredit(), announce=True)

    def establish(self, trace: Callable[[str], object] | None) -> None:
        """Start sending, now that the handshake is complete."""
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
        """Queue capsule bytes as messages, and say how many were taken."""
        if self._polyfill is None:
            self.link.queueMessage(data[:room])
            return min(len(data), room)
        # The polyfill takes only whole capsules.
        for message in polyfill.messages(data):
            self.link.queueMessage(message)
        return len(data)

    # The end.

    def sendEnd(self) -> None:
        # Leave the Close frame to the peer, unless the peer closed the session or is the polyfill,
        # which expects the end that closes the session to close the WebSocket too.
        if self._peerSentClose or self._polyfill is not None:
            self.link.sendClose()
        self.endSent()

    def peerClosed(self, reason: SessionClosed) -> None:
        self._peerSentClose = True
        super().peerClosed(reason)
        # If the two close capsules crossed, sendEnd may have run already without a Close frame.
        if self.state not in END_UNSENT:
            self.link.sendClose()

    def checkCleanEnd(self) -> None:
        raise SessionAborted("the WebSocket was closed without a close capsule")

    def closeReceived(self, code: int, reason: str) -> None:
        """
        Handle a Close frame, which is a clean end only once the session is over and
        delivered, or if it says that a page is going away.
        """
        if code == CloseReason.GOING_AWAY and not self.link.client and self.state is State.OPEN:
            # The user has left the page. Firefox closes the WebSocket before the page hears of
            # that, so the page cannot send a close capsule.
            self._session.checkCleanEnd()
            self.peerClosed(SessionClosed(byPeer=True))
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
