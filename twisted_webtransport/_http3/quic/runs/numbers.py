"""
The numbers of the packets that have arrived, by which a duplicate is known (RFC 9000, 12.3).
"""

from __future__ import annotations

from aioquic.quic.rangeset import RangeSet
from aioquic.quic.recovery import MAX_ACK_RANGES

# As in aioquic, a packet that is this far behind the newest counts as a duplicate.
_WINDOW = 2 * MAX_ACK_RANGES


class ReceivedNumbers:
    """
    Takes the place of aioquic's record, and gives the same answers.

    That keeps each number by itself, so it grows with a connection's age, to over 10 kB.
    This keeps ranges, and so holds only one while no packet is lost.
    """

    __slots__ = ("_lowest", "_ranges")

    def __init__(self) -> None:
        self._ranges = RangeSet()
        self._lowest = 0

    def add(self, number: int) -> None:
        self.addRun(number, number + 1)

    def addRun(self, first: int, stop: int) -> None:
        """Add the numbers from C{first} up to, but not including, C{stop}."""
        ranges = self._ranges
        ranges.add(first, stop)
        self._lowest = max(self._lowest, stop - _WINDOW)
        while ranges[0].stop <= self._lowest:
            ranges.shift()

    def __contains__(self, number: int) -> bool:
        return number < self._lowest or number in self._ranges
