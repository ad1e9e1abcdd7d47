"""
The search for the largest packet that a path carries (RFC 8899). Sizes are of UDP payloads.
"""

from __future__ import annotations

from aioquic.quic.packet_builder import QuicDeliveryHandler, QuicDeliveryState, QuicSentPacket

# Every path that QUIC can use carries this size.
BASE_SIZE = 1200
# The sizes to try. In order: IPv6's smallest MTU; that MTU over IPv4; room for any datagram
# from a page; a tunnel; Ethernet.
_SIZES = (1232, 1252, 1280, 1372, 1452)
_PRESUMED_SIZE = 1280
# One loss may be chance. After this many, we blame the size.
_MOST_LOSSES = 3
_SEARCH_AGAIN_SECONDS = 600


class PathMTU:
    """
    Finds a path's packet size by a binary search, with one probe in flight at a time.

    A size is used for streams only after a probe of that size was acknowledged. If large
    packets keep getting lost, the path may have narrowed, and the search starts again from
    C{BASE_SIZE}.

    @ivar size: The largest packet that is known to arrive.
    """

    def __init__(self) -> None:
        self._ceiling = _SIZES[-1]
        # The number of the last large packet sent.
        self._newest = -1
        self._trials: set[int] = set()
        self.restart()

    def restart(self) -> None:
        """Forget all that is known of the path."""
        self.size = BASE_SIZE
        self._candidates = [each for each in _SIZES if each <= self._ceiling]
        self._presumed = _PRESUMED_SIZE
        self._searchAt: float | None = None
        # The packet number of the probe in flight.
        self._probe: int | None = None
        self._probesLost = 0
        # Round trips in which a large packet was lost and none as large arrived.
        self._badRounds = 0
        # Losses up to this packet number belong to a round trip that is already counted.
        self._roundEnd = self._newest
        self._smallestLost = BASE_SIZE

    def limit(self, ceiling: int) -> None:
        """Start again, and try no size above C{ceiling}, the largest that the peer takes."""
        self._ceiling = ceiling
        self.restart()

    @property
    def datagramSize(self) -> int:
        """
        The largest packet for a datagram. A datagram may be lost anyway, so it need not wait
        for the search: it may use a size that nearly every path carries, until that size fails
        here.
        """
        return max(self.size, min(self._presumed, max(self._candidates, default=0)))

    def nextProbe(self, now: float) -> int | None:
        """The size to try, if a probe is due."""
        if not self._candidates:
            if self._searchAt is None:
                self._searchAt = now + _SEARCH_AGAIN_SECONDS
                self._presumed = BASE_SIZE
            elif now >= self._searchAt:
                self._searchAt = None
                self._candidates = [each for each in _SIZES if self.size < each <= self._ceiling]
        if self._probe is not None or not self._candidates:
            return None
        return self._candidates[len(self._candidates) // 2]

    def probeSent(self, number: int) -> None:
        self._probe = number

    def isTrial(self, packet: QuicSentPacket) -> bool:
        """Whether the packet was larger, when sent, than the path was known to carry."""
        return packet.packet_number in self._trials

    def watch(self, packet: QuicSentPacket) -> None:
        """Ask to be told whether a packet arrives, if it is larger than C{BASE_SIZE}."""
        if packet.sent_bytes > BASE_SIZE and packet.in_flight:
            self._newest = number = packet.packet_number
            if packet.sent_bytes > self.size:
                self._trials.add(number)
            handler = self._probed if number == self._probe else self._delivered
            packet.delivery_handlers.append((handler, (number, packet.sent_bytes)))

    def watchRun(self, lastNumber: int, size: int) -> QuicDeliveryHandler | None:
        """The handler for the fate of a run's full packets, if they exceed C{BASE_SIZE}."""
        if size <= BASE_SIZE:
            return None
        self._newest = lastNumber
        return self._delivered

    def _probed(self, state: QuicDeliveryState, number: int, size: int) -> None:
        self._trials.discard(number)
        if number != self._probe:
            return
        self._probe = None
        if state is QuicDeliveryState.ACKED:
            self.size, self._probesLost = size, 0
            self._candidates = [each for each in self._candidates if each > size]
        else:
            self._probesLost += 1
            if self._probesLost == _MOST_LOSSES:
                self._probesLost = 0
                self._candidates = [each for each in self._candidates if each < size]

    def _delivered(self, state: QuicDeliveryState, number: int, size: int) -> None:
        """Note the fate of a large packet that was no probe, to detect a path that has narrowed."""
        self._trials.discard(number)
        if state is QuicDeliveryState.ACKED:
            if size >= self._smallestLost:
                self._badRounds = 0
        elif size <= self.size and number > self._roundEnd:
            self._smallestLost = min(size, self._smallestLost) if self._badRounds else size
            self._badRounds += 1
            self._roundEnd = self._newest
            if self._badRounds == _MOST_LOSSES:
                self.restart()
