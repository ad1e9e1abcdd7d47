"""
Making new TCP connections take turns, so that a crowd of them cannot stall open sessions.

The reactor reads every ready socket in one turn, and a newcomer's reads are costly: they run the
TLS handshake and start a session. Accepting slowly is not enough, since clients that were accepted
over many turns may all speak in the same one. So only a few newcomers are read in each turn. The
others wait in line, and their bytes stay in the kernel.
"""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

from twisted.internet import tcp
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from ..._common.timers import cancelTimers
from ..._tls.transport import layersOf

# First reads in each turn. Each brings a ClientHello, which is costly to answer.
FIRST_READS_PER_TURN = 8
# Later reads in each turn from connections that are still in their handshake.
HANDSHAKE_READS_PER_TURN = 16
# After its handshake, a connection is paced for this many reads more. That covers HTTP/2's preface,
# its acknowledgement of our SETTINGS, and the first request.
OPENING_READS = 3
OPENING_READS_PER_TURN = 32


class _Line:
    """Allows a number of reads in each turn, and keeps the other newcomers waiting in order."""

    def __init__(self, clock: IReactorTime, readsPerTurn: int) -> None:
        self._clock = clock
        self._readsPerTurn = readsPerTurn
        self._readsLeft = readsPerTurn
        self._nextTurn: IDelayedCall | None = None
        self.waiting: OrderedDict[Newcomer, None] = OrderedDict()

    def enter(self, newcomer: Newcomer) -> bool:
        """Say whether C{newcomer} may read now. If not, it is woken when its turn comes."""
        if self._readsLeft:
            self._spendRead()
            return True
        self.waiting[newcomer] = None
        return False

    def leave(self, newcomer: Newcomer) -> None:
        self.waiting.pop(newcomer, None)

    def reset(self) -> None:
        """Drop the timer, once no connection is left to wait for it."""
        cancelTimers(self._nextTurn)
        self._beginTurn()

    def _spendRead(self) -> None:
        self._readsLeft -= 1
        if self._nextTurn is None:
            self._nextTurn = self._clock.callLater(0, self._beginTurn)

    def _beginTurn(self) -> None:
        self._nextTurn = None
        self._readsLeft = self._readsPerTurn
        while self.waiting and self._readsLeft:
            self._spendRead()
            newcomer, _ = self.waiting.popitem(last=False)
            newcomer.wake()


class Pacer:
    """
    One server's newcomers.

    Each stage has a line of its own, so a handshake that has begun does not wait behind the
    crowd again, and run out of time.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self.arrivals = _Line(clock, FIRST_READS_PER_TURN)
        self.handshakes = _Line(clock, HANDSHAKE_READS_PER_TURN)
        self.openings = _Line(clock, OPENING_READS_PER_TURN)
        self._newcomers: set[Newcomer] = set()

    @property
    def isBehind(self) -> bool:
        """Whether some newcomers are waiting for their turn."""
        return bool(self.arrivals.waiting or self.handshakes.waiting or self.openings.waiting)

    def pace(self, transport: Any) -> Newcomer | None:
        """Pace the socket under C{transport}, if it has one of Twisted's."""
        *_, innermost = layersOf(transport)
        if not isinstance(innermost, tcp.Server):
            return None
        newcomer = Newcomer(self, innermost)
        self._newcomers.add(newcomer)
        return newcomer

    def forget(self, newcomer: Newcomer) -> None:
        self._newcomers.discard(newcomer)
        for line in self.arrivals, self.handshakes, self.openings:
            line.leave(newcomer)
            if not self._newcomers:
                line.reset()


class Newcomer:
    """
    Stands between the reactor and one connection's C{doRead}, for its first few reads.

    Unlike a wrapping protocol, this works under any endpoint's TLS and costs nothing afterwards.
    """

    def __init__(self, pacer: Pacer, connection: Any) -> None:
        self._pacer = pacer
        self._connection = connection
        self._line = pacer.arrivals
        self._openingReadsLeft = OPENING_READS
        self._hasTurn = False
        connection.doRead = self._read
        connection.stopReading = self._stopReading

    @property
    def awaitsFirstRead(self) -> bool:
        """Whether the peer has spoken, and we have yet to listen."""
        arrivals = self._pacer.arrivals
        return self in arrivals.waiting or (self._hasTurn and self._line is arrivals)

    def handshakeCompleted(self) -> None:
        self._line = self._pacer.openings

    def wake(self) -> None:
        """Have the reactor read the connection, which has waited for its turn."""
        self._hasTurn = True
        self._connection.startReading()

    def release(self) -> None:
        """Stop pacing the connection."""
        for name in "doRead", "stopReading":
            vars(self._connection).pop(name, None)
        self._pacer.forget(self)

    def _stopReading(self) -> None:
        """Leave the line if the connection is paused or closed, so that L{wake} cannot undo it."""
        self._line.leave(self)
        self._connection.reactor.removeReader(self._connection)

    def _read(self) -> Any:
        connection = self._connection
        if not (self._hasTurn or self._line.enter(self)):
            connection.reactor.removeReader(connection)
            return None
        self._hasTurn = False
        if self._line is self._pacer.arrivals:
            self._line = self._pacer.handshakes
        elif self._line is self._pacer.openings:
            self._openingReadsLeft -= 1
            if not self._openingReadsLeft:
                self.release()
        return type(connection).doRead(connection)
