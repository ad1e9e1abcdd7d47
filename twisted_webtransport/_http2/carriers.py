"""
Which carrier a dialect uses.
"""

from __future__ import annotations

from .._capsules.dialects import Dialect
from .._common.budget import sessionReserve
from .capsules import CapsuleConnectStream
from .connect import ConnectChannel
from .connection import Connection
from .wtheaders import RESERVE, WTHeadersConnectStream


def fitsBudget(connection: Connection, dialect: Dialect) -> bool:
    """Whether the connection can hold another session."""
    reserve = RESERVE if dialect.wtheaders else sessionReserve(connection.limits)
    return connection.budget.admits(reserve)


def connectStream(
    connection: Connection, streamID: int, dialect: Dialect, authority: bytes
) -> ConnectChannel:
    if dialect.wtheaders:
        return WTHeadersConnectStream(connection, streamID, authority)
    return CapsuleConnectStream(connection, streamID)
