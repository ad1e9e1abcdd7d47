"""
A session as capsules in the DATA frames of its CONNECT stream.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from .._capsules.negotiation import Choice, firstCredit
from .._capsules.session import CapsuleSession
from .._common.budget import sessionReserve
from .._common.carrier import Fields, SessionListener, StreamCarrier
from .._common.connect import END_UNSENT, State
from ..error import SessionClosed
from .connect import ConnectChannel
from .connection import QUANTUM, Connection


class CapsuleConnectStream(ConnectChannel):
    """
    HTTP/2 credit goes back as soon as a capsule is parsed. The session's own
    credit bounds what is buffered, so an unread stream holds up nothing else.
    """

    _session: CapsuleSession

    def __init__(self, connection: Connection, streamID: int) -> None:
        super().__init__(connection, streamID, sessionReserve(connection.limits))
        self._established = False
        # Made, but not yet let through by HTTP/2's window; and whether stream data is among it.
        self._unsent = b""
        self._unsentData = False
        # A client's session starts with the SETTINGS in force at its request.
        self._settings = dict(connection.engine.peerSettings) if connection.client else None

    def establish(self, choice: Choice, init: Mapping[str, int]) -> None:
        super().establish(choice, init)
        connection = self.connection
        settings, self._settings = self._settings or connection.engine.peerSettings, None
        self._session = CapsuleSession(
            self,
            client=connection.client,
            choice=choice,
            credit=firstCredit(choice.dialect, settings, init),
            announce=not (choice.dialect.creditSettings and connection.dialect.creditSettings),
            limits=connection.limits,
            account=self.account,
        )
        self._established = True
        connection.engine.topUp(self.streamID, connection.wideWindow)
        if connection.trace is not None:
            self._session.traceTo(connection.trace, str(self.streamID))

    def attach(self, listener: SessionListener) -> None:
        super().attach(listener)
        self._session.attach(listener)

    @property
    def dialect(self) -> tuple[str, str]:
        choice = self._session.detector.choice
        return choice.dialect.name, choice.reason

    def describeLimits(self) -> str:
        return str(self._session.first)

    # Receiving.

    def dataReceived(self, data: bytes, flowLength: int) -> None:
        if self._established:
            self.connection.engine.topUp(self.streamID, self.connection.wideWindow)
        self.receive(data)

    def feed(self, data: bytes) -> None:
        self._session.feed(data)

    def checkCleanEnd(self) -> None:
        self._session.checkCleanEnd()

    def afterRoundTrip(self, call: Callable[[], None]) -> None:
        self.connection.keepalive.afterRoundTrip(call)

    # Sending.

    def wake(self) -> None:
        if not self.queued:
            self.connection.wake(self)

    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None:
        return self._session.openStream(unidirectional)

    def sendDatagram(self, data: bytes) -> bool:
        return self._session.output.datagram(data)

    def drain(self) -> None:
        self._session.drain()

    def askForReceipt(self) -> None:
        # A ping would overtake what HTTP/2's window is holding back.
        if not self._unsentData:
            self.receipts.ask()

    def sendClose(self, closed: SessionClosed | None) -> None:
        self._unsent += self._session.end(closed)
        if self._unsent:
            self.wake()
        else:
            self.sendEnd()

    def dropStreams(self) -> None:
        self._unsent = b""
        if self._established:
            self._session.end()

    def pump(self) -> None:
        closing = self.state in END_UNSENT
        if not (self.state is State.OPEN or closing or (self._established and not self.over)):
            return
        connection, session = self.connection, self._session
        window = connection.engine.sendWindow(self.streamID)
        if window <= 0:
            return
        data, progress = self._unsent, None
        if not (data or closing):
            data, progress = session.produce(min(window, QUANTUM), self.clock.seconds())
            if progress:
                self.receipts.sent()
        self._unsent = data[window:]
        self._unsentData = bool(self._unsent and (progress or self._unsentData))
        connection.engine.sendData(self.streamID, data[:window])
        if closing and not self._unsent:
            self.sendEnd()
        # After sending what was left over, grants may be waiting too.
        elif self._unsent or session.output.pending or progress is None:
            self.wake()
        # Last, because writers that resume can do anything.
        for writer, size, fin in progress or ():
            writer.sent(size, fin)
