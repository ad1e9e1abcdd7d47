"""
Twisted's UDP port, with what QUIC needs added.

- All waiting packets are read before connections answer, so that they answer once.
- Runs of packets move in one system call, where the kernel can do that (see C{offload}).
- A server on a wildcard address answers from the address that the client sent to. The kernel
  might pick another, and the client would drop the answer.
- A client's port stays open when a probe for a larger packet size is refused.
"""

from __future__ import annotations

import errno
import socket
import sys
from collections.abc import Callable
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
# Ask for 4 MiB each way. The default buffers drop packets whenever the reactor is briefly busy.
_WIDE_BUFFERS = [(socket.SOL_SOCKET, x, 1 << 22) for x in (socket.SO_RCVBUF, socket.SO_SNDBUF)]
# Forbid fragmentation, or a probe for a larger packet size would arrive in pieces and seem to fit.
# Each is (level, option, value), in numbers because Python names few of them. Linux's are
# IP_MTU_DISCOVER and IPV6_MTU_DISCOVER, set to PROBE; the others are the DONTFRAG options.
_DONT_FRAGMENT = {
    "linux": [(_IP, 10, 3), (_IPV6, 23, 3)],
    "darwin": [(_IP, 28, 1), (_IPV6, 62, 1)],
    "win32": [(_IP, 14, 1), (_IPV6, 14, 1)],
}
# Linux's option by which each read tells which of our addresses the packet was sent to.
_IP_PKTINFO = 8
_HAS_PKTINFO = sys.platform == "linux"
# A server stops reading after this many packets, so that the reactor can serve other sockets.
# It only queues them, so this is far more than it handles in a turn.
MOST_READ_IN_A_TURN = 2048


def setOptions(transport: Any) -> None:
    """Enlarge a port's buffers and forbid fragmentation, if the port has a real socket."""
    if (handle := getattr(transport, "getHandle", None)) is not None:
        for option in (*_WIDE_BUFFERS, *_DONT_FRAGMENT.get(sys.platform, [])):
            # Both families' options are tried, and a socket may refuse the other family's.
            with suppress(OSError):
                handle().setsockopt(*option)


class Peer(tuple[str, int]):
    """
    A client's address, which also remembers which of our addresses the client sent to.

    aioquic treats this as a plain tuple, and hands it back with each packet to send.

    @ivar source: The control messages that send from that address of ours. May be empty.
    """

    source: list[tuple[int, int, bytes]]


def _replySource(level: int, kind: int, info: bytes) -> tuple[int, int, bytes]:
    """
    Turn a received PKTINFO message into the one that replies from the same address.

    The interface index is zeroed so that routing chooses, except for an IPv6 link-local
    address, which has a meaning only on its own interface.
    """
    if level == _IP:
        # struct in_pktinfo begins with the 4-byte index.
        return level, kind, bytes(4) + info[4:]
    # struct in6_pktinfo is the 16-byte address and then the index. Link-local is fe80::/10.
    linkLocal = info[0] == 0xFE and info[1] & 0xC0 == 0x80
    return level, kind, info if linkLocal else info[:16] + bytes(4)


class _Port(udp.Port):
    """What both kinds of port share: reading in batches, and sending runs."""

    socket: Any
    reactor: Any

    @cached_property
    def _sendsRuns(self) -> bool:
        return offload.canSendRuns(self.socket)

    @cached_property
    def _batch(self) -> Batch:
        return batchOf(steadyClock(self.reactor))

    def doRead(self) -> None:
        """Read the waiting packets, and only then let connections send their answers."""
        self._batch.runAfter(self._readPackets)

    def _readPackets(self) -> None:
        super().doRead()  # type: ignore[no-untyped-call]

    def writeRun(self, run: list[bytes], address: tuple[str, int]) -> bool:
        """Send a run in one system call. On C{False}, the caller must send its packets singly."""
        if not (self.connected and self._sendsRuns):
            return False
        source = address.source if isinstance(address, Peer) else []
        control = [*source, offload.splitEvery(len(run[0]))]
        try:
            self.socket.sendmsg(run, control, 0, address)
        except OSError as error:
            # EIO means that the device cannot split runs, so stop trying. Other errors are brief,
            # or concern only one path.
            self._sendsRuns = error.errno != errno.EIO
            return False
        return True


def sendPackets(transport: Any, packets: list[bytes], address: tuple[str, int]) -> None:
    """Send packets to one address, in runs where possible. A packet that fails is dropped."""
    # A lone packet skips the cost of grouping.
    for run in offload.runsOf(packets) if len(packets) > 1 else (packets,):
        if len(run) > 1 and isinstance(transport, _Port) and transport.writeRun(run, address):
            continue
        for packet in run:
            try:
                transport.write(packet, address)
            except (OSError, MessageLengthError):
                # The buffer is full, or the packet too large. QUIC treats this as any loss.
                continue


class QueueingProtocol(DatagramProtocol):
    """A protocol that only queues each packet, and handles them together afterwards."""

    def readAndServe(self, read: Callable[[], None]) -> None:
        """Call C{read}, which delivers the waiting packets, and then handle some of them."""
        raise NotImplementedError


class ServerPort(_Port):
    """
    A server's port on Linux, which reads a run of packets at a time.

    It gives each sender's address as a L{Peer}, so that on a wildcard address the answer comes
    from the address that was dialled.
    """

    def createInternetSocket(self) -> Any:
        return self._prepared(super().createInternetSocket())

    def _prepared(self, made: Any) -> Any:
        offload.askForRuns(made)
        if _HAS_PKTINFO and ip_address(self.interface).is_unspecified:
            # If this fails, Peer.source stays empty and the kernel picks the source address.
            with suppress(OSError):
                if self.addressFamily == socket.AF_INET6:
                    made.setsockopt(_IPV6, socket.IPV6_RECVPKTINFO, 1)
                else:
                    made.setsockopt(_IP, _IP_PKTINFO, 1)
        return made

    def _readPackets(self) -> None:
        if isinstance(self.protocol, QueueingProtocol):
            self.protocol.readAndServe(self._drainSocket)
        else:
            self._drainSocket()

    def _drainSocket(self) -> None:
        read, peer, lastSender = 0, None, None
        while read < MOST_READ_IN_A_TURN:
            try:
                # 128 bytes hold the two control messages that may come: GRO and PKTINFO.
                data, control, _, address = self.socket.recvmsg(offload.LARGEST_RUN, 128)
            except (BlockingIOError, ConnectionRefusedError):
                return
            packets, control = offload.split(data, control)
            read += len(packets)
            # During a transfer, one read after another is from the same peer.
            if (address, control) != lastSender:
                lastSender = address, control
                peer = Peer(address[:2])
                peer.source = [_replySource(*each) for each in control]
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
        """Do nothing. Twisted binds each port as it starts, and this socket is already bound."""


class InheritedPort(ServerPort):
    """A worker's port, on a socket that its supervisor has bound."""

    def __init__(self, inherited: socket.socket, protocol: DatagramProtocol, reactor: Any) -> None:
        host, number = inherited.getsockname()[:2]
        super().__init__(number, protocol, host, reactor=reactor)  # type: ignore[no-untyped-call]
        self._inherited = _BoundSocket(fileno=inherited.detach())
        self._inherited.setblocking(False)

    def createInternetSocket(self) -> Any:
        return self._prepared(self._inherited)


class _Socket(socket.socket):
    """
    A socket that remembers its last C{SO_ERROR}.

    Reading that option clears it, and a reactor may read it before L{ClientPort} can.
    """

    _error = 0

    def getsockopt(self, level: int, option: int, *size: Any) -> Any:
        value = super().getsockopt(level, option, *size)
        if (level, option) == (socket.SOL_SOCKET, socket.SO_ERROR):
            value = self._error = value or self._error
        return value

    def clearErrorIf(self, number: int) -> bool:
        """Forget the last error if its errno is C{number}, and return whether it was."""
        if self.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) != number:
            return False
        self._error = 0
        return True


class ClientPort(_Port):
    """
    A client's port, which survives a router's "packet too big" (C{EMSGSIZE}).

    Twisted would close a connected port at that error. Depending on the reactor, the error
    comes from a read or as a lost connection, so both are handled.
    """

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
        if reason is not None and self.connected and self.socket.clearErrorIf(errno.EMSGSIZE):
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
    """Listen with our C{kind} of port, or the reactor's own if ours cannot work there."""
    if kind is None or not isinstance(reactor, PosixReactorBase):
        return reactor.listenUDP(number, protocol, host)
    port = kind(number, protocol, host, reactor=reactor)
    port.startListening()
    return port
