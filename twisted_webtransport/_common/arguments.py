"""
Wrong arguments, named where they are given rather than where they are used.
"""

from __future__ import annotations

from typing import Any

from .redaction import redacted


def expect(holds: object, name: str, wanted: str, value: object) -> None:
    if not holds:
        raise TypeError(f"{name} must be {wanted}, not {redacted(value)!r:.80}")


def asBytes(data: Any) -> bytes:
    """A copy, as the caller may change a buffer that we have not sent yet."""
    try:
        return memoryview(data).tobytes()
    except TypeError:
        raise TypeError(f"data must be bytes, not {type(data).__name__}") from None
