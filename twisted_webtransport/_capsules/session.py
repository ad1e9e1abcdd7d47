"""
One session of the capsule protocol: capsules in, calls on a listener out.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

from .._carrier.budget import Account, streamLimit
from .._carrier.credit import SendCredit
from .._carrier.interface import SessionListener, detach
from .._carrier.limits import Limits
from .._common.cycles import weakly
from ..error import (
    FlowControlViolation,
    MalformedCapsule,
    SessionAborted,
    SessionClosed,
    StreamStateViolation,
)
from . import capsules
from .capsules import CapsuleHandler, CapsuleParser
from .control import RULES
from .detection import DialectDetector
from .dialects import Dialect
from .negotiation import Choice, FirstCredit
from .output import Output, Progress
from .streams import FIN_UNCONFIRMED, FINISHED, OPEN, RESET, STOPPED, CapsuleStream, StreamCounts
from .trace import CapsuleTracer


class Pipe(Protocol):
    """What a capsule session needs from whatever carries its bytes."""

    def wake(self) -> None:
        """There is something to send."""

    def afterRoundTrip(self, call: Callable[[], None]) -> None:
        """Call back once all that the peer has sent so far has arrived."""

    def now(self) -> float: ...

    def wasted(self, what: str) -> None:
        """Count a capsule that did no useful work. A flood of them ends the session."""

    def peerClosed(self, reason: SessionClosed) -> None: ...

    def dataDiscarded(self) -> None:
        """Stream data came after the session had ended."""


class _AfterClose(CapsuleHandler):
    """Reads the capsules that follow a session's end, to tell the pipe of lost data or a close."""

    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe

    def streamData(self, data: bytes, last: bool) -> None:
        self._pipe.dataDiscarded()

    def closeCapsule(self, code: int, reason: bytes) -> None:
        self._pipe.peerClosed(SessionClosed(code, byPeer=True))


class CapsuleSession(CapsuleHandler):
    """
    One session's streams and credit, between a pipe of bytes and a listener.

    Bytes come in through C{feed}, and go out through C{produce} and C{end}. Stream data is
    checked against its stream's state and our credit before any reader sees it.

    @param announce: Whether our first credit must go out in capsules, because the peer has
        not read it in SETTINGS.
    @ivar first: The credit that the peer gave us to start with.
    @ivar streams: The streams that are not yet retired, by id.
    """

    listener: SessionListener

    def __init__(
        self,
        pipe: Pipe,
        *,
        client: bool,
        choice: Choice,
        credit: FirstCredit,
        announce: bool,
        limits: Limits,
        account: Account,
    ) -> None:
        self._pipe = pipe
        self.client = client
        self.first = credit
        # Whether each new stream needs a WT_MAX_STREAM_DATA to state its first credit.
        self._announce = announce and not choice.dialect.statesStreamCredit
        self.streams: dict[int, CapsuleStream] = {}
        # The stream whose WT_STREAM is being parsed, and whether that capsule ends it.
        self._current: CapsuleStream | None = None
        self._currentIsFin = False
        self._over = False
        self.detector = DialectDetector(self, choice, pipe.afterRoundTrip)
        self.dialect = choice.dialect
        self.limits = limits
        self.parser = CapsuleParser(self, limits)
        mostStreams = streamLimit(limits)
        self.bidirectional = StreamCounts(
            capsules.MAX_STREAMS_BIDI, SendCredit(credit.bidiStreams, credit.assumed), mostStreams
        )
        self.unidirectional = StreamCounts(
            capsules.MAX_STREAMS_UNI, SendCredit(credit.uniStreams, credit.assumed), mostStreams
        )
        counts = (self.bidirectional, self.unidirectional)
        dataCredit = SendCredit(credit.sessionData, credit.assumed)
        self.output = Output(
            self.dialect,
            limits,
            dataCredit,
            counts,
            account,
            pipe.wake,
            self.detector.sessionBlocked,
        )
        self._traceIn: CapsuleTracer | None = None
        self._traceOut: CapsuleTracer | None = None
        if self.dialect.statesStreamCredit:
            self.output.control(capsules.FIRST_STREAM_DATA, limits.streamWindow)
        if self.givesReceipts:
            # This one comes before the credit, so a page knows by then that it can ask for more.
            self.output.control(capsules.RECEIPT, 0, 0)
        # Grant at once if the budget allows a larger window than the one we advertised.
        if self.output.window.grant(0.0) or announce:
            self.output.control(capsules.MAX_DATA, self.output.window.limit)
        if announce:
            for each in counts:
                self.output.control(each.grantType, each.incoming.limit)

    @property
    def givesReceipts(self) -> bool:
        return self.dialect.givesReceipts and not self.client

    def receiptRequested(self) -> None:
        receipts = self.output.receipts
        followsData = receipts.sawData
        receipts.requested(self._pipe.now())
        self.output.wake()
        if not followsData:
            self._pipe.wasted("requests for receipts")

    def attach(self, listener: SessionListener) -> None:
        self.listener = listener

    def switchTo(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.output.switchTo(dialect)

    def setFirstStreamCredit(self, limit: int) -> None:
        self.first = replace(self.first, ourBidiData=limit, theirBidiData=limit, uniData=limit)

    def traceTo(self, write: Callable[[str], object], name: str) -> None:
        self._traceIn = CapsuleTracer(write, f"[{name}] <", self.limits, self.output)
        self._traceOut = CapsuleTracer(write, f"[{name}] >", self.limits, self.output)

    # For the pipe.

    def feed(self, data: bytes) -> None:
        """
        Parse bytes from the peer, and act on them.

        @raise SessionAborted: Naming the rule that the peer broke. Later bytes are ignored.
        """
        if self._traceIn is not None:
            self._traceIn.feed(data)
        self.output.receipts.received += len(data)
        try:
            self.parser.feed(data)
        except SessionAborted:
            self.parser.stop()
            raise

    def checkCleanEnd(self) -> None:
        """Raise if the peer's bytes ended within a capsule. Otherwise deliver any held FINs."""
        self.parser.checkCleanEnd()
        self.detector.confirm()

    def produce(self, room: int, now: float) -> tuple[bytes, Progress]:
        """
        Make about C{room} bytes of capsules, and list the writers whose data is among them.

        The caller must send the bytes before it tells the writers, which may write or
        close.
        """
        made = self.output.produce(room, now)
        if self._traceOut is not None:
            self._traceOut.feed(made[0])
        return made

    def drain(self) -> None:
        self.output.control(self.dialect.drainCapsule)

    def end(self, closed: SessionClosed | None = None) -> bytes:
        """
        Drop all streams, and return the last bytes to send.

        @param closed: Our code and reason. Without them, nothing more is sent.
        """
        self._over = True
        self.parser.redirect(_AfterClose(self._pipe))
        for stream in self.streams.values():
            stream.sending = False
            stream.receiving = RESET
            self.output.forget(stream)
            detach(stream)
        self.streams.clear()
        self._current = None
        last = self.output.takeFinal()
        if closed is None:
            last = b""
        else:
            last += capsules.closeCapsule(closed.code, closed.reason)
        if self._traceOut is not None:
            self._traceOut.feed(last)
        return last

    def breakCycles(self) -> None:
        """Let go of the pipe and the listener, after C{end}. No more bytes will come or go."""
        self.parser.stop()
        self._pipe = weakly(self._pipe)
        with suppress(AttributeError):
            # A session that was refused never had a listener.
            del self.listener
        self.detector.breakCycles()
        self.output.breakCycles()

    # The life of a stream.

    def countsOf(self, unidirectional: bool) -> StreamCounts:
        return self.unidirectional if unidirectional else self.bidirectional

    def openStream(self, unidirectional: bool) -> CapsuleStream | None:
        """Open a stream, or return C{None} if the peer allows no more for now."""
        count = self.countsOf(unidirectional).outgoing
        if count.used >= count.limit:
            if count.takeBlockedReport():
                bidiType, uniType = self.dialect.streamsBlocked
                self.output.control(uniType if unidirectional else bidiType, count.limit)
            return None
        streamID = (count.used << 2) | (2 if unidirectional else 0) | self._ourBit()
        count.used += 1
        first = self.first
        return self._add(streamID, True, first.uniData if unidirectional else first.ourBidiData)

    def _ourBit(self) -> int:
        """The low bit of the ids of the streams that this end opens."""
        clientBit = self.dialect.clientBit
        return clientBit if self.client else 1 - clientBit

    def isOurs(self, streamID: int) -> bool:
        return streamID & 1 == self._ourBit()

    def _add(self, streamID: int, ours: bool, limit: int) -> CapsuleStream:
        credit = SendCredit(limit, self.first.assumed)
        stream = CapsuleStream(
            self.output, self.retire, streamID, ours, credit, self.limits.streamWindow
        )
        self.streams[streamID] = stream
        if ours:
            self.output.open(stream)
        if self._announce and stream.receiving is OPEN:
            self.output.control(capsules.MAX_STREAM_DATA, streamID, stream.window.limit)
        return stream

    def find(self, streamID: int, name: str, peerSends: bool) -> CapsuleStream | None:
        """
        Return the stream that a capsule names, opening it if it is new, or C{None} if
        retired.

        @param name: The capsule's name, for error messages.
        @param peerSends: Whether the capsule is about the peer's sending, like WT_STREAM,
            rather than ours, like WT_STOP_SENDING.
        """
        unidirectional = bool(streamID & 2)
        stream = self.streams.get(streamID)
        # On a unidirectional stream, the peer is the sender only if the stream is not ours.
        if stream is not None and not (unidirectional and stream.ours == peerSends):
            return stream
        counts = self.countsOf(unidirectional)
        ours = self.isOurs(streamID)
        if ours and streamID >> 2 >= counts.outgoing.used:
            evidence = f"{name} names stream {streamID}, which is ours to open"
            if not peerSends:
                raise StreamStateViolation(evidence)
            self.detector.peerOpenedOurStream(evidence)
            ours = False
        if unidirectional and ours == peerSends:
            raise StreamStateViolation(f"{name} goes against unidirectional stream {streamID}")
        # The stream was opened earlier and is no longer in the table, so it is retired.
        if ours or streamID >> 2 < counts.incoming.received:
            return None
        for each in counts.admit(streamID):
            # The listener may end the session on hearing of a stream.
            if self._over:
                break
            opened = self._add(each, False, self.first.theirBidiData)
            self.listener.streamOpened(opened, unidirectional, [])
        return self.streams.get(streamID)

    def retire(self, stream: CapsuleStream) -> None:
        """Forget a stream once the application and the peer are done with it."""
        if not stream.released:
            return
        state = stream.receiving
        # The peer is not done if its FIN is in doubt, or if it has yet to answer our stop.
        expecting = state is FIN_UNCONFIRMED or (state is STOPPED and self.dialect.answersStop)
        if not expecting and stream.id in self.streams:
            del self.streams[stream.id]
            self.output.forget(stream)
            detach(stream)
            if not stream.ours:
                self.output.retired(self.countsOf(bool(stream.id & 2)))

    # What the parser finds.

    def streamCapsule(self, kind: int, streamID: int, size: int) -> None:
        self.output.receipts.sawData = True
        stream = self._current = self.find(streamID, "WT_STREAM", peerSends=True)
        if stream is None:
            # A peer that does not answer stops may still be sending on a retired stream.
            if self.dialect.answersStop and not self._over:
                raise self.detector.mismatch(f"WT_STREAM came after the end of stream {streamID}")
        else:
            self._checkState(stream, kind, size)
            window = stream.window
            window.received += size
            if window.received > window.limit:
                raise FlowControlViolation(
                    f"stream {streamID} is over its WT_MAX_STREAM_DATA limit of {window.limit}"
                )
        # Data counts against the session's credit even if it will be discarded.
        shared = self.output.window
        shared.received += size
        if shared.received > shared.limit:
            raise FlowControlViolation(f"the data is over the WT_MAX_DATA limit of {shared.limit}")
        self._currentIsFin = kind == self.dialect.finCapsule

    def _checkState(self, stream: CapsuleStream, kind: int, size: int) -> None:
        """Raise if this WT_STREAM may not come now, and tell the detector what it proves."""
        state = stream.receiving
        if state is RESET:
            raise StreamStateViolation(f"WT_STREAM came after the reset of stream {stream.id}")
        if state is FINISHED:
            raise self.detector.mismatch(f"WT_STREAM came after the end of stream {stream.id}")
        if state is FIN_UNCONFIRMED:
            self.detector.continuedAfterFin(stream)
        elif not size and kind != self.dialect.finCapsule and (stream.begun or stream.ours):
            raise self.detector.mismatch(
                f"an empty WT_STREAM neither opens nor ends stream {stream.id}"
            )
        elif stream.begun and self.detector.unsure:
            self.detector.confirm()

    def streamData(self, data: bytes, last: bool) -> None:
        stream = self._current
        if data:
            if stream is not None and stream.receiving is OPEN:
                consumed = stream.window.consumed
                stream.reader.dataReceived(data)
                # If the reader consumed any of the data, that has checked the credit already.
                if stream.window.consumed == consumed:
                    self.output.checkCredit(stream)
            else:
                # Nobody will read this data, so its session credit is free again.
                self.output.consumed(None, len(data))
        if last and stream is not None and not self._over:
            stream.begun = True
            self._current = None
            if self._currentIsFin:
                if self.detector.unsure and stream.receiving is OPEN:
                    self.detector.holdFin(stream)
                else:
                    self.finish(stream)

    def finish(self, stream: CapsuleStream) -> None:
        """Act on the peer's FIN, now that it is known to be one."""
        wanted = stream.receiving is not STOPPED
        stream.receiving = FINISHED
        if wanted:
            if stream.ours and self.dialect.stopAfterFin:
                self.output.control(capsules.STOP_SENDING, stream.id, 0)
            stream.reader.finReceived()
        self.retire(stream)

    def datagramCapsule(self, payload: bytes) -> None:
        self.output.receipts.sawData = True
        self.listener.datagramReceived(payload)

    def skippedCapsule(self, kind: int, size: int) -> None:
        if kind == capsules.DATAGRAM:
            self.listener.datagramDropped()

    def closeCapsule(self, code: int, reason: bytes) -> None:
        try:
            text = reason.decode(errors="strict" if self.dialect.strict else "replace")
        except UnicodeDecodeError:
            raise MalformedCapsule("the reason in WT_CLOSE_SESSION is not UTF-8") from None
        self.detector.confirm()
        self._pipe.peerClosed(SessionClosed(code, text, byPeer=True))

    def controlCapsule(self, kind: int, values: list[int]) -> None:
        RULES[kind](self, kind, *values)
