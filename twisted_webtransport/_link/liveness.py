"""
Telling a dead peer from a quiet or a slow one.

A peer is alive while we hear from it. A quiet peer is probed, so that it must
say something. A peer that is slowly reading our data answers the pings that go
among that data (see C{pings}), or acknowledges it in QUIC.
"""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

from twisted.internet.interfaces import IDelayedCall

from .._common.cycles import weakly
from .._common.timers import cancelTimers
from ..error import LimitExceeded

if TYPE_CHECKING:
    from .link import Link

# While a probe is unanswered, we look this many times in an idleTimeout.
_LOOKS = 20
# A client probes after this share of a server's interval. Otherwise two ends with the same timeouts
# would often probe at the same moment, which doubles the cost of a quiet connection.
_CLIENTS_INTERVAL = 0.9
# Without a floor, rounding could leave a deadline a hair away for ever.
_SHORTEST_WAIT = 0.001


class Liveness:
    """
    A connection's three deadlines: for its handshake, for silence, and for having
    nothing open. One timer serves them all, and traffic does not move it.

    @ivar heardAt: When the peer last showed that it is alive, by C{Link.deadlines}.
    """

    __slots__ = ("_clock", "_link", "_probedAt", "_timer", "_usedAt", "heardAt")

    def __init__(self, link: Link) -> None:
        self._link = link
        self._clock = link.deadlines
        self._timer: IDelayedCall | None = None
        self._probedAt = -inf
        self.heardAt = self._usedAt = self._clock.seconds()

    def awaitSettings(self) -> None:
        """Give the peer C{handshakeTimeout} to send its SETTINGS. Call C{start} when it has."""
        link = self._link
        late = LimitExceeded("handshakeTimeout", "the peer sent no SETTINGS in time")
        self._timer = self._clock.callLater(
            link.limits.handshakeTimeout, link.guarded, link.giveUp, late
        )

    def start(self) -> None:
        """The handshake is over, so from now on the peer can be probed."""
        link = self._link
        cancelTimers(self._timer)
        self.heard()
        self._checkIn(min(self._probeInterval, link.unusedTimeout))

    def stop(self) -> None:
        cancelTimers(self._timer)
        self._link = weakly(self._link)

    def heard(self) -> float:
        """Note a sign of life, and return the time."""
        self.heardAt = now = self._clock.seconds()
        return now

    def used(self) -> None:
        """Note that something was open just now."""
        self._usedAt = self._clock.seconds()

    @property
    def _probeInterval(self) -> float:
        link = self._link
        return link.probeInterval * (_CLIENTS_INTERVAL if link.client else 1)

    def _checkIn(self, seconds: float) -> None:
        link = self._link
        if not link.closed:
            seconds = max(seconds, _SHORTEST_WAIT)
            self._timer = self._clock.callLater(seconds, link.guarded, self._check)

    def _check(self) -> None:
        link = self._link
        link.checkBacklog()
        now, timeout = self._clock.seconds(), link.limits.idleTimeout
        interval = self._probeInterval
        silentFor = now - self.heardAt
        unusedFor = 0.0 if link.inUse else now - self._usedAt
        if silentFor >= timeout:
            link.giveUp(LimitExceeded("idleTimeout", f"the peer was silent for {silentFor:.0f} s"))
            return
        if unusedFor >= link.unusedTimeout:
            link.close()
            return
        wait = interval - silentFor
        if wait <= 0:
            if now - self._probedAt >= interval:
                self._probedAt = now
                link.probe()
            wait = min(interval, timeout / _LOOKS)
        self._checkIn(min(wait, timeout - silentFor, link.unusedTimeout - unusedFor))
