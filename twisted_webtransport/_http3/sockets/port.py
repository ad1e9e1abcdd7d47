"""
What QUIC needs of a UDP port, and Twisted's does not do.
"""

from __future__ import annotations

import errno
import socket
import sys
from contextlib import suppress
from functools import cached_property
from ipaddress import ip_address
from typing import Any

from twisted.internet import udp
from twisted.internet.error import MessageLengthError
from twisted.internet.posixbase import PosixReactorBase
from twisted.internet.protocol import DatagramProtocol
from twisted.python.failure import Failure

from ..._common.batch import Batch, batchOf
from ..._common.clock import steadyClock
from ..._common.log import log
from . import offload

_IP, _IPV6 = socket.IPPROTO_IP, socket.IPPROTO_IPV6
# The defaults drop packets whenever the reactor is busy for a moment.
_WIDE_BUFFERS = [(socket.SOL_SOCKET, x, 1 << 22) for x in (socket.SO_RCVBUF, socket.SO_SNDBUF)]
# Or a probe for a larger packet would arrive in pieces, and seem to fit.
# Python names few of these. Linux's are IP_MTU_DISCOVER and its IPv6 twin, set to PROBE.
_DONT_FRAGMENT = {
    "linux": [(_IP, 10, 3), (_IPV6, 23, 3)],
    "darwin": [(_IP, 28, 1), (_IPV6, 62, 1)],
    "win32": [(_IP, 14, 1), (_IPV6, 14, 1)],
}
_IP_PKTINFO = 8
_HAS_PKTINFO = sys.platform == "linux"


def setOptions(transport: Any) -> None:
    if (handle := getattr(transport, "getHandle", None)) is not None:
        for option in (*_WIDE_BUFFERS, *_DONT_FRAGMENT.get(sys.platform, [])):
            # A socket refuses the other family's.
            with suppress(OSError):
                handle().setsockopt(*option)


class Peer(tuple[str, int]):
    """
    An address that remembers which of ours it dialled. aioquic hands it back with each packet.

    @ivar source: The control message that sends from there.
    """

    source: list[tuple[int, int, bytes]]


def _source(level: int, kind: int, info: bytes) -> tuple[int, int, bytes]:
    """Routing picks the interface, unless the address has a meaning only on its own."""
    if level == _IP:
        return level, kind, bytes(4) + info[4:]
    linkLocal = info[0] == 0xFE and info[1] & 0xC0 == 0x80
    return level, kind, info if linkLocal else info[:16] + bytes(4)


class _Port(udp.Port):
    """It sends a run of packets in one system call, where it can."""

    socket: Any
    reactor: Any

    @cached_property
    def _sendsRuns(self) -> bool:
        return offload.canSendRuns(self.socket)

    @cached_property
    def _batch(self) -> Batch:
        return batchOf(steadyClock(self.reactor))

    def doRead(self) -> None:
        """Connections answer once, after all the packets that are waiting."""
        self._batch.runAfter(self._readPackets)

    def _readPackets(self) -> None:
        super().doRead()  # type: ignore[no-untyped-call]

    def writeRun(self, run: list[bytes], address: tuple[str, int]) -> bool:
        """Say whether it went."""
        if not (self.connected and self._sendsRuns):
            return False
        source = address.source if isinstance(address, Peer) else []
        control = [*source, offload.splitEvery(len(run[0]))]
        try:
            self.socket.sendmsg(run, control, 0, address)
        except OSError as error:
            # EIO is from a device that cannot do it. Other errors are brief, or on one path.
            self._sendsRuns = error.errno != errno.EIO
            return False
        return True


def sendPackets(transport: Any, packets: list[bytes], address: tuple[str, int]) -> None:
    for run in offload.runsOf(packets) if len(packets) > 1 else (packets,):
        if len(run) > 1 and isinstance(transport, _Port) and transport.writeRun(run, address):
            continue
        for packet in run:
            try:
                transport.write(packet, address)
            except (OSError, MessageLengthError):
                # A full socket or a narrow path is one more way to lose a packet.
                continue


class ServerPort(_Port):
    """
    It reads a run of packets at a time. On a wildcard address, it answers from the
    address that was dialled, where the kernel would pick its own.
    """

    def createInternetSocket(self) -> Any:
        return self._prepared(super().createInternetSocket())

    def _prepared(self, made: Any) -> Any:
        offload.askForRuns(made)
        if _HAS_PKTINFO and ip_address(self.interface).is_unspecified:
            # Without it no control message comes, and the kernel picks.
            with suppress(OSError):
                if self.addressFamily == socket.AF_INET6:
                    made.setsockopt(_IPV6, socket.IPV6_RECVPKTINFO, 1)
                else:
                    made.setsockopt(_IP, _IP_PKTINFO, 1)
        return made

    def _readPackets(self) -> None:
        read = 0
        while read < self.maxThroughput:
            try:
                data, control, _, address = self.socket.recvmsg(offload.LARGEST_RUN, 128)
            except (BlockingIOError, ConnectionRefusedError):
                return
            packets, control = offload.split(data, control)
            # Empty packets must not keep the reactor here either.
            read += max(len(data), 64 * len(packets))
            peer = Peer(address[:2])
            peer.source = [_source(*each) for each in control]
            for packet in packets:
                try:
                    self.protocol.datagramReceived(packet[: self.maxPacketSize], peer)
                except Exception:
                    log.failure("a UDP packet could not be handled", Failure())

    def write(self, datagram: bytes, addr: tuple[str, int] | None = None) -> None:
        if isinstance(addr, Peer):
            self.socket.sendmsg([datagram], addr.source, 0, addr)
        else:
            super().write(datagram, addr)


class _BoundSocket(socket.socket):
    def bind(self, address: object) -> None:
        """Twisted would bind it again."""


class InheritedPort(ServerPort):
    """On a socket that another process has bound."""

    def __init__(self, inherited: socket.socket, protocol: DatagramProtocol, reactor: Any) -> None:
        host, number = inherited.getsockname()[:2]
        super().__init__(number, protocol, host, reactor=reactor)  # type: ignore[no-untyped-call]
        self._inherited = _BoundSocket(fileno=inherited.detach())
        self._inherited.setblocking(False)

    def createInternetSocket(self) -> Any:
        return self._prepared(self._inherited)


class _Socket(socket.socket):
    """It keeps its last error, which the kernel tells only once."""

    _error = 0

    def getsockopt(self, level: int, option: int, *size: Any) -> Any:
        value = super().getsockopt(level, option, *size)
        if (level, option) == (socket.SOL_SOCKET, socket.SO_ERROR):
            value = self._error = value or self._error
        return value

    def forgive(self, number: int) -> bool:
        """Forget its error if it is this one, and say whether it was."""
        if self.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) != number:
            return False
        self._error = 0
        return True


class ClientPort(_Port):
    """It outlives a router's "packet too big", at which Twisted closes a connected port."""

    def createInternetSocket(self) -> Any:
        made = _Socket(fileno=super().createInternetSocket().detach())
        made.setblocking(False)
        return made

    def doRead(self) -> None:
        try:
            super().doRead()
        except OSError as error:
            if error.errno != errno.EMSGSIZE:
                raise

    def connectionLost(self, reason: Failure | None = None) -> None:
        if reason is not None and self.connected and self.socket.forgive(errno.EMSGSIZE):
            self.startReading()  # type: ignore[no-untyped-call]
        else:
            super().connectionLost(reason)  # type: ignore[no-untyped-call]


def listenAsServer(reactor: Any, number: int, protocol: DatagramProtocol, host: str) -> Any:
    return _listen(ServerPort if _HAS_PKTINFO else None, reactor, number, protocol, host)


def listenAsClient(reactor: Any, protocol: DatagramProtocol, host: str) -> Any:
    return _listen(ClientPort, reactor, 0, protocol, host)


def _listen(
    kind: type[udp.Port] | None, reactor: Any, number: int, protocol: DatagramProtocol, host: str
) -> Any:
    if kind is None or not isinstance(reactor, PosixReactorBase):
        return reactor.listenUDP(number, protocol, host)
    port = kind(number, protocol, host, reactor=reactor)
    port.startListening()
    return port
