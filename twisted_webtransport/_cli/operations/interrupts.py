"""
What SIGINT and SIGTERM do once the server is already shutting down.

The reactor's own handlers would stop it again, which only logs a traceback.
"""

from __future__ import annotations

import os
import signal
from contextlib import suppress
from types import FrameType
from typing import Any

from ..._common.log import log


class Interrupts:
    """
    During shutdown, makes Ctrl-C end the process at once, and SIGTERM do nothing.

    @param pidfile: twistd's, which it will have no chance to remove.
    """

    def __init__(self, reactor: Any, pidfile: str | None) -> None:
        self._reactor = reactor
        self._pidfile = pidfile
        self._stopping = False

    def install(self) -> None:
        """Call this once the reactor runs. A handler that the application has set is kept."""
        reactor = self._reactor
        reactor.addSystemEventTrigger("before", "shutdown", self._shutdownBegan)
        if signal.getsignal(signal.SIGINT) == reactor.sigInt:
            signal.signal(signal.SIGINT, self._interrupted)
        if signal.getsignal(signal.SIGTERM) == reactor.sigTerm:
            signal.signal(signal.SIGTERM, self._terminated)

    def _shutdownBegan(self) -> None:
        self._stopping = True

    def _terminated(self, number: int, frame: FrameType | None) -> None:
        if not self._stopping:
            self._stopping = True
            self._reactor.sigTerm(number, frame)

    def _interrupted(self, number: int, frame: FrameType | None) -> None:
        if self._stopping:
            # Not left to the reactor's next turn, because the application may be blocking it.
            self._exitNow()
        else:
            self._stopping = True
            self._reactor.sigInt(number, frame)
            hint = "waiting for sessions to end; press Ctrl-C again to stop at once"
            self._reactor.callFromThread(lambda: log.info(hint, kind="interrupted"))

    def _exitNow(self) -> None:
        """Die of SIGINT, as a shell expects. The kernel then kills any workers."""
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if self._pidfile:
            with suppress(OSError):
                os.unlink(self._pidfile)
        log.warn("stopping at once, without waiting for sessions", kind="interrupted")
        signal.raise_signal(signal.SIGINT)
        # Process 1 of a container survives that signal.
        os._exit(128 + signal.SIGINT)
