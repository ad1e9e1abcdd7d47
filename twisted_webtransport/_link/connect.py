"""
The life of a CONNECT stream, on any carrier. Every close is decided here.

A close has three steps, and one deadline watches them all:

 1. C{beginClose}: the session's writers hand over what they still hold.
 2. C{close}: the carrier sends our close, and ends its half of the stream.
 3. C{releaseIfDone}: both halves have ended, and the peer is known to have all
    our data. Only now does the application's C{close()} succeed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto

from .._carrier.budget import Account
from .._carrier.interface import SessionListener
from .._common.cycles import forgetFrames
from .._common.timers import ProgressTimer, cancelTimers
from ..error import LimitExceeded, SessionAborted, SessionClosed
from .link import Link


class State(Enum):
    REQUESTED = auto()
    # The peer ended its half before the session began.
    REQUESTED_AND_ENDED = auto()
    OPEN = auto()
    # From here on, the listener hears only that it is released.
    CLOSING = auto()
    PEER_ENDED = auto()
    END_SENT = auto()
    BOTH_ENDED = auto()
    RELEASED = auto()


# An event that a state does not list changes nothing. Any state can be released.
_TRANSITIONS = {
    State.REQUESTED: {
        "start": State.OPEN,
        "close": State.CLOSING,
        "peer's end": State.REQUESTED_AND_ENDED,
    },
    State.REQUESTED_AND_ENDED: {"start": State.OPEN, "close": State.PEER_ENDED},
    State.OPEN: {"close": State.CLOSING},
    State.CLOSING: {"our end": State.END_SENT, "peer's end": State.PEER_ENDED},
    State.PEER_ENDED: {"our end": State.BOTH_ENDED},
    State.END_SENT: {"peer's end": State.BOTH_ENDED},
}
_UNSTARTED = (State.REQUESTED, State.REQUESTED_AND_ENDED)
LIVE = (State.OPEN, *_UNSTARTED)
END_UNSENT = (State.CLOSING, State.PEER_ENDED)


class ConnectStream(ABC):
    """
    The part of a L{SessionCarrier} that opens and ends it.

    @ivar onAbandoned: Called if the stream ends before there is a session.
    @ivar ending: Whether either end has begun to end the stream in an orderly way.
    """

    def __init__(self, link: Link, account: Account) -> None:
        self.link = link
        self.clock = link.clock
        self.limits = link.limits
        self.account = account
        self.state = State.REQUESTED
        self.ending = False
        self.onAbandoned: Callable[[SessionAborted], None] | None = None
        self._listener: SessionListener | None = None
        self._early = bytearray()
        self._undelivered: SessionAborted | None = None
        self._deadline: ProgressTimer | None = None

    # For a carrier to fill in.

    @abstractmethod
    def feed(self, data: bytes) -> None:
        """Read the stream's own bytes. Raise L{SessionAborted} for a broken rule."""

    @abstractmethod
    def checkCleanEnd(self) -> None:
        """Raise if the peer may not end the stream here."""

    @abstractmethod
    def sendClose(self, closed: SessionClosed | None) -> None:
        """Send our close, or answer the peer's. Call C{endSent} when that is out."""

    @property
    @abstractmethod
    def delivered(self) -> bool:
        """Whether the peer is known to have all of the stream data that was sent."""

    @property
    @abstractmethod
    def progress(self) -> object:
        """A value that changes while our data is reaching the peer."""

    def askForReceipt(self) -> None:  # noqa: B027
        """Have the peer confirm what was sent, if it does not do so unasked."""

    def checkDelivery(self) -> None:  # noqa: B027
        """Called now and then during a close, to bring C{progress} up to date."""

    @abstractmethod
    def tearDown(self, cause: SessionAborted | None) -> None:
        """Leave the connection, with a reset if the stream is still open."""

    # The state.

    def _on(self, event: str) -> None:
        self.state = _TRANSITIONS.get(self.state, {}).get(event, self.state)

    @property
    def started(self) -> bool:
        return self.state not in _UNSTARTED

    @property
    def over(self) -> bool:
        return self.state not in LIVE

    @property
    def listener(self) -> SessionListener | None:
        """Whoever is to hear of streams and datagrams now."""
        return self._listener if self.state in LIVE else None

    def attach(self, listener: SessionListener) -> None:
        self._listener, self.onAbandoned = listener, None

    def start(self) -> None:
        ended = self.state is State.REQUESTED_AND_ENDED
        self._on("start")
        early, self._early = bytes(self._early), bytearray()
        self.receive(early)
        if ended:
            self.endReceived()

    def receive(self, data: bytes) -> None:
        try:
            if self.state not in _UNSTARTED:
                self.feed(data)
            elif len(self._early) + len(data) > self.limits.maxEarlyBytes:
                raise LimitExceeded("maxEarlyBytes", "too much was sent before acceptance")
            else:
                self._early += data
        except SessionAborted as error:
            if not self.over:
                self.lost(error)

    # Closing.

    def beginClose(self) -> None:
        if self._deadline is None and self.state is not State.RELEASED:
            seconds = self.limits.closeTimeout
            self._deadline = ProgressTimer(self.clock, seconds, self._measure, self._stalled)

    def _measure(self) -> object:
        self.checkDelivery()
        # Bytes that we have merely sent are no progress: buffers take them for a dead peer too.
        return self.ending, self.progress

    def _stalled(self) -> None:
        listener = self.listener
        if self.ending or listener is None:
            why = "the peer did not take the end of the session"
        elif unsent := listener.unsentBytes:
            why = f"{unsent} bytes were unsent when closing, and nothing moved"
        else:
            why = "data was unacknowledged when closing, and nothing moved"
        self.lost(LimitExceeded("closeTimeout", why))

    def close(self, code: int, reason: str) -> None:
        if not self.over:
            self._on("close")
            self.expectEnd()
            self.sendClose(SessionClosed(code, reason))

    def peerClosed(self, reason: SessionClosed) -> None:
        if (listener := self.listener) is not None:
            self._on("close")
            listener.ended(reason)
            if self.state is not State.RELEASED:
                self.expectEnd()
                self.sendClose(None)

    def peerDiscarded(self) -> None:
        self._undelivered = SessionAborted("the peer closed the session before it had all our data")

    def expectEnd(self) -> None:
        """The stream is about to end. Do not wait for that for ever."""
        if self.state is not State.RELEASED:
            self.ending = True
            # Ahead of our close, because a peer may hang up as soon as it reads that.
            self.askForReceipt()
            self.beginClose()

    def endSent(self) -> None:
        self._on("our end")
        self.releaseIfDone()

    def endReceived(self) -> None:
        if self.state is State.OPEN:
            try:
                self.checkCleanEnd()
            except SessionAborted as error:
                self.lost(error)
            self.peerClosed(SessionClosed(byPeer=True))
        self._on("peer's end")
        self.releaseIfDone()

    def releaseIfDone(self) -> None:
        if self.state is State.BOTH_ENDED and self.delivered:
            self.release()

    def abort(self, error: SessionAborted) -> None:
        self._fail(error, None)

    def lost(self, error: SessionAborted) -> None:
        self._fail(error, self.listener)

    def _fail(self, error: SessionAborted, listener: SessionListener | None) -> None:
        forgetFrames(error)
        # close() fails only if our end is unsent or data is unconfirmed. A missing answer
        # alone is no loss: a peer may hang up once it has our close.
        if self.state in END_UNSENT or not self.delivered:
            self._undelivered = error
        abandoned, self.onAbandoned = self.onAbandoned, None
        self._on("close")
        try:
            if listener is not None:
                listener.ended(error)
        finally:
            self.release(error)
        if abandoned is not None:
            abandoned(error)

    def release(self, cause: SessionAborted | None = None) -> None:
        if self.state is State.RELEASED:
            return
        self.state, listener, self._listener = State.RELEASED, self._listener, None
        self.onAbandoned, error = None, self._undelivered
        cancelTimers(self._deadline)
        self.account.close()
        try:
            self.tearDown(cause)
        finally:
            if listener is not None:
                self.link.whenSettled(lambda: listener.released(error))
