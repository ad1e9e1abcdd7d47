"""
The interface between an HTTP/2 connection and the owner of one of its streams.
"""

from __future__ import annotations

from abc import abstractmethod

from .._carrier.interface import Fields
from .._link.tcp import Sender


class Channel(Sender):
    """
    The owner of one HTTP/2 stream: a session, a WTHEADERS stream, a WebSocket or a request.

    @ivar isTunnel: Whether the stream is a CONNECT stream, on which trailers are an error.
    """

    isTunnel = False

    @property
    def inUse(self) -> bool:
        """Whether this channel is a reason to keep a quiet connection open."""
        return True

    @abstractmethod
    def dataReceived(self, data: bytes, flowLength: int) -> None:
        """@param flowLength: The credit that the data used, which includes any padding."""

    @abstractmethod
    def endReceived(self) -> None: ...

    @abstractmethod
    def resetReceived(self, code: int) -> None: ...

    @abstractmethod
    def windowOpened(self) -> None: ...

    def responseReceived(self, fields: Fields) -> None:
        """The peer has answered the request on a stream that we opened."""

    def streamRequested(self, streamID: int, fields: Fields) -> bool:
        """
        Handle a new stream whose WTHEADERS names this stream as its Connect Stream.

        @return: C{False} if this channel cannot have streams. Otherwise the new stream has
            been taken or reset.
        """
        return False

    def peerDiscarded(self) -> None:
        """The peer dropped data of ours that came after its close."""

    def goingAway(self) -> None:
        """The peer has sent GOAWAY."""
