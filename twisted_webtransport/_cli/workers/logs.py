"""
A worker's log events, on their way to its supervisor's log.
"""

from __future__ import annotations

import os
from typing import Any

from twisted.logger import Logger, LogLevel, eventAsText, globalLogBeginner

from .channel import REPORTS, Channel, encode

# The worker's descriptor for log events. They have a pipe of their own, which stays open until the
# process ends, so that what is logged during shutdown arrives too.
LOGS = REPORTS + 1


def forwardLogs() -> None:
    """Send all that this worker logs to its supervisor."""
    os.set_inheritable(LOGS, False)
    globalLogBeginner.beginLoggingTo([_send])  # type: ignore[list-item]


def _send(event: dict[str, Any]) -> None:
    fields = {
        name: value
        for name, value in event.items()
        if isinstance(value, (str, int, float)) and not name.startswith("log_")
    }
    line = encode(
        "log",
        level=event["log_level"].name,
        namespace=event.get("log_namespace", "-"),
        text=eventAsText(event, includeTimestamp=False, includeSystem=False)[: 1 << 20],
        fields=fields,
    )
    os.write(LOGS, line)


class LogReceiver(Channel):
    """Logs, in the supervisor, the events that it reads from the worker C{pid}."""

    def __init__(self, pid: int) -> None:
        super().__init__({"log": self._log})
        self._pid = pid

    def _log(self, level: str, namespace: str, text: str, fields: dict[str, object]) -> None:
        # Drop the names that would clash with emit's parameters or have a meaning to the logger.
        fields = {k: v for k, v in fields.items() if k not in ("level", "format", "self", "system")}
        fields.update(workerText=text, worker=self._pid)
        Logger(namespace).emit(LogLevel.levelWithName(level), "[{worker}] {workerText}", **fields)
