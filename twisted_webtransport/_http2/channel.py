"""
What an HTTP/2 connection expects of those who use it.
"""

from __future__ import annotations

from abc import abstractmethod

from .._carrier.interface import Fields
from .._link.tcp import Sender


class Channel(Sender):
    """Whatever owns one HTTP/2 stream."""

    isTunnel = False

    @property
    def inUse(self) -> bool:
        """Whether it is a reason to keep a quiet connection."""
        return True

    @abstractmethod
    def dataReceived(self, data: bytes, flowLength: int) -> None: ...

    @abstractmethod
    def endReceived(self) -> None: ...

    @abstractmethod
    def resetReceived(self, code: int) -> None: ...

    @abstractmethod
    def windowOpened(self) -> None: ...

    def responseReceived(self, fields: Fields) -> None:
        """On a stream that we opened."""

    def streamRequested(self, streamID: int, fields: Fields) -> bool:
        """WTHEADERS names this stream as its parent. Say whether it can be one."""
        return False

    def peerDiscarded(self) -> None:
        """The peer dropped data of ours that came after its close."""

    def goingAway(self) -> None:
        """The peer has sent GOAWAY."""
