"""
Linux's UDP segmentation offload: a run of packets for one system call, in each direction.
"""

from __future__ import annotations

import socket
import sys
from collections.abc import Iterator
from contextlib import suppress

ControlMessage = tuple[int, int, bytes]
LARGEST_RUN = 65535

_HAS_OFFLOAD = sys.platform == "linux"
_UDP, _UDP_SEGMENT, _UDP_GRO = socket.IPPROTO_UDP, 103, 104
_MOST_SEGMENTS = 64
_LARGEST_PAYLOAD = 65507


def canSendRuns(udp: socket.socket) -> bool:
    """A kernel that does not know the option would send a run as one huge packet."""
    if _HAS_OFFLOAD:
        with suppress(OSError):
            udp.getsockopt(_UDP, _UDP_SEGMENT)
            return True
    return False


def runsOf(packets: list[bytes]) -> Iterator[list[bytes]]:
    """In a run, all are of one size, except that the last may be smaller."""
    run: list[bytes] = []
    size = most = 0
    for packet in packets:
        if len(run) == most or len(packet) > size or len(run[-1]) < size:
            if run:
                yield run
            run, size = [], len(packet)
            most = min(_MOST_SEGMENTS, _LARGEST_PAYLOAD // size)
        run.append(packet)
    if run:
        yield run


def splitEvery(size: int) -> ControlMessage:
    return _UDP, _UDP_SEGMENT, size.to_bytes(2, sys.byteorder)


def askForRuns(udp: socket.socket) -> None:
    """Without it, packets come one at a time."""
    if _HAS_OFFLOAD:
        with suppress(OSError):
            udp.setsockopt(_UDP, _UDP_GRO, 1)


def split(data: bytes, control: list[ControlMessage]) -> tuple[list[bytes], list[ControlMessage]]:
    """The packets in what one read gave, and the control messages that are about other things."""
    packets, others = [data], []
    for message in control:
        if message[:2] == (_UDP, _UDP_GRO):
            size = int.from_bytes(message[2], sys.byteorder)
            packets = [data[at : at + size] for at in range(0, len(data), size)]
        else:
            others.append(message)
    return packets, others
