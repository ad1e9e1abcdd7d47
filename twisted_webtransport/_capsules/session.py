"""
One session of the capsule protocol: capsules in, calls on a listener out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from .._common.budget import Account, streamLimit
from .._common.carrier import SessionListener
from .._common.credit import SendCredit
from .._common.limits import Limits
from ..error import (
    FlowControlViolation,
    MalformedCapsule,
    SessionClosed,
    StreamStateViolation,
)
from . import capsules
from .capsules import CapsuleParser
from .control import RULES
from .detection import DialectDetector
from .negotiation import Choice, FirstCredit
from .output import Output
from .streams import FIN_UNCONFIRMED, FINISHED, OPEN, RESET, STOPPED, CapsuleStream, StreamCounts


class Link(Protocol):
    """What a capsule session needs from the stream that carries it."""

    def wake(self) -> None:
        """There is something to send."""

    def afterRoundTrip(self, call: Callable[[], None]) -> None:
        """Call back once all that the peer has sent so far has arrived."""

    def peerClosed(self, reason: SessionClosed) -> None: ...

    def discarded(self) -> None:
        """Stream data came after the session had ended."""


class _Ended:
    """Reads what follows the end of a session, to tell whether data was lost."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def streamData(self, data: bytes, last: bool) -> None:
        self._link.discarded()

    def closeCapsule(self, code: int, reason: bytes) -> None:
        self._link.peerClosed(SessionClosed(code, byPeer=True))

    def _ignore(self, *args: object, **fields: object) -> None:
        pass

    streamCapsule = datagramCapsule = controlCapsule = skippedCapsule = _ignore


class CapsuleSession:
    """
    C{parser.feed} raises a L{SessionAborted} that names any broken rule.

    @param announce: Whether our first credit must go out in capsules, because
        the peer has not read it in SETTINGS.
    """

    listener: SessionListener

    def __init__(
        self,
        link: Link,
        *,
        client: bool,
        choice: Choice,
        credit: FirstCredit,
        announce: bool,
        limits: Limits,
        account: Account,
    ) -> None:
        self._link = link
        self.client = client
        self.first = credit
        self._announce = announce
        self.streams: dict[int, CapsuleStream] = {}
        self._current: CapsuleStream | None = None
        self._currentEnds = self._over = False
        self.detector = DialectDetector(self, choice, link.afterRoundTrip)
        self.dialect = choice.dialect
        self.limits = limits
        self.parser = CapsuleParser(self, limits)
        sessionCredit = SendCredit(credit.sessionData, credit.assumed)
        self.output = Output(self, sessionCredit, account, link.wake)
        # Indexed by whether the streams are unidirectional.
        self.counts = [
            StreamCounts(kind, SendCredit(limit, credit.assumed), streamLimit(limits))
            for kind, limit in (
                (capsules.MAX_STREAMS_BIDI, credit.bidiStreams),
                (capsules.MAX_STREAMS_UNI, credit.uniStreams),
            )
        ]
        if self.output.window.grant(0.0) or announce:
            self.output.control(capsules.MAX_DATA, self.output.window.limit)
        if announce:
            for counts in self.counts:
                self.output.control(counts.grantType, counts.incoming.limit)

    def end(self) -> None:
        self._over = True
        self.parser.redirect(_Ended(self._link))
        for stream in self.streams.values():
            stream.sending, stream.receiving = False, RESET
            self.output.forget(stream)
        self.streams.clear()
        self.output.last()
        self._current = None

    # The life of a stream.

    def openStream(self, unidirectional: bool) -> CapsuleStream | None:
        count = self.counts[unidirectional].outgoing
        if count.used >= count.limit:
            if count.newlyBlocked():
                self.output.control(self.dialect.streamsBlocked[unidirectional], count.limit)
            return None
        streamID = count.used << 2 | unidirectional << 1 | self._ourBit()
        count.used += 1
        first = self.first
        return self._add(streamID, True, first.uniData if unidirectional else first.ourBidiData)

    def _ourBit(self) -> int:
        return self.dialect.clientBit ^ (not self.client)

    def isOurs(self, streamID: int) -> bool:
        return streamID & 1 == self._ourBit()

    def _add(self, streamID: int, ours: bool, limit: int) -> CapsuleStream:
        credit = SendCredit(limit, self.first.assumed)
        stream = CapsuleStream(self, streamID, ours, credit, self.limits.streamWindow)
        self.streams[streamID] = stream
        if ours:
            self.output.open(stream)
        if self._announce and stream.receiving is OPEN:
            self.output.control(capsules.MAX_STREAM_DATA, streamID, stream.window.limit)
        return stream

    def find(self, streamID: int, name: str, peerSends: bool) -> CapsuleStream | None:
        """
        The stream that a capsule names, opened if need be; C{None} if retired.

        @param peerSends: Whether the capsule comes from the stream's sender.
        """
        unidirectional = bool(streamID & 2)
        stream = self.streams.get(streamID)
        if stream is not None and not (unidirectional and stream.ours == peerSends):
            return stream
        counts = self.counts[unidirectional]
        ours = self.isOurs(streamID)
        if ours and streamID >> 2 >= counts.outgoing.used:
            evidence = f"{name} names stream {streamID}, which is ours to open"
            if not peerSends:
                raise StreamStateViolation(evidence)
            self.detector.peerOpenedOurStream(evidence)
            ours = False
        if unidirectional and ours == peerSends:
            raise StreamStateViolation(f"{name} goes against unidirectional stream {streamID}")
        if ours or streamID >> 2 < counts.incoming.received:
            return None
        for each in counts.admit(streamID):
            if self._over:
                break
            opened = self._add(each, False, self.first.theirBidiData)
            self.listener.streamOpened(opened, unidirectional, [])
        return self.streams.get(streamID)

    def retire(self, stream: CapsuleStream) -> None:
        """Forget a stream once the application and the peer are done with it."""
        state = stream.receiving
        expecting = state is FIN_UNCONFIRMED or (state is STOPPED and self.dialect.answersStop)
        if stream.released and not expecting and stream.id in self.streams:
            del self.streams[stream.id]
            self.output.forget(stream)
            stream.detach()
            if not stream.ours:
                self.counts[bool(stream.id & 2)].incoming.consumed += 1
                self.output.wake()

    # What the parser finds.

    def streamCapsule(self, kind: int, streamID: int, size: int) -> None:
        stream = self._current = self.find(streamID, "WT_STREAM", peerSends=True)
        if stream is None:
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
        shared = self.output.window
        shared.received += size
        if shared.received > shared.limit:
            raise FlowControlViolation(f"the data is over the WT_MAX_DATA limit of {shared.limit}")
        self._currentEnds = kind == self.dialect.finCapsule

    def _checkState(self, stream: CapsuleStream, kind: int, size: int) -> None:
        state = stream.receiving
        if state is RESET:
            raise StreamStateViolation(f"WT_STREAM came after the reset of stream {stream.id}")
        if state is FINISHED:
            raise self.detector.mismatch(f"WT_STREAM came after the end of stream {stream.id}")
        if state is FIN_UNCONFIRMED:
            self.detector.streamWentOn(stream)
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
                stream.reader.dataReceived(data)
                self.output.checkCredit(stream)
            else:
                self.output.consumed(None, len(data))
        if last and stream is not None and not self._over:
            stream.begun, self._current = True, None
            if self._currentEnds:
                if self.detector.unsure and stream.receiving is OPEN:
                    self.detector.holdFin(stream)
                else:
                    self.finish(stream)

    def finish(self, stream: CapsuleStream) -> None:
        wanted = stream.receiving is not STOPPED
        stream.receiving = FINISHED
        if wanted:
            if stream.ours and self.dialect.stopAfterFin:
                self.output.control(capsules.STOP_SENDING, stream.id, 0)
            stream.reader.finReceived()
        self.retire(stream)

    def datagramCapsule(self, payload: bytes) -> None:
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
        self._link.peerClosed(SessionClosed(code, text, byPeer=True))

    def controlCapsule(self, kind: int, values: list[int]) -> None:
        RULES[kind](self, kind, *values)
