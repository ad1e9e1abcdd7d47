"""
Passing QUIC packets between processes that share a UDP port.

The kernel picks a process by the client's address, and that can change. So a
connection id begins with the number of the process that issued it, and each
process has an inbox to which the others send its packets.
"""

from __future__ import annotations

import marshal
import socket
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.abstract import FileDescriptor

from .port import MOST_READ_IN_A_TURN, Peer

_LARGEST_MESSAGE = 16384
Receiver = Callable[[bytes, tuple[str, int]], None]


class Router(FileDescriptor):
    """
    Reads this process's inbox, and sends other processes' packets to theirs.

    @param number: This process's number.
    @param outboxes: The sending end of each process's inbox, by number. A full one drops
        packets.
    @ivar prefix: What this process's connection ids begin with.
    """

    def __init__(
        self, reactor: Any, number: int, inbox: socket.socket, outboxes: Sequence[socket.socket]
    ) -> None:
        super().__init__(reactor)
        self.prefix = bytes([number])
        self._inbox = inbox
        self._outboxes = outboxes
        self._others: frozenset[int] = frozenset()
        self._receivers: list[Receiver] = []

    def setRunning(self, numbers: Collection[int]) -> None:
        """Note which processes are alive. Packets are passed only to those."""
        self._others = frozenset(numbers) - set(self.prefix)

    def add(self, receiver: Receiver) -> None:
        """
        Register the receiver of one UDP port.

        A message names its port by position, so every process must add them in the same order.
        """
        self._receivers.append(receiver)

    def passOn(
        self, receiver: Receiver, identifier: bytes, packet: bytes, address: tuple[str, int]
    ) -> bool:
        """
        Send a packet to the process that issued the connection id C{identifier}.

        @param receiver: The receiver of the port on which the packet arrived.
        @return: C{False} if no other live process issued the id, so the caller keeps the
            packet.
        """
        if not identifier or identifier[0] not in self._others:
            return False
        source = address.source if isinstance(address, Peer) else []
        # marshal is safe here, because only our own processes can write to an inbox. It refuses
        # subclasses of tuple, so a Peer is taken apart.
        message = marshal.dumps((self._receivers.index(receiver), packet, (*address,), source))
        with suppress(OSError):
            self._outboxes[identifier[0]].send(message, socket.MSG_DONTWAIT)
        return True

    def fileno(self) -> int:
        return self._inbox.fileno()

    def doRead(self) -> None:
        for _ in range(MOST_READ_IN_A_TURN):
            try:
                message = self._inbox.recv(_LARGEST_MESSAGE, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            port, packet, address, source = marshal.loads(message)
            peer = Peer(address)
            peer.source = source
            self._receivers[port](packet, peer)
