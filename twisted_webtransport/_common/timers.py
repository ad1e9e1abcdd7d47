"""
Timers that may never have been set, or may have fired.
"""

from __future__ import annotations

from twisted.internet.interfaces import IDelayedCall


def cancelTimers(*timers: IDelayedCall | None) -> None:
    for timer in timers:
        if timer is not None and timer.active():
            timer.cancel()
