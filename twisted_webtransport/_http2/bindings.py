"""
Which binding a dialect uses.
"""

from __future__ import annotations

from .._core.dialects import Dialect
from .capsules import CapsuleConnectStream
from .connect import ConnectStream
from .connection import Connection
from .wtheaders import WTHeadersConnectStream


def connectStream(
    connection: Connection, streamID: int, dialect: Dialect, authority: str
) -> ConnectStream:
    if dialect.wtheaders:
        return WTHeadersConnectStream(connection, streamID, authority)
    return CapsuleConnectStream(connection, streamID)
