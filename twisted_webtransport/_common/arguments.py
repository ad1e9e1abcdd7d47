"""
Checks that refuse a wrong argument where it is given, rather than where it is later used.
"""

from __future__ import annotations

from typing import Any

from .redaction import redacted


def expect(holds: object, name: str, wanted: str, value: object) -> None:
    """Unless C{holds}, raise a C{TypeError} that names the argument but never quotes a key."""
    if not holds:
        raise TypeError(f"{name} must be {wanted}, not {redacted(value)!r:.80}")


def asBytes(data: Any) -> bytes:
    """Copy a buffer into bytes, as the caller may change it before we have sent it."""
    try:
        return memoryview(data).tobytes()
    except TypeError:
        raise TypeError(f"data must be bytes, not {type(data).__name__}") from None
