"""
CONNECT streams on which the peer has sent its close, and so may send nothing more.

A session leaves as soon as it has the close, but its stream lasts until the peer ends it.
"""

from __future__ import annotations

from . import codes
from .quic import Quic


class ClosedStreams:
    def __init__(self, quic: Quic) -> None:
        self._quic = quic
        self._streamIDs: set[int] = set()

    def __contains__(self, streamID: int) -> bool:
        return streamID in self._streamIDs

    def add(self, streamID: int) -> None:
        # Drop the streams that have ended, so that QUIC's limit on streams bounds the set.
        self._streamIDs = {streamID, *filter(self._quic.isReceiving, self._streamIDs)}

    def dataReceived(self, streamID: int) -> None:
        """Abort the stream, if the peer had already sent its close there."""
        if streamID in self._streamIDs:
            self._streamIDs.remove(streamID)
            self._quic.abortStream(streamID, codes.MESSAGE_ERROR)
