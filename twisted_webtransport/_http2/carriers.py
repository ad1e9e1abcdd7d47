"""
Which carrier a dialect uses.
"""

from __future__ import annotations

from .._capsules.dialects import Dialect
from .capsules import CapsuleConnectStream
from .connect import ConnectChannel
from .connection import Connection
from .wtheaders import WTHeadersConnectStream


def connectStream(
    connection: Connection, streamID: int, dialect: Dialect, authority: bytes
) -> ConnectChannel:
    if dialect.wtheaders:
        return WTHeadersConnectStream(connection, streamID, authority)
    return CapsuleConnectStream(connection, streamID)
