"""
A link on an ordered stream of bytes: an HTTP/2 connection, or a WebSocket.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from twisted.internet.interfaces import IDelayedCall, IPushProducer, IReactorTime
from twisted.internet.protocol import connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from .._carrier.budget import Budget
from .._carrier.limits import Limits
from .._common.log import internalError
from .._common.timers import ProgressTimer, cancelTimers
from .._tls.direct import enableDirectIO, writeNow
from .._tls.transport import acknowledgedBytes, describeFailure, keepLatencyLow
from ..error import SessionAborted
from .backlog import Backlog, SocketBacklog
from .link import Link
from .pings import Pings

# The most that one sender may write before the next gets a turn.
QUANTUM = 65536
# No sender is offered less than this just to put a ping in its exact place.
_LEAST_TURN = 2048
# Replies that may pile up for a peer that is not reading.
_MOST_UNREAD = 1 << 20
# Receiving this many bytes excuses one wasted frame: twice the pings that we put among data.
_BYTES_A_FRAME = 4096
# A read of this size is data, and not only control frames.
_BULK_READ = 1024
# While data arrives, we tell the peer so after this many seconds and bytes.
_ACKNOWLEDGE_SECONDS = 1.0
_ACKNOWLEDGE_BYTES = 8192


class Sender(ABC):
    """Something that takes turns at writing to a link."""

    queued = False

    def pump(self, room: int) -> None:  # noqa: B027
        """Send up to about C{room} bytes, and ask to be woken again if there is more."""

    @abstractmethod
    def lost(self, error: SessionAborted) -> None:
        """Its stream or the connection has failed."""


@implementer(IPushProducer)
class TCPLink(Link):
    """
    Senders are asked for data only while the transport wants it, which is how
    TCP's back-pressure reaches a stream's writer. Pings go among that data.

    @ivar outgoing: The frames that are waiting to be written. A carrier adds to it in place.
    @ivar paused: Whether the transport has all that it wants.
    @ivar progress: A count that rises while our bytes are reaching the peer.
    @ivar payloadBytes: Streams' data that has come since the last wasted frame. A carrier adds
        to it.
    """

    transport: Any

    __slots__ = (
        "_acknowledgedAt",
        "_backlog",
        "_hangUpTimer",
        "_producing",
        "_ready",
        "_roundTrips",
        "_unacknowledged",
        "_unread",
        "budget",
        "outgoing",
        "paused",
        "payloadBytes",
        "pings",
        "progress",
    )

    def __init__(
        self, clock: IReactorTime, limits: Limits, budget: Budget, *, client: bool
    ) -> None:
        super().__init__(clock, limits, client=client)
        self.budget = budget
        self.pings = Pings(self.deadlines, self.sendPing)
        self.outgoing = bytearray()
        self.paused = False
        self.progress = self.payloadBytes = 0
        # Whether the transport holds us as its producer.
        self._producing = False
        self._ready: list[Sender] = []
        # Bytes written since the transport paused us.
        self._unread = 0
        self._unacknowledged = 0
        self._acknowledgedAt = self.liveness.heardAt
        # By the number of its ping: the call that ends each round trip, and its timer.
        self._roundTrips: dict[int, tuple[Callable[[], None], IDelayedCall]] = {}
        self._hangUpTimer: ProgressTimer | None = None

    # For a carrier to fill in.

    @abstractmethod
    def receive(self, data: bytes) -> None:
        """Parse bytes from the peer, and act on them."""

    @abstractmethod
    def queuePing(self, payload: bytes) -> None: ...

    @abstractmethod
    def acknowledgeData(self) -> None:
        """Queue a frame which tells the peer that its data is arriving."""

    @abstractmethod
    def endSessions(self, error: SessionAborted) -> None:
        """The link has closed. Tell all that runs on it."""

    @property
    def hasSendWindow(self) -> bool:
        """Whether the carrier's own flow control lets any sender write."""
        return True

    def failed(self, error: SessionAborted) -> None:
        """We are ending the connection, for this reason."""

    # Receiving.

    def takeTransport(self, backlog: Backlog | None = None) -> None:
        """@param backlog: Where our bytes queue, if the transport is not a socket."""
        self._backlog = backlog or SocketBacklog(self.transport)
        keepLatencyLow(self.transport)
        enableDirectIO(self.transport)
        self.transport.registerProducer(self, True)
        self._producing = True

    def dataReceived(self, data: bytes) -> None:
        if self.closed:
            return
        now, size = self.liveness.heard(), len(data)
        if size >= _BULK_READ and not self.paused:
            # The answer to our ping may be queued behind the peer's own data.
            self.progress += 1
        wasBusy, self._busy = self._busy, True
        try:
            self.receive(data)
            self._unacknowledged += size
            if now - self._acknowledgedAt >= _ACKNOWLEDGE_SECONDS:
                self._acknowledgeIfDue(now)
        except Exception:
            self.giveUp(self.logCrash())
        finally:
            self._busy = wasBusy
        self.flush()

    def wasted(self, what: str = "frames that do no work") -> None:
        # Data excuses the pings that go among it.
        self.useful(self.payloadBytes / _BYTES_A_FRAME)
        self.payloadBytes = 0
        super().wasted(what)

    def _acknowledgeIfDue(self, now: float) -> None:
        """
        Tell the peer that its data is arriving. Older releases of this package put no
        pings among their data, and need this on a slow link.
        """
        if self._unacknowledged >= _ACKNOWLEDGE_BYTES and not (self.paused or self.closed):
            self._acknowledgedAt, self._unacknowledged = now, 0
            self.acknowledgeData()

    def senderCrashed(self, sender: Sender | None) -> None:
        """End whatever the current exception has left in doubt: one sender, or else the link."""
        if sender is None:
            self.giveUp(self.logCrash())
        else:
            self.guarded(sender.lost, internalError(self.name))

    # Pings.

    def sendPing(self, payload: bytes) -> None:
        self.queuePing(payload)
        self.flushSoon()

    def pongReceived(self, payload: bytes) -> bool:
        """Say whether it answers a ping that we awaited."""
        if awaited := self.pings.answerReceived(payload):
            self.progress += 1
        return awaited

    def probe(self) -> None:
        # A ping that is already on its way will do.
        if self.pings.answered == self.pings.sent:
            self.afterRoundTrip(lambda: None, self.probeInterval)

    def checkBacklog(self) -> None:
        if not self.closed and self._backlog.hasMoved():
            self.progress += 1
            self.liveness.heard()

    def afterRoundTrip(self, call: Callable[[], None], patience: float | None = None) -> None:
        """
        Call back once all that the peer has sent so far has arrived, and measure that time.

        @param patience: Seconds after which to call back anyway, as some peers answer no ping.
        """
        if patience is None:
            patience = min(5.0, max(0.25, 4 * self.budget.roundTrip))
        number, sentAt = self.pings.send(), self.deadlines.seconds()
        done = partial(self._roundTripDone, number, sentAt, call)
        self.pings.whenAnswered(number, done)
        self._roundTrips[number] = done, self.deadlines.callLater(patience, self.guarded, done)

    def _roundTripDone(self, number: int, sentAt: float, call: Callable[[], None]) -> None:
        done, timer = self._roundTrips.pop(number)
        cancelTimers(timer)
        self.pings.cancel(done)
        if self.pings.answered >= number:
            self.budget.setRoundTrip(self.liveness.heardAt - sentAt)
        call()

    # Sending.

    def wake(self, sender: Sender) -> None:
        """Give a sender a turn in the next flush."""
        if not (sender.queued or self.closed):
            sender.queued = True
            self._ready.append(sender)
            self.flushSoon()

    def withdraw(self, sender: Sender) -> None:
        """Take a sender out of the queue, which a peer could keep standing still for ever."""
        if sender in self._ready:
            self._ready.remove(sender)

    def sendPending(self) -> None:
        ready, pings, outgoing, wrote = self._ready, self.pings, self.outgoing, False
        while not self.closed:
            if ready and not self.paused and self.hasSendWindow:
                sender, untilPing = ready.pop(0), pings.room()
                sender.queued = False
                try:
                    sender.pump(min(max(untilPing - len(outgoing), _LEAST_TURN), QUANTUM))
                except Exception:
                    self.senderCrashed(sender)
                if len(outgoing) < min(untilPing, QUANTUM):
                    continue
            elif not outgoing:
                break
            # Each write is a TLS record of its own, so a slow peer can read it without the next.
            pings.wrote(len(outgoing))
            self._write(wrote)
            wrote = True
        self._flushDue = False

    def _write(self, again: bool) -> None:
        data = bytes(self.outgoing)
        self.outgoing.clear()
        if self.paused:
            self._unread += len(data)
        if self._unread > _MOST_UNREAD:
            self.abort(SessionAborted("the peer asks for replies, and does not read them"))
        elif data:
            writeNow(self.transport, data, again)

    def pauseProducing(self) -> None:
        self.paused = True

    def resumeProducing(self) -> None:
        self.paused = False
        self._unread = 0
        self.flush()

    def stopProducing(self) -> None:
        """C{connectionLost} follows."""

    # The end.

    def hangUp(self, error: SessionAborted) -> None:
        """Close the socket once what is queued has gone, or has stood still for a timeout."""
        if self.closed:
            return
        transport = self.transport
        if last := bytes(self.outgoing):
            self.outgoing.clear()
            writeNow(transport, last)
        self.limitHangUp(self.limits.closeTimeout)
        self._end(error)
        self._producing = False
        transport.unregisterProducer()
        transport.loseConnection()

    @property
    def hangingUp(self) -> bool:
        return self._hangUpTimer is not None and self._hangUpTimer.active()

    def limitHangUp(self, seconds: float) -> None:
        """Abort the socket if its closing stands still for this long."""
        transport = self.transport
        cancelTimers(self._hangUpTimer)
        # We read no more answers, so the next hop is all that is left to wait for.
        self._hangUpTimer = ProgressTimer(
            self.clock, seconds, lambda: acknowledgedBytes(transport), transport.abortConnection
        )

    def abort(self, error: SessionAborted) -> None:
        """Close the socket now, and drop whatever is queued."""
        if not self.closed:
            self.failed(error)
            self._end(error)
        self.transport.abortConnection()

    def _end(self, error: SessionAborted) -> None:
        self.markClosed()
        self._ready.clear()
        roundTrips, self._roundTrips = self._roundTrips, {}
        for _, timer in roundTrips.values():
            cancelTimers(timer)
        self.pings.stop()
        self.endSessions(error)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        cancelTimers(self._hangUpTimer)
        if not self.closed:
            self._end(SessionAborted(f"the connection was lost: {describeFailure(reason)}"))
        if self._producing:
            self._producing = False
            self.transport.unregisterProducer()
        self.settle()
