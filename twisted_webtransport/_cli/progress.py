"""
A line of progress on a terminal, for a transfer that takes a while.
"""

from __future__ import annotations

from typing import Any, TextIO

from twisted.internet.task import LoopingCall

from .._common.clock import steadyClock
from .._session.session import WebTransportSession


def _size(count: float) -> str:
    for unit in ("B", "kB", "MB"):
        if count < 1000:
            return f"{count:.1f} {unit}" if unit != "B" else f"{count:.0f} B"
        count /= 1000
    return f"{count:.2f} GB"


class Progress:
    """Rewrites one line of the terminal each second, until C{stop} is called."""

    def __init__(self, reactor: Any, session: WebTransportSession, terminal: TextIO) -> None:
        self._session = session
        self._terminal = terminal
        self._shown = False
        self._loop = LoopingCall(self._show)
        self._loop.clock = steadyClock(reactor)
        self._loop.start(1.0, now=False)

    def _show(self) -> None:
        now = self._session.statistics()
        rate = max(now.bytesSent, now.bytesReceived) / now.duration
        line = f"sent {_size(now.bytesSent)}, received {_size(now.bytesReceived)}, {_size(rate)}/s"
        print(f"\r{line:60}", end="", file=self._terminal, flush=True)
        self._shown = True

    def stop(self) -> None:
        self._loop.stop()
        if self._shown:
            self._show()
            print(file=self._terminal)
