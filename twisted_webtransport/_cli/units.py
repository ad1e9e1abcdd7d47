"""
Sizes and times with their units, such as C{16M} and C{30s}.
"""

from __future__ import annotations

import re
from fractions import Fraction

_NUMBER = r"\s*([0-9]+(?:\.[0-9]+)?|\.[0-9]+)\s*"
_BYTES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30}
_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000}


def size(text: str) -> int:
    """Parse a size into bytes. K, M and G are powers of 1,024, with or without a B or iB."""
    if found := re.fullmatch(rf"{_NUMBER}(?:([kmg])i?)?b?\s*", text.lower()):
        count = Fraction(found[1]) * _BYTES[found[2] or ""]
        # "1.1K" is rounded down, but a bare "1.5" is refused.
        if found[2] or count.denominator == 1:
            return int(count)
    return int(text)


def duration(text: str) -> float:
    """Parse a time into seconds, which is also the unit of a bare number."""
    if found := re.fullmatch(rf"{_NUMBER}({'|'.join(_MILLISECONDS)})\s*", text):
        return float(Fraction(found[1]) * _MILLISECONDS[found[2]] / 1000)
    return float(text)
