"""
Linux's UDP offloads, which move many packets in one system call.

A I{run} is a series of packets for one address, all of one size except that the last may be
smaller. The kernel splits a run that we send (GSO), and joins packets that arrive into one
(GRO). A control message gives the size in either direction.
"""

from __future__ import annotations

import socket
import sys
from collections.abc import Iterator
from contextlib import suppress

# The level, type and data of an ancillary message of sendmsg or recvmsg.
ControlMessage = tuple[int, int, bytes]
LARGEST_RUN = 65535

_HAS_OFFLOAD = sys.platform == "linux"
_UDP = socket.IPPROTO_UDP
# From linux/udp.h.
_UDP_SEGMENT = 103
_UDP_GRO = 104
# The most packets in a run that every kernel with the option accepts.
_MOST_SEGMENTS = 64
# A whole run must fit one UDP datagram: 65,535 bytes less the IPv4 and UDP headers.
_LARGEST_PAYLOAD = 65507


def canSendRuns(udp: socket.socket) -> bool:
    """Whether the kernel splits runs. One that cannot would send a run as one huge packet."""
    if _HAS_OFFLOAD:
        with suppress(OSError):
            udp.getsockopt(_UDP, _UDP_SEGMENT)
            return True
    return False


def runsOf(packets: list[bytes]) -> Iterator[list[bytes]]:
    """Group packets into runs, keeping their order."""
    run: list[bytes] = []
    size = most = 0
    for packet in packets:
        # Begin a new run if this one is full, the packet is too large for it, or it has had its one
        # smaller packet. At first `most` is 0, so the first packet begins one too.
        if len(run) == most or len(packet) > size or len(run[-1]) < size:
            if run:
                yield run
            run, size = [], len(packet)
            most = min(_MOST_SEGMENTS, _LARGEST_PAYLOAD // size)
        run.append(packet)
    if run:
        yield run


def splitEvery(size: int) -> ControlMessage:
    """The control message that has the kernel split what is sent into packets of C{size}."""
    return _UDP, _UDP_SEGMENT, size.to_bytes(2, sys.byteorder)


def askForRuns(udp: socket.socket) -> None:
    """Let one read return a run. If the kernel refuses, packets come one at a time."""
    if _HAS_OFFLOAD:
        with suppress(OSError):
            udp.setsockopt(_UDP, _UDP_GRO, 1)


def split(data: bytes, control: list[ControlMessage]) -> tuple[list[bytes], list[ControlMessage]]:
    """Split one read into its packets. Also return the control messages other than GRO's."""
    packets, others = [data], []
    for message in control:
        if message[:2] == (_UDP, _UDP_GRO):
            size = int.from_bytes(message[2], sys.byteorder)
            packets = [data[at : at + size] for at in range(0, len(data), size)]
        else:
            others.append(message)
    return packets, others
