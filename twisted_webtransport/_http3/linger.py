"""
Time for a page to hear of one thing before the next overtakes it.

A browser's network process acknowledges a packet before the page has seen it,
and nothing on the wire says when the page has.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.internet.interfaces import IDelayedCall

from .._common.timers import cancelTimers

LINGER = 0.2


class Linger:
    """A wait that can be started again, and calls C{done} when it runs out."""

    def __init__(
        self,
        callLater: Callable[[float, Callable[[], None]], IDelayedCall],
        done: Callable[[], None],
    ) -> None:
        self._callLater = callLater
        self._done = done
        self._timer: IDelayedCall | None = None

    @property
    def active(self) -> bool:
        return self._timer is not None and self._timer.active()

    def start(self, seconds: float) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.reset(seconds)
        else:
            self._timer = self._callLater(seconds, self._done)

    def cancel(self) -> None:
        cancelTimers(self._timer)

    def cutShort(self) -> None:
        if self.active:
            self.cancel()
            self._done()
