"""
A token bucket.
"""


class TokenBucket:
    """Allows a burst of C{size} events, and earns that many back over C{period} seconds."""

    __slots__ = ("_period", "_size", "_tokens", "_updatedAt")

    def __init__(self, size: int, period: float) -> None:
        self._size = size
        self._period = period
        self._tokens = float(size)
        self._updatedAt = 0.0

    def spend(self, now: float) -> bool:
        """Take a token if there is one, and return whether there was."""
        earned = max(0.0, now - self._updatedAt) * self._size / self._period
        self._updatedAt = now
        self._tokens = min(self._size, self._tokens + earned)
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True

    def refill(self, count: float) -> None:
        self._tokens = min(self._size, self._tokens + count)
