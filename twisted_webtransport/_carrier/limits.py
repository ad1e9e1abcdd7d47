"""
Everything that a peer can grow, and how far.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import TypeVar

from .._common.arguments import expect

_KIB = 1024
_MIB = 1024 * _KIB
_T = TypeVar("_T")


class Unset(int):
    """Marks a default, which a carrier may raise. The same number from the user is kept."""


def _limit(default: _T, meaning: str) -> _T:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, kw_only=True)
class Limits:
    """
    Counts, sizes in bytes, and deadlines in seconds. Each is also an option of
    C{twistd webtransport}: C{maxSessions} is C{--max-sessions}.
    """

    maxConnections: int = _limit(20_000, "Connections to a server.")
    maxConnectionsPerAddress: int = _limit(1_000, "Connections from one IPv4 address or IPv6 /64.")
    maxSessions: int = _limit(100, "Sessions on one connection.")
    maxStreams: int = _limit(
        Unset(100), "The peer's open streams of each kind in a session; 1,000 on HTTP/3 unless set."
    )
    streamWindow: int = _limit(256 * _KIB, "Unread bytes on a new stream.")
    maxStreamWindow: int = _limit(16 * _MIB, "Bytes to which a stream's window may grow.")
    sessionWindow: int = _limit(32 * _MIB, "Unread bytes in a session, before any growth.")
    writeBuffer: int = _limit(64 * _KIB, "Unsent bytes on a stream above which writers wait.")
    maxDatagramSize: int = _limit(65_535, "Bytes in a datagram.")
    datagramBuffer: int = _limit(1 * _MIB, "Bytes in each of a session's datagram queues.")
    maxHeaderSize: int = _limit(64 * _KIB, "Bytes in a header block.")
    maxCapsuleSize: int = _limit(64 * _MIB, "Bytes in a capsule.")
    maxEarlyBytes: int = _limit(256 * _KIB, "Bytes held for a session before it is accepted.")
    connectionBuffer: int = _limit(64 * _MIB, "Bytes buffered for all sessions of a connection.")
    maxWastedFrames: int = _limit(
        1_000, "Burst of pings, resets and other frames that carry nothing."
    )
    handshakeTimeout: float = _limit(10.0, "Seconds for the TLS handshake, and for the preface.")
    acceptTimeout: float = _limit(30.0, "Seconds for a session to be accepted or refused.")
    closeTimeout: float = _limit(10.0, "Seconds for a close to deliver what was written.")
    idleTimeout: float = _limit(60.0, "Seconds of silence, despite a ping, that mean a dead peer.")
    drainTimeout: float = _limit(30.0, "Seconds that sessions may go on after shutdown begins.")

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if each.type == "int":
                # Several limits travel in 32-bit SETTINGS, some as the sum of two, so leave room.
                if type(value) not in (int, Unset) or not 1 <= value < 2**30:
                    raise ValueError(
                        f"{each.name} must be a whole number from 1 to {2**30 - 1}, not {value!r}"
                    )
            elif not isinstance(value, (int, float)) or not (
                0 < value < math.inf or (value == 0 and each.name == "drainTimeout")
            ):
                raise ValueError(f"{each.name} must be a positive number of seconds, not {value!r}")


def limitsOrDefault(limits: Limits | None) -> Limits:
    expect(limits is None or isinstance(limits, Limits), "limits", "a Limits", limits)
    return limits or Limits()


def optionFor(name: str) -> str:
    """The command-line spelling of a field of L{Limits}, without the dashes."""
    return "".join(f"-{c.lower()}" if c.isupper() else c for c in name)


def isSize(name: str) -> bool:
    """Whether a field of L{Limits} is in bytes."""
    return name.endswith(("Window", "Buffer", "Size", "Bytes"))


def stallTimeout(limits: Limits) -> float:
    """
    How long data is held for a receiver that takes none of it, once its session is over.

    This is at least as long as a close would wait, because the sender has been told of
    success, and many peers show a slow reader's progress only after half a window.
    """
    return max(limits.closeTimeout, limits.idleTimeout)
