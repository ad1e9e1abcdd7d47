"""
The one interface between sessions and whatever carries them.

A carrier implements L{SessionCarrier} and L{StreamCarrier}, and the session layer
the rest. A carrier calls back from within a call only to start or end the session.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, cast

from .._common.cycles import doNothing
from ..error import SessionAborted, SessionEnded
from .budget import Account
from .queues import ByteQueue

Fields = list[tuple[bytes, bytes]]


@dataclass(frozen=True, kw_only=True)
class Features:
    """
    What a session can do.

    @ivar closeReason: A close carries a code and a reason.
    @ivar drain: One session can be asked to wind down.
    @ivar halfReset: Resetting or stopping a stream spares its other direction.
    @ivar streamHeaders: A stream begins with a request and a response.
    @ivar keyingMaterial: Both ends can export keys from their TLS connection.
    @ivar maxErrorCode: The largest code for a reset or a stop.
    """

    datagrams: bool = True
    unidirectionalStreams: bool = True
    closeReason: bool = True
    drain: bool = True
    halfReset: bool = True
    streamHeaders: bool = False
    keyingMaterial: bool = True
    maxErrorCode: int = 0xFFFF_FFFF


class StreamReader(Protocol):
    """A stream's receiving half, to which the carrier delivers."""

    def dataReceived(self, data: bytes) -> None: ...

    def finReceived(self) -> None: ...

    def resetReceived(self, code: int) -> None: ...


class StreamWriter(Protocol):
    """A stream's sending half. The carrier takes from C{outbox} as it has credit and room."""

    outbox: ByteQueue

    @property
    def finishing(self) -> bool: ...

    def sent(self, size: int, fin: bool) -> None:
        """What was taken has been handed to the connection."""

    def acknowledged(self) -> None:
        """The stream's carrier may be C{flushed} again."""

    def stopReceived(self, code: int) -> None:
        """The peer wants no more. The carrier has reset the stream."""

    def responseReceived(self, status: int, fields: Fields) -> None: ...


class _Detached:
    """The reader and writer of a stream that the application is done with. It ignores events."""

    outbox = ByteQueue()
    finishing = False
    dataReceived = finReceived = resetReceived = staticmethod(doNothing)
    sent = acknowledged = stopReceived = responseReceived = staticmethod(doNothing)


_DETACHED = cast(Any, _Detached())


def detach(stream: StreamCarrier) -> None:
    """Let go of a stream's reader and writer, which refer back to it. They hear nothing more."""
    stream.reader = stream.writer = _DETACHED


class StreamCarrier(Protocol):
    """The carrier's side of one stream. The session layer sets C{reader} and C{writer}."""

    id: int
    priority: int
    reader: StreamReader
    writer: StreamWriter

    @property
    def flushed(self) -> bool:
        """Whether all data taken from the writer would still arrive after a reset."""

    def wake(self) -> None:
        """The writer has something to send."""

    def consumed(self, size: int) -> None:
        """The application has read or discarded C{size} bytes, so more credit may be due."""

    def reset(self, code: int) -> None: ...

    def stop(self, code: int) -> None: ...

    def respond(self, status: int, fields: Fields) -> None:
        """Answer the stream's headers. Called only with C{Features.streamHeaders}."""
        return

    def release(self) -> None:
        """The application is done with the stream, so the peer may open another."""


class SessionListener(Protocol):
    """What a carrier tells and asks its session. C{Driver} implements this."""

    @property
    def unsentBytes(self) -> int:
        """How much the writers still hold."""

    def streamOpened(self, stream: StreamCarrier, unidirectional: bool, fields: Fields) -> None:
        """The peer opened a stream: set its C{reader} and C{writer}."""

    def streamsAvailable(self) -> None:
        """The peer may now allow more streams, so try the waiting opens again."""

    def datagramReceived(self, data: bytes) -> None: ...

    def datagramDropped(self) -> None: ...

    def draining(self) -> None: ...

    def flushed(self) -> None:
        """Check the carrier's C{flushed} property again: it may have become true."""

    def ended(self, reason: SessionEnded) -> None:
        """The peer or the connection ended the session."""

    def released(self, error: SessionAborted | None) -> None:
        """
        Nothing of the session is left. C{error} says that our close did not
        get out, or that the peer may lack data that the carrier had taken.
        """


class SessionCarrier(Protocol):
    """
    Moves one session's streams and datagrams over some kind of connection.

    After C{close} or C{abort}, the listener hears only C{released}.
    """

    account: Account

    @property
    def features(self) -> Features: ...

    @property
    def dialect(self) -> tuple[str, str]:
        """The dialect's name, and why it was chosen."""

    @property
    def maxDatagramSize(self) -> int: ...

    @property
    def maxStreams(self) -> int:
        """How many streams of each kind the peer may have open."""

    @property
    def roundTrip(self) -> float: ...

    @property
    def flushed(self) -> bool:
        """Whether a close would arrive after all the data taken from the writers."""

    def describe(self) -> dict[str, str]:
        """What was negotiated, for people."""

    def attach(self, listener: SessionListener) -> None: ...

    def start(self) -> None:
        """Deliver what arrived early, and all that follows."""

    def openStream(self, unidirectional: bool, fields: Fields) -> StreamCarrier | None:
        """
        C{None} means: try again after C{streamsAvailable}.

        @raise StreamError: If the peer will take no more.
        """

    def sendDatagram(self, data: bytes) -> bool: ...

    def drain(self) -> None: ...

    def beginClose(self) -> None:
        """A close now waits for the writers. End the session if their data stops moving."""

    def close(self, code: int, reason: str) -> None: ...

    def abort(self, error: SessionAborted) -> None: ...

    def exportKeyingMaterial(self, label: bytes, context: bytes, length: int) -> bytes: ...
