"""
How a listening port accepts: a few connections in each turn, and one log line if it cannot.

Left alone, Twisted's port accepts more in each turn for as long as a crowd lasts. It also logs
three lines for each connection that it has no descriptor for. Both are changed here on our own
ports alone, and the second needs the port's private C{_logger}.
"""

from __future__ import annotations

import errno
import os
from typing import Any

from twisted.internet import tcp
from twisted.internet.interfaces import IListeningPort, IReactorTime
from twisted.logger import Logger, LogLevel

from ..._common.log import RateLimitedLog
from .pacing import Pacer

ACCEPTS_PER_TURN = 16
# Fewer than the pacer serves, so a crowd waits in the kernel's backlog, where handshakeTimeout does
# not run. It is not zero, or peers that keep the pacer busy could shut everyone else out.
ACCEPTS_WHEN_BEHIND = 4

_EXPLANATIONS = {
    "EMFILE": "this process has run out of file descriptors; "
    "raise ulimit -n (LimitNOFILE under systemd) above --max-connections",
    "ENFILE": "the system has run out of file descriptors; raise the sysctl fs.file-max",
}


class PortTuner:
    """Tunes the ports of one service, which share a rate limit for their logs."""

    def __init__(self, clock: IReactorTime, pacer: Pacer) -> None:
        self._pacer = pacer
        self._log = RateLimitedLog(clock)

    def tune(self, port: IListeningPort) -> None:
        """Tune a TCP or UNIX port of Twisted's. Any other kind is left as it is."""
        if isinstance(port, tcp.Port):
            self._limitAccepts(port)
            port._logger = Logger(observer=self._observe)  # type: ignore[arg-type]

    def _limitAccepts(self, port: Any) -> None:
        accept = port.doRead

        def acceptFew() -> None:
            port.numberAccepts = ACCEPTS_WHEN_BEHIND if self._pacer.isBehind else ACCEPTS_PER_TURN
            accept()

        port.doRead = acceptFew

    def _observe(self, event: dict[str, Any]) -> None:
        """Log one line for each failure to accept, and drop the steps of Twisted's recovery."""
        if "acceptError" in event:
            self._cannotAccept(event["acceptError"])
        elif "address" in event:
            # Twisted gave up a spare descriptor, to accept this peer and hang up on it.
            self._cannotAccept("EMFILE")

    def _cannotAccept(self, errorName: str) -> None:
        why = _EXPLANATIONS.get(errorName) or os.strerror(getattr(errno, errorName))
        self._log.emit(
            LogLevel.warn, "accept-failed", errorName, "cannot accept a connection: {why}", why=why
        )
