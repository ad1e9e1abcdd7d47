"""
A token bucket.
"""


class TokenBucket:
    """A burst of C{size}, which comes back over C{period} seconds."""

    __slots__ = ("_at", "_left", "_period", "_size")

    def __init__(self, size: int, period: float) -> None:
        self._size = size
        self._period = period
        self._left = float(size)
        self._at = 0.0

    def spend(self, now: float) -> bool:
        earned = max(0.0, now - self._at) * self._size / self._period
        self._at, self._left = now, min(self._size, self._left + earned)
        if self._left < 1:
            return False
        self._left -= 1
        return True

    def refill(self, count: float) -> None:
        self._left = min(self._size, self._left + count)
