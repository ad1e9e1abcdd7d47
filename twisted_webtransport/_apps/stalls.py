"""
How long a relay holds data for a receiver that takes none of it.
"""

from __future__ import annotations

from .._common.limits import Limits


def stallTimeout(limits: Limits) -> float:
    """
    Longer than a close would wait: the sender has been told of success, and
    many peers show a slow reader's progress only after half a window.
    """
    return max(limits.closeTimeout, limits.idleTimeout)
