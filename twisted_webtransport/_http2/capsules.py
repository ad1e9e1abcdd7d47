"""
The carrier that carries a session as capsules on its CONNECT stream.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from .._capsules import capsules
from .._capsules.negotiation import Choice, firstCredit
from .._capsules.session import CapsuleSession
from .._capsules.trace import CapsuleTracer
from .._common.budget import sessionReserve
from .._common.carrier import Fields, SessionListener, StreamCarrier
from ..error import LimitExceeded, MalformedCapsule, SessionAborted, SessionClosed
from .connect import ConnectStream
from .connection import QUANTUM, Connection


class CapsuleConnectStream(ConnectStream):
    """
    HTTP/2 credit goes back as soon as a capsule is parsed. The session's own
    credit bounds what is buffered, so an unread stream holds up nothing else.
    """

    _session: CapsuleSession

    def __init__(self, connection: Connection, streamID: int) -> None:
        super().__init__(connection, streamID, sessionReserve(connection.limits))
        self._established = False
        self._early = bytearray()
        # Made, but not yet let through by HTTP/2's window.
        self._unsent = b""
        self._closing = self._unsentData = False
        # A client's session starts with the SETTINGS in force at its request.
        self._settings = dict(connection.engine.peerSettings) if connection.client else None
        self._traceIn: CapsuleTracer | None = None
        self._traceOut: CapsuleTracer | None = None

    def establish(self, choice: Choice, init: Mapping[str, int]) -> None:
        super().establish(choice, init)
        connection = self.connection
        settings, self._settings = self._settings or connection.engine.peerSettings, None
        self._session = session = CapsuleSession(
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
            self._traceIn, self._traceOut = (
                CapsuleTracer(connection.trace, f"[{self.streamID}] {arrow}", session)
                for arrow in "<>"
            )

    def attach(self, listener: SessionListener) -> None:
        super().attach(listener)
        self._session.listener = listener

    @property
    def dialect(self) -> tuple[str, str]:
        choice = self._session.detector.choice
        return choice.dialect.name, choice.reason

    def describeLimits(self) -> str:
        first = self._session.first
        return (
            f"{first.bidiStreams} bidirectional and {first.uniStreams} unidirectional streams, "
            f"{first.ourBidiData} bytes a stream, {first.sessionData} in all, before any grant"
            f"{' (assumed)' if first.assumed else ''}"
        )

    # Receiving.

    def dataReceived(self, data: bytes, flowLength: int) -> None:
        connection = self.connection
        if self.started:
            connection.engine.topUp(self.streamID, connection.wideWindow)
            self._feed(data)
            return
        self._early += data
        if len(self._early) > connection.limits.maxEarlyBytes:
            self.lost(LimitExceeded("maxEarlyBytes", "too much was sent before acceptance"))

    def deliverEarly(self) -> None:
        early = bytes(self._early)
        self._early.clear()
        self._feed(early)

    def _feed(self, data: bytes) -> None:
        if self._traceIn is not None:
            self._traceIn.feed(data)
        try:
            self._session.parser.feed(data)
        except SessionAborted as error:
            self._session.parser.stop()
            if not self.over:
                self.lost(error)

    def checkCleanEnd(self) -> None:
        if self._session.parser.midCapsule:
            raise MalformedCapsule("the CONNECT stream ended within a capsule")
        self._session.detector.confirm()

    def afterRoundTrip(self, call: Callable[[], None]) -> None:
        self.connection.keepalive.afterRoundTrip(call)

    # Sending.

    def wake(self) -> None:
        if not self.queued:
            self.connection.wake(self)

    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None:
        return self._session.openStream(unidirectional)

    def sendDatagram(self, data: bytes) -> bool:
        fits = len(data) <= self.connection.limits.maxDatagramSize
        return fits and self._session.output.datagram(data)

    def drain(self) -> None:
        self._session.output.control(self._session.dialect.drainCapsule)

    def askForReceipt(self) -> None:
        # A ping would overtake what HTTP/2's window is holding back.
        if not self._unsentData:
            self.receipts.ask()

    def sendClose(self, closed: SessionClosed | None) -> None:
        if closed is not None:
            last = self._session.output.last() + capsules.closeCapsule(closed.code, closed.reason)
            self._unsent += self._traced(last)
        self._session.end()
        self._closing = True
        if self._unsent and not self.endSent:
            self.wake()
        else:
            self.sendEnd()

    def _traced(self, data: bytes) -> bytes:
        if self._traceOut is not None:
            self._traceOut.feed(data)
        return data

    def tearDown(self) -> None:
        self._early.clear()
        self._unsent = b""
        if self._established:
            self._session.end()

    def pump(self) -> None:
        if self.gone or self.endSent or not self._established:
            return
        connection, output = self.connection, self._session.output
        window = connection.engine.sendWindow(self.streamID)
        if window <= 0:
            return
        data, progress = self._unsent, None
        if not data and not self.over:
            data, progress = output.produce(min(window, QUANTUM), connection.clock.seconds())
            self._traced(data)
            if progress:
                self.receipts.sent()
        self._unsent = data[window:]
        self._unsentData = bool(self._unsent and (progress or self._unsentData))
        connection.engine.sendData(self.streamID, data[:window])
        if self._closing and not self._unsent:
            self.sendEnd()
        # After sending what was left over, grants may be waiting too.
        elif self._unsent or output.pending or progress is None:
            self.wake()
        # Last, because writers that resume can do anything.
        for writer, size, fin in progress or ():
            writer.sent(size, fin)
