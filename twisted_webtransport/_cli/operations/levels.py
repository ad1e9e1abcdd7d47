"""
Keeping the levels of Python's C{logging} in the JSON log.

Its handlers usually write to standard error, where Twisted logs every line as an error. A handler
of our own would repeat the application's lines, and would make C{logging.basicConfig} do nothing.
So we add none, and give the existing ones a filter that passes their records to Twisted's log.
"""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

from twisted.logger import Logger, LoggingFile, LogLevel

_LEVELS = [
    (logging.CRITICAL, LogLevel.critical),
    (logging.ERROR, LogLevel.error),
    (logging.WARNING, LogLevel.warn),
    (logging.INFO, LogLevel.info),
]


def keepLoggingLevels() -> None:
    """
    Make each record that is bound for Twisted's log one event, with its level and name.
    Call it once the application is loaded, and so has made its handlers.
    """
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = {
        handler for each in loggers if isinstance(each, logging.Logger) for handler in each.handlers
    }
    # logging uses that last one when a record finds no other.
    for handler in (*handlers, logging.lastResort):
        if isinstance(handler, logging.StreamHandler):
            handler.addFilter(partial(_divert, handler))


def _divert(handler: logging.StreamHandler[Any], record: logging.LogRecord) -> bool:
    """Log the record ourselves if it is bound for Twisted. Returns whether the handler should."""
    if not isinstance(handler.stream, LoggingFile):
        return True
    level = next((ours for least, ours in _LEVELS if record.levelno >= least), LogLevel.debug)
    try:
        Logger(record.name).emit(level, "{log_io}", log_io=handler.format(record))
    except Exception:
        handler.handleError(record)
    return False
