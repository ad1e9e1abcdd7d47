"""
A group's members in this process, and the passing on of what is sent to them.

Writing every message to every member as it is sent would stop the process for as long as
messages times members takes. So a send only queues. The members are then visited in
*rounds*, a slice of them in each turn of the reactor, and a visit writes all that waits
for that member at once.

An application must not notice the delay. Before it writes to a member's stream, opens
another, removes the member or closes it, the member *hands over* what waits for it.
"""

from __future__ import annotations

from collections import deque
from functools import partial
from typing import ClassVar

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime

from .._common.addresses import describeAddress
from .._common.batch import batchOf
from .._common.log import RateLimitedLog
from .._common.totals import groupTotals
from .._session.session import WebTransportSession
from .._session.stream import WebTransportStream
from .datagrams import DatagramQueue
from .member import Bounds, Member
from .messages import MessageList
from .relay import RedisChannel, RedisRelay
from .senders import Senders

# The work of one slice, in steps. Each datagram and each link of the message list is a step.
SLICE_STEPS = 2048
STEPS_PER_VISIT = 16


class FanOut:
    """
    Serves the members in this process. It listens to Redis only while it has members.

    @param closeCode: C{None} if slow members are skipped.
    @param name: The group's, for the log.
    @ivar members: By the identity of their sessions, which need not be hashable.
    """

    # The token of the group that was last sent a message: see _keepOrderAcrossGroups.
    _lastToSend: ClassVar[object] = None

    def __init__(
        self, clock: IReactorTime, bounds: Bounds, closeCode: int | None, name: str | None
    ) -> None:
        self._name = name
        self._clock = clock
        self._batch = batchOf(clock)
        self._log = RateLimitedLog(clock)
        self._bounds = bounds
        self._closeCode = closeCode
        self._channel: RedisChannel | None = None
        self._token = object()
        self.members: dict[int, Member] = {}
        self.messages = MessageList()
        self.datagrams = DatagramQueue(clock)
        self._senders = Senders(clock, bounds, self.messages)
        # The members whose streams other groups also write to.
        self._sharing: dict[Member, None] = {}
        # The members that this round has yet to visit, and the list's offset when it began.
        self._unvisited: deque[Member] = deque()
        self._roundOffset = 0
        # No member's position in the message list is before this offset.
        self._oldestOffset = 0
        self.messagesDropped = self.membersClosed = 0

    def connect(self, relay: RedisRelay, name: str) -> RedisChannel:
        """Make the channel that delivers other processes' messages to these members."""
        self._channel = RedisChannel(relay, name, self._append, self.sendDatagram)
        return self._channel

    def add(self, session: WebTransportSession, stream: WebTransportStream | None) -> None:
        if not self.members and self._channel is not None:
            self._channel.subscribe()
        member = Member(self, self._clock, self._bounds, session, stream)
        self.members[id(session)] = member
        groupTotals.members += 1
        self.datagrams.add(session)
        member.start()
        self.wakeSenders()

    # Sending.

    def sendMessage(self, data: bytes, exclude: WebTransportSession | None) -> Deferred[None]:
        self._append(data, exclude)
        return self._senders.whenRoom(exclude)

    def _append(self, data: bytes, exclude: WebTransportSession | None = None) -> None:
        """Add a message to the shared list, for the next round to write."""
        if self._sharing:
            self._keepOrderAcrossGroups()
        # With no members only the overhead counts, so that a loop of sends still yields.
        self.messages.append(data if self.members else b"", exclude)
        if (excluded := self.members.get(id(exclude))) is not None:
            excluded.noteExclusion()
        if self.members or self._senders.tooFarAhead:
            self._batch.add(self._runSlice)
        if not self.members:
            # Nobody will read the message, so let go of it.
            self.messages.end()
        elif self.messages.offset - self._oldestOffset > self._bounds.maxBuffer:
            self._enforceMaxBuffer()

    def _keepOrderAcrossGroups(self) -> None:
        """On a stream that several groups write to, let the others' earlier messages go first."""
        if FanOut._lastToSend is not self._token:
            FanOut._lastToSend = self._token
            for member in list(self._sharing):
                member.letOthersGoFirst()

    def _enforceMaxBuffer(self) -> None:
        """Judge the members that are furthest behind now: a burst may not wait for a round."""
        limit = self.messages.offset - self._bounds.maxBuffer
        for member in list(self.members.values()):
            if member.offset < limit:
                member.deliver()
        offsets = (member.offset for member in self.members.values())
        self._oldestOffset = min(offsets, default=self.messages.offset)

    def sendDatagram(self, data: bytes, exclude: WebTransportSession | None = None) -> None:
        if self.members:
            self.datagrams.append(data, exclude)
            self._batch.add(self._runSlice)

    # Rounds.

    def _runSlice(self) -> None:
        """Visit the next few members. The batch flushes their connections before the next slice."""
        unvisited, datagrams = self._unvisited, self.datagrams
        if not unvisited:
            unvisited.extend(self.members.values())
            self._roundOffset = self.messages.offset
            datagrams.beginRound()
        try:
            steps = 0
            while unvisited and steps < SLICE_STEPS:
                member = unvisited.popleft()
                steps += STEPS_PER_VISIT + member.deliver()
                if datagrams.share:
                    steps += len(datagrams.share)
                    datagrams.sendShare(member.session)
        finally:
            # Even after an exception, so that one member's fault does not strand the rest.
            if unvisited:
                self._batch.add(self._runSlice)
            else:
                self._endRound()

    def _endRound(self) -> None:
        self.datagrams.endRound()
        if self.datagrams.waiting or self.messages.offset > self._roundOffset:
            self._batch.add(self._runSlice)
        self._senders.roundEnded(self._roundOffset, self.members.values())

    # The Owner interface, which members call.

    def wakeSenders(self) -> None:
        self._senders.wake()

    def dropped(self, count: int) -> None:
        self.messagesDropped += count
        groupTotals.messagesDropped += count

    def sharesStream(self, member: Member) -> None:
        self._sharing[member] = None
        FanOut._lastToSend = None

    def tooSlow(self, member: Member) -> None:
        what = "skipping" if self._closeCode is None else "closing"
        group = "a group" if self._name is None else f"the group {self._name!r:.200}"
        request = member.session.request
        peer = describeAddress(request.peer)
        why = f"its session at {request.path[:200]!r} is too far behind"
        self._log.warn("slow-member", f"{peer}: {what} a member of {group}", why)
        if self._closeCode is None:
            member.skip()
        else:
            self.membersClosed += 1
            groupTotals.membersClosed += 1
            member.giveUp()
            # Members often become slow together, and each close runs the application's hooks.
            self._batch.add(partial(self._closeSlow, member, self._closeCode))
        self.wakeSenders()

    def _closeSlow(self, member: Member, code: int) -> None:
        # End the session before removing the member. Leaving finishes the member's
        # stream, which would look like a clean end.
        session = member.session
        if session.features.closeReason:
            session.close(code, "too slow", flush=False)
        else:
            session.abort()
        self.lost(member)

    def lost(self, member: Member) -> None:
        if self.members.get(id(member.session)) is member:
            del self.members[id(member.session)]
            groupTotals.members -= 1
            self._sharing.pop(member, None)
            self.datagrams.remove(member.session)
            if not self.members and self._channel is not None:
                self._channel.unsubscribe()
            member.leave()
            self.wakeSenders()
