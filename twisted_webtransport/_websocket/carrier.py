"""
One session, as capsules in a WebSocket's binary messages.

A session ends cleanly only by a close capsule. Whoever reads one sends the
WebSocket's Close, so that the pings of both ends are answered before it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IPushProducer, IReactorTime
from twisted.python.failure import Failure
from zope.interface import implementer

from .._capsules.dialects import Dialect
from .._capsules.negotiation import Choice, FirstCredit
from .._capsules.session import CapsuleSession
from .._common.batch import batchOf
from .._common.budget import Account, Budget, sessionReserve
from .._common.carrier import Fields, SessionListener, StreamCarrier
from .._common.connect import ConnectStream, State
from .._common.limits import Limits
from .._common.log import internalError
from .._tls.receipts import Receipts
from .._tls.transport import describeFailure, describeTLS
from ..error import LimitExceeded, NotSupported, SessionAborted, SessionClosed
from . import polyfill
from .frames import WebSocket
from .subprotocols import POLYFILL

_QUANTUM = 65536


@implementer(IPushProducer)
class WebSocketCarrier(ConnectStream):
    """It takes the transport's bytes from the request on, and writes none until C{establish}."""

    flushed = True

    def __init__(
        self,
        transport: Any,
        clock: IReactorTime,
        limits: Limits,
        budget: Budget,
        dialect: Dialect,
        *,
        client: bool,
    ) -> None:
        super().__init__(clock, limits, Account(budget, sessionReserve(limits)))
        self._transport = transport
        self._socket = WebSocket(self, transport, clock, limits, client)
        self._receipts = Receipts(self._socket.keepalive, self.releaseIfDone)
        self._reader = polyfill.MessageReader(limits) if dialect is POLYFILL else None
        self._batch = batchOf(clock)
        # What a client has to tell once its socket has gone.
        self._settling: list[Callable[[], None]] | None = [] if client else None
        self._connected = True
        self._established = self._due = self._busy = False
        self.features = dialect.features
        self.dialect = dialect.name, "the WebSocket's subprotocol"
        self.maxDatagramSize = limits.maxDatagramSize
        self._session = CapsuleSession(
            self,
            client=client,
            choice=Choice(dialect, self.dialect[1], declared=True),
            credit=FirstCredit(),
            announce=True,
            limits=limits,
            account=self.account,
        )

    def establish(self, trace: Callable[[str], object] | None) -> None:
        """The handshake is complete."""
        self._established = True
        if trace is not None:
            self._session.traceTo(trace, "ws")
        self._socket.resume()
        self._transport.registerProducer(self, True)
        budget, sentAt = self.account.budget, self.clock.seconds()
        self.afterRoundTrip(lambda: budget.measured(self.clock.seconds() - sentAt))
        self.wake()

    # As a carrier.

    @property
    def roundTrip(self) -> float:
        return self.account.budget.roundTrip

    def describe(self) -> dict[str, str]:
        return {"TLS": describeTLS(self._transport), "carrier": "WebSocket"}

    def exportKeyingMaterial(self, label: bytes, context: bytes, length: int) -> bytes:
        raise NotSupported(f"a {self.dialect[0]} session lacks Features.keyingMaterial")

    def attach(self, listener: SessionListener) -> None:
        super().attach(listener)
        self._session.attach(listener)

    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None:
        return self._session.openStream(unidirectional)

    def sendDatagram(self, data: bytes) -> bool:
        return self._session.output.datagram(data)

    def drain(self) -> None:
        self._session.drain()

    # Receiving.

    def dataReceived(self, data: bytes) -> None:
        if self.state is not State.RELEASED:
            self._guarded(self._socket.dataReceived, data)
            self._flush()

    def _guarded(self, call: Callable[..., None], *args: object) -> None:
        """Wake-ups meanwhile are left for the flush that follows."""
        busy, self._busy = self._busy, True
        try:
            call(*args)
        except SessionAborted as error:
            self.lost(error)
        except Exception:
            self.lost(internalError("a WebSocket session"))
        finally:
            self._busy = busy

    def messageReceived(self, data: bytes, last: bool) -> None:
        self.receive(data if self._reader is None else self._reader.read(data, last))

    def feed(self, data: bytes) -> None:
        self._session.feed(data)

    def afterRoundTrip(self, call: Callable[[], None]) -> None:
        self._socket.keepalive.requestReceipt(call)

    # Sending.

    def wake(self) -> None:
        self._due = True
        if self._established and not (self._busy or self.over):
            self._batch.add(self._flush)

    def _flush(self) -> None:
        again = False
        while self._due and not (self._busy or self._socket.paused or self.over):
            self._guarded(self._pump, again)
            again = True

    def _pump(self, again: bool) -> None:
        data, progress = self._session.produce(_QUANTUM, self.clock.seconds())
        self._due = self._session.output.pending
        if progress:
            self._receipts.sent()
        self._send(data, again)
        for writer, size, fin in progress:
            writer.sent(size, fin)

    def _send(self, data: bytes, again: bool = False) -> None:
        if data:
            self._socket.send((data,) if self._reader is None else polyfill.messages(data), again)

    def pauseProducing(self) -> None:
        self._socket.pause()

    def resumeProducing(self) -> None:
        self._socket.resume()
        self._flush()

    def stopProducing(self) -> None:
        """C{connectionLost} follows."""

    # The end.

    @property
    def delivered(self) -> bool:
        return self._receipts.confirmed

    def progress(self) -> object:
        if not self._receipts.asking:
            self._receipts.ask()
        return self._receipts.progress(self._socket.paused)

    def sendClose(self, closed: SessionClosed | None) -> None:
        self._receipts.ask()
        self._send(self._session.end(closed))
        if closed is None or self._reader is not None:
            self._socket.sendClose()
        self.endSent()

    def peerClosed(self, reason: SessionClosed) -> None:
        super().peerClosed(reason)
        self._socket.sendClose()

    def dataDiscarded(self) -> None:
        self._receipts.reportDiscard(0)

    def checkCleanEnd(self) -> None:
        raise SessionAborted("the WebSocket was closed without a close capsule")

    def closeReceived(self, code: int, reason: str) -> None:
        if self.over and self.delivered:
            self.endReceived()
        else:
            why = f": {reason!r}" if reason else ""
            self.lost(SessionAborted(f"the peer closed the WebSocket with code {code}{why}"))

    def lost(self, error: SessionAborted) -> None:
        if self.over and self._socket.paused:
            self._undelivered = error
        super().lost(error)

    def tearDown(self, cause: SessionAborted | None) -> None:
        self._batch.discard(self._flush)
        self._session.end()
        if self._connected:
            if self._established:
                self._socket.sendClose(cause)
            # A link that has stood still for one timeout is not worth another.
            dead = isinstance(cause, LimitExceeded) and cause.limit.endswith("Timeout")
            self._socket.hangUp(flush=not (dead and (self._socket.paused or not self.delivered)))

    def whenSettled(self, call: Callable[[], None]) -> None:
        if self._settling is None:
            call()
        else:
            self._settling.append(call)

    def connectionLost(self, reason: Failure) -> None:
        self._connected = False
        self._socket.connectionLost()
        calls, self._settling = self._settling or [], None
        self.lost(SessionAborted(f"the connection was lost: {describeFailure(reason)}"))
        for call in calls:
            call()
