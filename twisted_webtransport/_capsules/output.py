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
from .._common.cycles import doNothing
from . import capsules
from .capsules import controlCapsule, streamHeader
from .dialects import Dialect
from .receipts import ReceiptWriter
from .streams import OPEN, CapsuleStream, StreamCounts

# A writer, how many of its bytes went out, and whether its FIN did.
Progress = list[tuple[StreamWriter, int, bool]]
# While other streams are busy, a stream's window is sized for this many bytes a second (a
# gigabit) and no more.
_SHARED_RATE = 1 << 27


class Output:
    """
    Decides what one session sends, and keeps it within the peer's credit.

    Stream data and grants become capsules only in C{produce}, when the pipe can take them.
    Until then we note only which streams are due, so a peer that does not read cannot make
    those capsules pile up.

    @param onBlocked: Called when data is first held up by the peer's current session limit.
    @ivar credit: What the peer lets us send, on all streams together.
    @ivar window: What we let the peer send, on all streams together.
    @ivar wake: Asks the pipe to call C{produce} soon.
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
        # Let the peer send further ahead from the start, using memory that stays free even
        # at maxSessions. A session that is alone gets at least one stream's window.
        stillReserved = (limits.maxSessions - budget.accounts) * sessionReserve(limits)
        surplus = budget.spare - stillReserved
        lead = max(surplus // 3, limits.streamWindow if budget.accounts == 1 else 0)
        self.window = SessionWindow(
            account, limits.sessionWindow, reservedWindow(limits), lead, wake
        )
        # Whether we have made a WT_STREAM. From then on, the dialect cannot be switched.
        self.sentStreamCapsule = False
        self._streamsPaused = False
        # Encoded capsules, which go out ahead of all data.
        self._control: list[bytes] = []
        self.receipts = ReceiptWriter()
        # Here and below, a dict of None serves as a set that keeps its order.
        self._grantsDue: dict[CapsuleStream, None] = {}
        self._streamsRetired = False
        self._datagrams = DatagramQueue(limits.datagramBuffer, account)
        self._ready: Scheduler[CapsuleStream] = Scheduler()
        self._awaitingSessionCredit: dict[CapsuleStream, None] = {}

    @property
    def pending(self) -> bool:
        streams = self._ready.waiting and not self._streamsPaused
        return bool(streams or self._datagrams.size or self._control or self.receipts.owed)

    def control(self, kind: int, *values: int) -> None:
        self._control.append(controlCapsule(kind, *values))
        self.wake()

    def open(self, stream: CapsuleStream) -> None:
        """
        Announce a stream of ours with an empty WT_STREAM.

        Peers ignore or reject control capsules for a stream that they have not yet seen.
        """
        self.sentStreamCapsule = True
        self._control.append(streamHeader(self.dialect.dataCapsule, stream.encodedID, 0))
        self.wake()

    def datagram(self, payload: bytes) -> bool:
        """Queue a datagram. Return C{False} if it is too large or the queue is full."""
        if len(payload) > self._limits.maxDatagramSize:
            return False
        if not self._datagrams.size:
            self.wake()
        # Queued as a whole capsule. The type of DATAGRAM is 0.
        return self._datagrams.offer(b"\x00" + encode(len(payload)) + payload)

    def schedule(self, stream: CapsuleStream) -> None:
        if stream.sending and not stream.queued:
            self._ready.add(stream)
            self.wake()

    def switchTo(self, dialect: Dialect) -> None:
        self.dialect = dialect

    def pauseStreams(self) -> None:
        """Send no stream data until C{resumeStreams}. Control capsules and datagrams still go."""
        self._streamsPaused = True

    def resumeStreams(self) -> None:
        if self._streamsPaused:
            self._streamsPaused = False
            self.wake()

    def sessionCreditArrived(self) -> None:
        waiting, self._awaitingSessionCredit = self._awaitingSessionCredit, {}
        for stream in waiting:
            self.schedule(stream)

    def consumed(self, stream: CapsuleStream | None, size: int) -> None:
        """Count bytes as read. C{stream} is C{None} if they were discarded."""
        self.window.consume(size)
        self.checkCredit(stream)

    def checkCredit(self, stream: CapsuleStream | None) -> None:
        """
        Ask for a turn to send if a grant is due, for this stream or for the session.

        A grant falls due as we read, and also as the peer uses up the credit that it has.
        """
        if stream is not None and stream.receiving is OPEN and stream.window.grantDue():
            self._grantsDue[stream] = None
            self.wake()
        elif self.window.grantDue():
            self.wake()

    def peerBlocked(self, stream: CapsuleStream, limit: int) -> None:
        """
        Grant all that has been read of a stream, however little, if the peer is at its limit.

        Firefox sometimes counts its credit as used before it has sent the bytes, and then sends
        none of them until a grant comes.
        """
        window = stream.window
        if limit == window.limit and window.consumed + window.size > limit:
            self._grantsDue[stream] = None
            self.wake()

    def retired(self, counts: StreamCounts) -> None:
        """One of the peer's streams is done with, so let the peer open another in its place."""
        counts.incoming.consumed += 1
        self._streamsRetired = True
        self.wake()

    def forget(self, stream: CapsuleStream) -> None:
        """Drop what is noted for a finished stream, and give back its window's growth."""
        self._awaitingSessionCredit.pop(stream, None)
        self._grantsDue.pop(stream, None)
        if stream.window.growth:
            self.window.widen(-stream.window.returnGrowth(self._budget))

    def produce(self, room: int, now: float) -> tuple[bytes, Progress]:
        """
        Make about C{room} bytes of capsules, and list the writers whose data is among them.

        Capsules are made whole and control capsules always go, so there may be more bytes.
        """
        pieces, self._control = self._control, []
        if self.receipts.owed:
            pieces.append(self.receipts.take())
        self._addGrants(pieces, now)
        progress: Progress = []
        streams = self._ready.waiting and not self._streamsPaused
        if self._datagrams.size:
            # Datagrams leave half of the room to any streams that are waiting.
            datagrams = b"".join(self._datagrams.take(room // 2 if streams else room))
            pieces.append(datagrams)
            room -= len(datagrams)
        # At least one stream gets a turn, so that datagrams cannot starve them.
        while streams and self._ready.waiting:
            stream = self._ready.pop()
            if stream.sending:
                share = self._ready.share(room) if room > 0 else 1
                room -= self._streamTurn(stream, share, pieces, progress)
                if room <= 0:
                    break
        return b"".join(pieces), progress

    def takeFinal(self) -> bytes:
        """Take what must go out before a close: control capsules, a receipt and datagrams."""
        control, self._control = self._control, []
        control.append(self.receipts.takeFinal())
        return b"".join(control + self._datagrams.take(self._datagrams.size))

    def breakCycles(self) -> None:
        """Let go of the pipe and the streams, as nothing more will be sent."""
        self.wake = self._onBlocked = doNothing
        self.window.close()
        self._ready.clear()

    def _addGrants(self, pieces: list[bytes], now: float) -> None:
        """Add the credit that is due: for each stream's data, the session's, and new streams."""
        if self._grantsDue:
            due, self._grantsDue = self._grantsDue, {}
            for stream in due:
                if stream.receiving is OPEN:
                    window = stream.window
                    self._tuneWindow(stream, now)
                    if window.grant():
                        limit = window.limit
                        pieces.append(controlCapsule(capsules.MAX_STREAM_DATA, stream.id, limit))
        if self.window.grant(now):
            pieces.append(controlCapsule(capsules.MAX_DATA, self.window.limit))
        if self._streamsRetired:
            self._streamsRetired = False
            for counts in self._counts:
                # Grant at once: a browser with no stream credit fails rather than waits.
                incoming = counts.incoming
                if incoming.consumed and incoming.grant():
                    pieces.append(controlCapsule(counts.grantType, incoming.limit))

    def _tuneWindow(self, stream: CapsuleStream, now: float) -> None:
        """
        Size a stream's receive window for its next grant.

        All streams share one TCP connection, so they wait behind whatever a large window
        lets the peer queue there. The window is therefore capped while other streams are
        busy.
        """
        budget, window = self._budget, stream.window
        cap = self._limits.maxStreamWindow
        stream.noteOtherTraffic(self.window.received, now)
        if now < stream.sharedUntil:
            cap = min(cap, int(budget.roundTrip * _SHARED_RATE))
        window.useAtMost(cap)
        self.window.widen(window.tune(now, cap, budget))

    def _streamTurn(
        self, stream: CapsuleStream, room: int, pieces: list[bytes], progress: Progress
    ) -> int:
        """Add as much of a stream's data as room and credit allow, and return how much."""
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
            # FIN gets an empty capsule: Node and Firefox lose parts of one that also has data.
            pieces.append(streamHeader(dialect.finCapsule, stream.encodedID, 0))
            stream.sending = False
        elif outbox.size:
            self._requeue(stream, pieces)
        if size or fin:
            self.sentStreamCapsule = True
            progress.append((stream.writer, size, fin))
        return size

    def _requeue(self, stream: CapsuleStream, pieces: list[bytes]) -> None:
        """Queue a stream that has more to send, or tell the peer which limit blocks it."""
        own, shared = stream.credit, self.credit
        if own.takeBlockedReport():
            pieces.append(controlCapsule(capsules.STREAM_DATA_BLOCKED, stream.id, own.limit))
        if shared.takeBlockedReport():
            pieces.append(controlCapsule(capsules.DATA_BLOCKED, shared.limit))
            self._onBlocked()
        # A stream that lacks only its own credit is in no queue: WT_MAX_STREAM_DATA wakes it.
        if shared.used >= shared.limit:
            self._awaitingSessionCredit[stream] = None
        elif own.used < own.limit:
            self._ready.add(stream)


def _inPieces(dialect: Dialect, data: bytes, most: int) -> Iterator[bytes]:
    """Encode stream 0's data as capsules with at most C{most} bytes of it in each."""
    for at in range(0, len(data), most):
        piece = data[at : at + most]
        yield streamHeader(dialect.dataCapsule, b"\0", len(piece)) + piece
