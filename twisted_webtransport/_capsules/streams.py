"""
A capsule session's streams: their ids and states (RFC 9000, sections 2 and 3).

Bit 0 of an id says which end opened the stream, and bit 1 is set if it is unidirectional.
The bits above those number the streams of that kind from 0.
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
    """The state of the half of a stream on which the peer sends."""

    OPEN = auto()
    # We asked for no more, and discard what is still on its way.
    STOPPED = auto()
    # A FIN came, unless the dialect is wrong. See detection.py.
    FIN_UNCONFIRMED = auto()
    FINISHED = auto()
    RESET = auto()


OPEN, STOPPED, FIN_UNCONFIRMED, FINISHED, RESET = Receiving
# How long other streams count as busy after they were last seen to receive data.
_SHARED_SECONDS = 1.0


class CapsuleStream(StreamCarrier):
    """
    One stream's state and credit. Its data is held by its C{reader} and C{writer}.

    The pipe is reliable and ordered, so unlike in QUIC no state waits for an
    acknowledgement.

    @ivar ours: Whether this end opened the stream.
    @ivar credit: What the peer lets us send on the stream.
    @ivar window: What we let the peer send on the stream.
    @ivar sending: Whether our half is open: we have one, and have sent no FIN or reset.
    @ivar released: Whether the application has finished with the stream.
    @ivar queued: Whether the stream is waiting in the scheduler for a turn to send.
    @ivar sharedUntil: Until this time, other streams count as busy beside this one.
    """

    reader: StreamReader
    writer: StreamWriter
    # The pipe keeps order, so a close cannot overtake this stream's data.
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
        # Whether a whole WT_STREAM has come from the peer for this stream.
        self.begun = False
        self.stopSent = self.stopReceived = self.released = self.queued = False
        self.priority = 0
        self._othersReceived: int | None = None
        self.sharedUntil = 0.0

    def noteOtherTraffic(self, sessionReceived: int, now: float) -> None:
        """Extend C{sharedUntil} if other streams have received data since the last call."""
        before = self._othersReceived
        self._othersReceived = sessionReceived - self.window.received
        if before is not None and before != self._othersReceived:
            self.sharedUntil = now + _SHARED_SECONDS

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

    def release(self) -> None:
        self.released = True
        self._onRelease(self)


class StreamCounts:
    """
    How many streams of one kind each end has opened, and how many it may.

    @ivar grantType: The type of WT_MAX_STREAMS for this kind.
    @ivar incoming: A window of the peer's streams, in which a retired stream counts as
        consumed.
    """

    def __init__(self, grantType: int, outgoing: SendCredit, incoming: int) -> None:
        self.grantType = grantType
        self.outgoing = outgoing
        self.incoming = ReceiveWindow(incoming)

    def admit(self, streamID: int) -> range:
        """
        Count the streams that the peer opens by naming C{streamID}, and return their ids.

        As in QUIC, naming a new stream also opens all unopened ones of its kind below it.
        """
        incoming = self.incoming
        count = (streamID >> 2) + 1
        if count > incoming.limit:
            raise FlowControlViolation(
                f"stream {streamID} is over the WT_MAX_STREAMS limit of {incoming.limit}"
            )
        firstID = (incoming.received << 2) | (streamID & 3)
        incoming.received = count
        return range(firstID, streamID + 1, 4)
