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
    HTTP/2 credit goes back as soon as a capsule is parsed. The session's own
    credit bounds what is buffered, so an unread stream holds up nothing else.
    """

    def __init__(self, connection: Connection, streamID: int) -> None:
        super().__init__(connection, streamID, sessionReserve(connection.limits))
        # A client's session starts with the SETTINGS in force at its request.
        self._settings = dict(connection.engine.peerSettings) if connection.client else None

    def establish(self, choice: Choice, init: Mapping[str, int]) -> None:
        super().establish(choice, init)
        connection = self.connection
        settings, self._settings = self._settings or connection.engine.peerSettings, None
        stated = choice.dialect.creditSettings and connection.dialect.creditSettings
        self.beginCapsules(choice, firstCredit(choice.dialect, settings, init), announce=not stated)
        connection.engine.topUp(self.streamID, connection.wideWindow)
        if connection.trace is not None:
            self._session.traceTo(connection.trace, str(self.streamID))

    def describeLimits(self) -> str:
        return str(self._session.first)

    def dataReceived(self, data: bytes, flowLength: int) -> None:
        if self._established:
            self.connection.engine.topUp(self.streamID, self.connection.wideWindow)
        self.receive(data)

    def withinWindow(self, size: int) -> int:
        return min(size, self.connection.engine.sendWindow(self.streamID))

    def sendBytes(self, data: bytes, room: int) -> int:
        self.connection.engine.sendData(self.streamID, data[:room])
        return min(len(data), room)
