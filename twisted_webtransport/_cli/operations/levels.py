"""
Keeping the levels of Python's C{logging} in the JSON log.

Its handlers usually write to standard error, where Twisted logs every line as an error. A handler
of our own would repeat the application's lines, and would make C{logging.basicConfig} do nothing.
So we add none, and change how the existing ones write to Twisted's log.
"""

from __future__ import annotations

import logging
from typing import Any

from twisted.logger import Logger, LoggingFile, LogLevel

_LEVELS = [
    (logging.CRITICAL, LogLevel.critical),
    (logging.ERROR, LogLevel.error),
    (logging.WARNING, LogLevel.warn),
    (logging.INFO, LogLevel.info),
]
_writeToStream = logging.StreamHandler.emit


def keepLoggingLevels() -> None:
    """Make each record that is bound for Twisted's log one event, with its level and name."""
    logging.StreamHandler.emit = _emit  # type: ignore[method-assign, assignment]


def _emit(handler: logging.StreamHandler[Any], record: logging.LogRecord) -> None:
    if not isinstance(handler.stream, LoggingFile):
        _writeToStream(handler, record)
        return
    level = next((ours for least, ours in _LEVELS if record.levelno >= least), LogLevel.debug)
    try:
        Logger(record.name).emit(level, "{log_io}", log_io=handler.format(record))
    except Exception:
        handler.handleError(record)
