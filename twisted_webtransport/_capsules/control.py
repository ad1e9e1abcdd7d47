"""
The rules for each control capsule that a peer can send.

C{RULES} maps a capsule's type to a function, which takes the session, the type and the
capsule's fields. A function raises if the peer has broken the protocol.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from .._carrier.credit import SendCredit
from ..error import FlowControlViolation, MalformedCapsule, StreamStateViolation
from . import capsules
from .streams import FIN_UNCONFIRMED, FINISHED, OPEN, RESET, STOPPED

if TYPE_CHECKING:
    from .session import CapsuleSession

# A stream id has 62 bits, and two of them say what kind of stream it is.
_MOST_STREAMS = 2**60


def _name(kind: int) -> str:
    return capsules.CONTROL[kind][0]


def _checkCode(session: CapsuleSession, kind: int, code: int) -> None:
    if code > session.dialect.features.maxErrorCode:
        raise MalformedCapsule(f"the code in {_name(kind)} is over 32 bits")


def _checkCount(session: CapsuleSession, kind: int, limit: int) -> None:
    if limit > _MOST_STREAMS:
        raise FlowControlViolation(f"the limit in {_name(kind)} is over 2**60")


def _applyGrant(session: CapsuleSession, kind: int, credit: SendCredit, limit: int) -> bool:
    """Raise C{credit} to the peer's new limit, and return whether the limit was taken."""
    if credit.update(limit):
        return True
    if session.dialect.strict:
        raise FlowControlViolation(f"{_name(kind)} of {limit} does not rise above {credit.limit}")
    return False


def _reset(
    session: CapsuleSession, kind: int, streamID: int, code: int, size: int | None = None
) -> None:
    """Handle WT_RESET_STREAM. C{size} is its Reliable Size: the bytes that must be delivered."""
    strict = session.dialect.strict
    _checkCode(session, kind, code)
    if strict and size is None:
        raise MalformedCapsule(
            "WT_RESET_STREAM has no Reliable Size; for an older peer, set --dialect draft-14"
        )
    stream = session.find(streamID, _name(kind), peerSends=True)
    if stream is None:
        return
    state, received = stream.receiving, stream.window.received
    # The pipe keeps order, so all that was sent before the reset has arrived.
    if size is not None and (size > received or (strict and size < received)):
        raise StreamStateViolation(
            f"the Reliable Size of stream {streamID} is {size}, but {received} bytes were sent"
        )
    if state in (FINISHED, RESET):
        # After our stop, the peer may have reset a stream that it had finished.
        if strict and not (state is FINISHED and stream.stopSent):
            raise StreamStateViolation(f"WT_RESET_STREAM came after the end of stream {streamID}")
        return
    stream.receiving = RESET
    # A reader that stopped the stream expects nothing more.
    if state is not STOPPED:
        stream.reader.resetReceived(code)
    session.retire(stream)


def _stop(session: CapsuleSession, kind: int, streamID: int, code: int) -> None:
    """Handle WT_STOP_SENDING, by resetting our half of the stream with the same code."""
    _checkCode(session, kind, code)
    stream = session.find(streamID, _name(kind), peerSends=False)
    if stream is None:
        return
    if stream.stopReceived and session.dialect.strict:
        raise StreamStateViolation(f"a second WT_STOP_SENDING came for stream {streamID}")
    stream.stopReceived = True
    if stream.sending:
        stream.reset(code)
        stream.writer.stopReceived(code)


def _maxData(session: CapsuleSession, kind: int, limit: int) -> None:
    if _applyGrant(session, kind, session.output.credit, limit):
        session.output.sessionCreditArrived()


def _maxStreamData(session: CapsuleSession, kind: int, streamID: int, limit: int) -> None:
    unidirectional = streamID & 2
    if session.dialect.grantsOwnStreams and unidirectional and not session.isOurs(streamID):
        return
    stream = session.find(streamID, _name(kind), peerSends=False)
    if stream is None:
        return
    if limit == stream.credit.limit:
        session.detector.repeatsCredit = True
    if stream.stopReceived and session.dialect.strict:
        raise StreamStateViolation(
            f"WT_MAX_STREAM_DATA came after WT_STOP_SENDING for stream {streamID}"
        )
    raised = _applyGrant(session, kind, stream.credit, limit)
    if raised and stream.sending and stream.writer.outbox.size:
        stream.wake()


def _firstStreamData(session: CapsuleSession, kind: int, limit: int) -> None:
    if session.dialect.statesStreamCredit:
        session.setFirstStreamCredit(limit)


def _receiptRequest(session: CapsuleSession, kind: int) -> None:
    if session.givesReceipts:
        session.receiptRequested()


def _receipt(session: CapsuleSession, kind: int, count: int, milliseconds: int) -> None:
    """Ignore a receipt: only pages ask for them, since we can use pings."""


def _maxStreams(session: CapsuleSession, kind: int, limit: int) -> None:
    _checkCount(session, kind, limit)
    counts = session.countsOf(unidirectional=kind == capsules.MAX_STREAMS_UNI)
    if _applyGrant(session, kind, counts.outgoing, limit):
        session.listener.streamsAvailable()


def _dataBlocked(session: CapsuleSession, kind: int, limit: int) -> None:
    """Ignore WT_DATA_BLOCKED: we grant credit as the application reads, not on request."""


def _streamDataBlocked(session: CapsuleSession, kind: int, streamID: int, limit: int) -> None:
    """Check the stream's state, as a blocked sender has not sent its FIN, and grant what is due."""
    stream = session.find(streamID, _name(kind), peerSends=True)
    if stream is not None and stream.receiving is FIN_UNCONFIRMED:
        session.detector.continuedAfterFin(stream)
    elif session.dialect.strict and (stream is None or stream.receiving not in (OPEN, STOPPED)):
        raise StreamStateViolation(f"{_name(kind)} came after the end of stream {streamID}")
    if stream is not None and stream.receiving is OPEN:
        session.output.peerBlocked(stream, limit)


def _drain(session: CapsuleSession, kind: int) -> None:
    session.listener.draining()


RULES: dict[int, Callable[..., None]] = {
    capsules.RESET_STREAM: _reset,
    capsules.STOP_SENDING: _stop,
    capsules.FIRST_STREAM_DATA: _firstStreamData,
    capsules.RECEIPT_REQUEST: _receiptRequest,
    capsules.RECEIPT: _receipt,
    capsules.MAX_DATA: _maxData,
    capsules.MAX_STREAM_DATA: _maxStreamData,
    capsules.MAX_STREAMS_BIDI: _maxStreams,
    capsules.MAX_STREAMS_UNI: _maxStreams,
    capsules.DATA_BLOCKED: _dataBlocked,
    capsules.STREAM_DATA_BLOCKED: _streamDataBlocked,
    capsules.STREAMS_BLOCKED_BIDI: _checkCount,
    capsules.STREAMS_BLOCKED_UNI: _checkCount,
    capsules.DRAIN_SESSION: _drain,
    capsules.PRIVATE_DRAIN: _drain,
}
