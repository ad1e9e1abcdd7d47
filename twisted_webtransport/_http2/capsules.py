"""
A session as capsules in the DATA frames of its CONNECT stream.
"""

from __future__ import annotations

from collections.abc import Mapping

from .._capsules.negotiation import Choice, firstCredit
from .._carrier.budget import sessionReserve
from .._link.capsules import CapsuleCarrier
from .connect import ConnectChannel
from .connection import Connection


class CapsuleConnectStream(CapsuleCarrier, ConnectChannel):
    """
    Carries a capsule session's bytes on its CONNECT stream.

    HTTP/2 credit goes back as data arrives, without waiting for a reader. The session's own
    credit bounds what is buffered, so an unread stream holds up nothing else.
    """

    def __init__(self, connection: Connection, streamID: int) -> None:
        super().__init__(connection, streamID, sessionReserve(connection.limits))
        # A client's session starts with the SETTINGS in force at its request.
        self._settings = dict(connection.engine.peerSettings) if connection.client else None

    def establish(self, choice: Choice, init: Mapping[str, int]) -> None:
        super().establish(choice, init)
        connection = self.connection
        settings = self._settings or connection.engine.peerSettings
        self._settings = None
        # The peer knows our first credit only if we sent it in SETTINGS and its dialect reads it
        # there.
        stated = choice.dialect.creditSettings and connection.dialect.creditSettings
        self.beginCapsules(choice, firstCredit(choice.dialect, settings, init), announce=not stated)
        connection.engine.restoreWindow(self.streamID, connection.wideWindow)
        if connection.trace is not None:
            self._session.traceTo(connection.trace, str(self.streamID))

    def describeLimits(self) -> str:
        return str(self._session.first)

    def dataReceived(self, data: bytes, flowLength: int) -> None:
        # Before acceptance, data is only buffered, so it earns no more credit.
        if self._established:
            self.connection.engine.restoreWindow(self.streamID, self.connection.wideWindow)
        self.receive(data)

    def withinWindow(self, size: int) -> int:
        return min(size, self.connection.engine.sendWindow(self.streamID))

    def sendBytes(self, data: bytes, room: int) -> int:
        self.connection.engine.sendData(self.streamID, data[:room])
        return min(len(data), room)
