"""
What a capsule session sends next: control first, then datagrams and streams.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from .._carrier.budget import Account, reservedWindow, sessionReserve
from .._carrier.credit import SendCredit, SessionWindow
from .._carrier.interface import StreamWriter
from .._carrier.limits import Limits
from .._carrier.queues import DatagramQueue, Scheduler
from .._carrier.varint import encode
from . import capsules
from .capsules import controlCapsule, streamHeader
from .dialects import Dialect
from .streams import OPEN, CapsuleStream, StreamCounts

# A writer, how many of its bytes went out, and whether its FIN did.
Progress = list[tuple[StreamWriter, int, bool]]
# Beside other streams, a window need only carry this many bytes a second: a gigabit.
_SHARED_RATE = 1 << 27


class Output:
    """
    Capsules are made as late as possible, so that what waits here is bounded
    by the number of streams.
    """

    def __init__(
        self,
        dialect: Dialect,
        limits: Limits,
        credit: SendCredit,
        counts: tuple[StreamCounts, StreamCounts],
        account: Account,
        wake: Callable[[], None],
        onBlocked: Callable[[], None],
    ) -> None:
        self.dialect = dialect
        self._limits = limits
        self._counts = counts
        self._onBlocked = onBlocked
        self._budget = budget = account.budget
        self.wake = wake
        self.credit = credit
        # Early sessions start at speed, on what a full connection would leave over.
        over = budget.spare - (limits.maxSessions - budget.accounts) * sessionReserve(limits)
        lead = max(over // 3, limits.streamWindow if budget.accounts == 1 else 0)
        self.window = SessionWindow(
            account, limits.sessionWindow, reservedWindow(limits), lead, wake
        )
        # Whether anything went out that depends on which capsule is FIN.
        self.sentStreamCapsule = False
        self.holding = False
        self._control: list[bytes] = []
        self._owed: dict[CapsuleStream, None] = {}
        self._datagrams = DatagramQueue(limits.datagramBuffer, account)
        self._ready: Scheduler[CapsuleStream] = Scheduler()
        self._starved: dict[CapsuleStream, None] = {}

    @property
    def pending(self) -> bool:
        streams = self._ready.waiting and not self.holding
        return bool(streams or self._datagrams.size or self._control)

    def control(self, kind: int, *values: int) -> None:
        self._control.append(controlCapsule(kind, *values))
        self.wake()

    def open(self, stream: CapsuleStream) -> None:
        """Peers ignore or reject control capsules for a stream not yet seen."""
        self.sentStreamCapsule = True
        self._control.append(streamHeader(self.dialect.dataCapsule, stream.encodedID, 0))
        self.wake()

    def datagram(self, payload: bytes) -> bool:
        if len(payload) > self._limits.maxDatagramSize:
            return False
        if not self._datagrams.size:
            self.wake()
        return self._datagrams.offer(b"\x00" + encode(len(payload)) + payload)

    def schedule(self, stream: CapsuleStream) -> None:
        if stream.sending and not stream.queued:
            self._ready.add(stream)
            self.wake()

    def switchTo(self, dialect: Dialect) -> None:
        self.dialect = dialect

    def hold(self) -> None:
        self.holding = True

    def resume(self) -> None:
        if self.holding:
            self.holding = False
            self.wake()

    def sessionCreditArrived(self) -> None:
        starved, self._starved = self._starved, {}
        for stream in starved:
            self.schedule(stream)

    def consumed(self, stream: CapsuleStream | None, size: int) -> None:
        self.window.consume(size)
        self.checkCredit(stream)

    def checkCredit(self, stream: CapsuleStream | None) -> None:
        """A grant falls due as we read, and also as the peer uses up what it has."""
        if stream is not None and stream.receiving is OPEN and stream.window.grantDue():
            self._owed[stream] = None
            self.wake()
        elif self.window.grantDue():
            self.wake()

    def forget(self, stream: CapsuleStream) -> None:
        self._starved.pop(stream, None)
        self._owed.pop(stream, None)
        if stream.window.growth:
            self.window.widen(-stream.window.shrink(self._budget))

    def produce(self, room: int, now: float) -> tuple[bytes, Progress]:
        """
        About C{room} bytes: capsules are never split, so it may be a few more.
        """
        pieces, self._control = self._control, []
        self._grants(pieces, now)
        progress: Progress = []
        streams = self._ready.waiting and not self.holding
        if self._datagrams.size:
            datagrams = b"".join(self._datagrams.take(room // 2 if streams else room))
            pieces.append(datagrams)
            room -= len(datagrams)
        # At least one stream gets a turn, so that datagrams cannot starve them.
        while streams and self._ready.waiting:
            stream = self._ready.pop()
            if stream.sending:
                room -= self._streamTurn(
                    stream, self._ready.share(room) if room > 0 else 1, pieces, progress
                )
                if room <= 0:
                    break
        return b"".join(pieces), progress

    def last(self) -> bytes:
        """Take what is owed before a close: resets, stops and queued datagrams."""
        control, self._control = self._control, []
        return b"".join(control + self._datagrams.take(self._datagrams.size))

    def _grants(self, pieces: list[bytes], now: float) -> None:
        if self._owed:
            owed, self._owed = self._owed, {}
            for stream in owed:
                if stream.receiving is OPEN:
                    window = stream.window
                    self._resize(stream, now)
                    if window.grant():
                        limit = window.limit
                        pieces.append(controlCapsule(capsules.MAX_STREAM_DATA, stream.id, limit))
        if self.window.grant(now):
            pieces.append(controlCapsule(capsules.MAX_DATA, self.window.limit))
        for counts in self._counts:
            # At once, because a browser fails rather than waits for a stream.
            if (incoming := counts.incoming).consumed and incoming.grant():
                pieces.append(controlCapsule(counts.grantType, incoming.limit))

    def _resize(self, stream: CapsuleStream, now: float) -> None:
        """Whatever a stream's window lets the peer queue in TCP, other streams wait behind."""
        budget, window = self._budget, stream.window
        cap = self._limits.maxStreamWindow
        if stream.hasCompany(self.window.received, now):
            cap = min(cap, int(budget.roundTrip * _SHARED_RATE))
        window.useAtMost(cap)
        self.window.widen(window.tune(now, cap, budget))

    def _streamTurn(
        self, stream: CapsuleStream, room: int, pieces: list[bytes], progress: Progress
    ) -> int:
        dialect, outbox = self.dialect, stream.writer.outbox
        own, shared = stream.credit, self.credit
        size = min(outbox.size, room, own.limit - own.used, shared.limit - shared.used)
        if size > 0:
            own.used += size
            shared.used += size
            if dialect.streamZeroPayload and not stream.id:
                pieces += _inPieces(dialect, outbox.take(size), dialect.streamZeroPayload)
            else:
                header = streamHeader(dialect.dataCapsule, stream.encodedID, size)
                pieces += header, outbox.take(size)
        else:
            size = 0
        fin = stream.writer.finishing and not outbox.size
        if fin:
            # Always on its own: Node and Firefox lose parts of a FIN with data.
            pieces.append(streamHeader(dialect.finCapsule, stream.encodedID, 0))
            stream.sending = False
        elif outbox.size:
            self._requeue(stream, pieces)
        if size or fin:
            self.sentStreamCapsule = True
            progress.append((stream.writer, size, fin))
        return size

    def _requeue(self, stream: CapsuleStream, pieces: list[bytes]) -> None:
        own, shared = stream.credit, self.credit
        if own.newlyBlocked():
            pieces.append(controlCapsule(capsules.STREAM_DATA_BLOCKED, stream.id, own.limit))
        if shared.newlyBlocked():
            pieces.append(controlCapsule(capsules.DATA_BLOCKED, shared.limit))
            self._onBlocked()
        if shared.used >= shared.limit:
            self._starved[stream] = None
        elif own.used < own.limit:
            self._ready.add(stream)


def _inPieces(dialect: Dialect, data: bytes, most: int) -> Iterator[bytes]:
    """Stream 0's data, as capsules of at most that many bytes."""
    for at in range(0, len(data), most):
        piece = data[at : at + most]
        yield streamHeader(dialect.dataCapsule, b"\0", len(piece)) + piece
