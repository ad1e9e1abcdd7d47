"""
The datagrams that wait to be passed on to a group's members.

Each round of the members takes a share of the queue, and every member is sent that same
share. So when there are too many, all members lose the same ones: the oldest.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

from twisted.internet.interfaces import IReactorTime

from .._common.totals import groupTotals
from .._session.session import WebTransportSession

# The most that may wait, in seconds and in bytes. A datagram counts as its size plus the overhead.
MAX_WAIT = 1.0
MAX_BYTES = 2**21
_OVERHEAD = 128
# A round takes as many datagrams as make about this many sends, within the two bounds below.
_SENDS_PER_ROUND = 2**14
_SMALLEST_SHARE, _LARGEST_SHARE = 16, 1024


class _Datagram(NamedTuple):
    number: int
    data: bytes
    exclude: WebTransportSession | None
    queuedAt: float


@dataclass(slots=True)
class _Place:
    """
    @ivar next: The number of the first datagram that a member was neither sent nor has lost.
    @ivar excluded: The numbers, from there on, of those that are not meant for it.
    """

    next: int
    excluded: list[int] = field(default_factory=list)

    def moveTo(self, number: int) -> int:
        """Move forward, and return how many of the datagrams passed were meant for the member."""
        if number <= self.next:
            return 0
        passed, self.next = number - self.next, number
        if self.excluded:
            ahead = [each for each in self.excluded if each >= number]
            passed -= len(self.excluded) - len(ahead)
            self.excluded = ahead
        return passed


class DatagramQueue:
    """
    @ivar waiting: The datagrams that no round has taken yet.
    @ivar share: Those that the current round sends.
    @ivar dropped: One for each member that lost a datagram.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._places: dict[int, _Place] = {}
        self._nextNumber = self._waitingBytes = 0
        self.waiting: deque[_Datagram] = deque()
        self.share: list[_Datagram] = []
        self.dropped = 0

    def add(self, session: WebTransportSession) -> None:
        self._places[id(session)] = _Place(self._nextNumber)

    def remove(self, session: WebTransportSession) -> None:
        self._countDropped(self._places.pop(id(session)).moveTo(self._nextNumber))
        if not self._places:
            self.waiting.clear()
            self.share, self._waitingBytes = [], 0

    def append(self, data: bytes, exclude: WebTransportSession | None) -> None:
        if self._waitingBytes > MAX_BYTES:
            # Make plenty of room, because counting the losses visits every member.
            while self._waitingBytes > MAX_BYTES // 2:
                self._pop()
            self.share = []
            self._countLosses()
        if (place := self._places.get(id(exclude))) is not None:
            place.excluded.append(self._nextNumber)
        self.waiting.append(_Datagram(self._nextNumber, data, exclude, self._clock.seconds()))
        self._nextNumber += 1
        self._waitingBytes += len(data) + _OVERHEAD

    def _pop(self) -> _Datagram:
        datagram = self.waiting.popleft()
        self._waitingBytes -= len(datagram.data) + _OVERHEAD
        return datagram

    def _countLosses(self) -> None:
        """Move every member past the datagrams that no longer wait."""
        oldest = self.waiting[0].number if self.waiting else self._nextNumber
        self._countDropped(sum(place.moveTo(oldest) for place in self._places.values()))

    def _countDropped(self, count: int) -> None:
        self.dropped += count
        groupTotals.datagramsDropped += count

    def _shareSize(self) -> int:
        return max(_SMALLEST_SHARE, min(_SENDS_PER_ROUND // len(self._places), _LARGEST_SHARE))

    def beginRound(self) -> None:
        if self.waiting:
            self.share = [self._pop() for _ in range(min(len(self.waiting), self._shareSize()))]

    def endRound(self) -> None:
        """Drop the datagrams that have waited too long."""
        self.share = []
        tooOld = self._clock.seconds() - MAX_WAIT
        if self.waiting and self.waiting[0].queuedAt < tooOld:
            while self.waiting and self.waiting[0].queuedAt < tooOld:
                self._pop()
            self._countLosses()

    def sendShare(self, session: WebTransportSession) -> None:
        self._send(session, self.share)

    def handOver(self, session: WebTransportSession) -> None:
        """Send a member this round's share and the next one's, ahead of its turn."""
        if self.share or self.waiting:
            self._send(session, list(chain(self.share, islice(self.waiting, self._shareSize()))))

    def _send(self, session: WebTransportSession, datagrams: list[_Datagram]) -> None:
        if (place := self._places.get(id(session))) is None:
            return
        first, supported = place.next, session.features.datagrams
        place.moveTo(datagrams[-1].number + 1)
        for number, data, exclude, _ in datagrams:
            wanted = number >= first and exclude is not session
            if wanted and not (supported and session.sendDatagram(data)):
                self._countDropped(1)
