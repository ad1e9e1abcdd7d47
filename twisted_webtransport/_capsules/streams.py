"""
A capsule session's streams: their ids and states (RFC 9000, sections 2 and 3).
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING

from .._carrier.credit import ReceiveWindow, SendCredit
from .._carrier.interface import StreamCarrier, StreamReader, StreamWriter
from .._carrier.varint import encode
from ..error import FlowControlViolation
from . import capsules

if TYPE_CHECKING:
    from .output import Output


class Receiving(Enum):
    OPEN = auto()
    # We asked for no more, and discard what is still on its way.
    STOPPED = auto()
    # It looks finished, if we guessed the dialect right.
    FIN_UNCONFIRMED = auto()
    FINISHED = auto()
    RESET = auto()


OPEN, STOPPED, FIN_UNCONFIRMED, FINISHED, RESET = Receiving
_LATELY = 1.0


class CapsuleStream(StreamCarrier):
    """Nothing is acknowledged here, so each state changes at once."""

    reader: StreamReader
    writer: StreamWriter
    flushed = True

    def __init__(
        self,
        output: Output,
        onRelease: Callable[[CapsuleStream], None],
        streamID: int,
        ours: bool,
        credit: SendCredit,
        window: int,
    ) -> None:
        unidirectional = bool(streamID & 2)
        self._output = output
        self._onRelease = onRelease
        self.id = streamID
        self.encodedID = encode(streamID)
        self.ours = ours
        self.credit = credit
        self.window = ReceiveWindow(window)
        self.sending = ours or not unidirectional
        self.receiving = FINISHED if ours and unidirectional else OPEN
        # Whether the peer has sent a WT_STREAM for it.
        self.begun = False
        self.stopSent = self.stopReceived = self.released = self.queued = False
        self.priority = 0
        self._othersReceived: int | None = None
        self._aloneFrom = 0.0

    def hasCompany(self, sessionReceived: int, now: float) -> bool:
        """Whether the peer has lately been sending on other streams too."""
        before, self._othersReceived = self._othersReceived, sessionReceived - self.window.received
        if before is not None and before != self._othersReceived:
            self._aloneFrom = now + _LATELY
        return now < self._aloneFrom

    def wake(self) -> None:
        self._output.schedule(self)

    def consumed(self, size: int) -> None:
        self.window.consumed += size
        self._output.consumed(self, size)

    def reset(self, code: int) -> None:
        if self.sending:
            self.sending = False
            size = (self.credit.used,) if self._output.dialect.reliableSize else ()
            self._output.control(capsules.RESET_STREAM, self.id, code, *size)

    def stop(self, code: int) -> None:
        if self.receiving is OPEN:
            self.receiving = STOPPED
            self.stopSent = True
            self._output.control(capsules.STOP_SENDING, self.id, code)

    def detach(self) -> None:
        """Without a cycle, a finished stream is no work for the garbage collector."""
        self.reader = self.writer = None  # type: ignore[assignment]

    def release(self) -> None:
        self.released = True
        self._onRelease(self)


class StreamCounts:
    """How many streams of one kind each end has opened, and may."""

    def __init__(self, grantType: int, outgoing: SendCredit, incoming: int) -> None:
        self.grantType = grantType
        self.outgoing = outgoing
        self.incoming = ReceiveWindow(incoming)

    def admit(self, streamID: int) -> range:
        """The ids that the peer opens by naming this one: it, and any below."""
        incoming = self.incoming
        count = (streamID >> 2) + 1
        if count > incoming.limit:
            raise FlowControlViolation(
                f"stream {streamID} is over the WT_MAX_STREAMS limit of {incoming.limit}"
            )
        first, incoming.received = incoming.received, count
        return range(first << 2 | streamID & 3, streamID + 1, 4)
