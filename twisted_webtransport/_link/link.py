"""
The part of a connection that is the same on HTTP/2, HTTP/3 and a WebSocket.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .._carrier.limits import Limits
from .._common.batch import batchOf
from .._common.log import internalError
from .._common.pauses import runningClock
from .._common.tokenbucket import TokenBucket
from ..error import LimitExceeded, SessionAborted
from .liveness import Liveness

# The allowance of wasted frames comes back over this many seconds.
_FLOOD_PERIOD = 10.0


class Link(ABC):
    """
    One connection to a peer. A carrier subclasses it, and it keeps these true:

     - An exception in our own code ends the connection. It never leaves sessions waiting.
     - All that one turn of the reactor produces is sent in one flush.
     - A peer that is dead, or that floods us with useless frames, is ended.
     - A client reports an end only once its socket has gone, so that whoever
       awaits the last close leaves nothing behind in the reactor.

    @ivar deadlines: The clock for judging the peer, which leaves out our own pauses.
    @ivar unusedTimeout: Seconds for which a connection with nothing open is kept.
    """

    # What the log calls it.
    name: str

    __slots__ = (
        "__weakref__",
        "_batch",
        "_busy",
        "_crash",
        "_flushDue",
        "_unsettled",
        "_wastedFrames",
        "client",
        "clock",
        "closed",
        "deadlines",
        "limits",
        "liveness",
        "unusedTimeout",
    )

    def __init__(self, clock: IReactorTime, limits: Limits, *, client: bool) -> None:
        self.clock = clock
        self.deadlines = runningClock(clock)
        self.limits = limits
        self.client = client
        self.closed = False
        self.unusedTimeout = limits.idleTimeout
        self.liveness = Liveness(self)
        self._batch = batchOf(clock)
        self._wastedFrames = TokenBucket(limits.maxWastedFrames, _FLOOD_PERIOD)
        # While we read or flush, a wish to flush is only noted.
        self._busy = self._flushDue = False
        self._crash: SessionAborted | None = None
        # The calls that wait for the connection to settle, or None if they need not wait.
        self._unsettled: list[Callable[[], None]] | None = None

    # For a carrier to fill in.

    @abstractmethod
    def sendPending(self) -> None:
        """Send all that is waiting, as far as the network has room. Called by C{flush}."""

    @abstractmethod
    def probe(self) -> None:
        """Give a quiet peer something that it must answer."""

    @abstractmethod
    def close(self) -> None:
        """End the connection politely."""

    @abstractmethod
    def giveUp(self, error: SessionAborted) -> None:
        """End the connection for a timeout, a flood or a fault of ours, and tell its sessions."""

    @property
    def probeInterval(self) -> float:
        """Seconds of silence after which the peer is probed."""
        return self.limits.idleTimeout / 2

    @property
    def inUse(self) -> bool:
        """Whether anything is open that is a reason to keep the connection."""
        return True

    def checkBacklog(self) -> None:  # noqa: B027
        """Call C{liveness.heard} if our probe or its answer is only waiting in a queue."""

    # Exceptions.

    def guarded(self, call: Callable[..., object], *args: object) -> None:
        """Run work that the reactor started. If it raises, the connection ends."""
        try:
            call(*args)
        except Exception:
            self.giveUp(self.logCrash())

    def callLater(self, delay: float, call: Callable[..., object], *args: object) -> IDelayedCall:
        return self.clock.callLater(delay, self.guarded, call, *args)

    def logCrash(self) -> SessionAborted:
        """Log the current exception, unless one came before it: the rest follow from the first."""
        self._crash = self._crash or internalError(self.name)
        return self._crash

    # Flushing.

    def flushSoon(self) -> None:
        """Flush once the current work is done, however often this is called."""
        if not (self._flushDue or self.closed):
            self._flushDue = True
            if not self._busy:
                self._batch.add(self.flush)

    def flush(self) -> None:
        if self._busy or self.closed:
            return
        self._busy = True
        try:
            self.sendPending()
        except Exception:
            self.giveUp(self.logCrash())
        finally:
            self._busy = False
        if self._flushDue and not self.closed:
            self._batch.add(self.flush)

    # Floods.

    def wasted(self, what: str = "frames that do no work") -> None:
        """Count something that made us work and got the peer nothing. Too many end the link."""
        if not self._wastedFrames.spend(self.liveness.heardAt):
            self.giveUp(LimitExceeded("maxWastedFrames", f"the peer sent a flood of {what}"))

    def useful(self, count: float = 1) -> None:
        """Work got done, which excuses C{count} frames that do none."""
        self._wastedFrames.refill(count)

    # The end.

    def markClosed(self) -> None:
        """Stop reading, flushing and watching the peer. A carrier then tells its sessions."""
        self.closed = True
        self.liveness.stop()
        self._batch.discard(self.flush)
        if self.client:
            self.unsettle()

    def unsettle(self) -> None:
        """Make C{whenSettled} wait until C{settle} is called."""
        if self._unsettled is None:
            self._unsettled = []

    def whenSettled(self, call: Callable[[], None]) -> None:
        """Report an end: at once, or as soon as the connection has finished going."""
        if self._unsettled is None:
            call()
        else:
            self._unsettled.append(call)

    def settle(self) -> None:
        calls, self._unsettled = self._unsettled or [], None
        for call in calls:
            self.guarded(call)
