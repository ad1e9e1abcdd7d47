"""
C{--log-json}: a log with one JSON object on each line.

Twisted's own JSON log is meant to be read back by Twisted. It starts each line with a control
character, and has a format string where a log collector expects a message.
"""

from __future__ import annotations

import json
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from datetime import datetime, timezone
from io import StringIO
from typing import Any

from twisted.logger import FileLogObserver, Logger, LoggingFile, LogLevel, formatEvent
from twisted.python.failure import Failure
from twisted.python.logfile import LogFile
from twisted.python.reflect import safe_str
from twisted.python.usage import UsageError

from ..._common.log import log

# Fields that only repeat the line's own keys. Twisted's older logging adds all but the first.
_REDUNDANT = {"workerText", "format", "isError", "system", "failure"}


def formatAsJSON(event: dict[str, Any]) -> str:
    """Format an event as one line of ASCII, whatever its fields hold."""
    when = datetime.fromtimestamp(event.get("log_time", time.time()), timezone.utc)
    line: dict[str, object] = {
        "time": when.isoformat(timespec="milliseconds"),
        "level": getattr(event.get("log_level"), "name", "info"),
        "namespace": _asJSONValue(event.get("log_namespace")),
        # A worker's process id has a field of its own, so it is left out of the message.
        "message": _asJSONValue(event.get("workerText") or formatEvent(event)),
    }
    if isinstance(failure := event.get("log_failure"), Failure):
        line["traceback"] = _traceback(failure)
    for name, value in event.items():
        if not (name in line or name in _REDUNDANT or name.startswith("log_")):
            line[name] = _asJSONValue(value)
    return json.dumps(line) + "\n"


def _traceback(failure: Failure) -> str:
    try:
        return failure.getTraceback()
    except Exception:
        return safe_str(failure)


def _asJSONValue(value: object) -> object:
    """Copy a value, with text in place of whatever JSON cannot hold."""
    try:
        return json.loads(json.dumps(value, default=safe_str, allow_nan=False))
    # The value is the application's. It may contain itself, or be changing in another thread.
    except Exception:
        return safe_str(value)


def _observerFor(file: Any) -> FileLogObserver:
    return FileLogObserver(file, formatAsJSON)


def prepareRunner(runner: Any) -> None:
    """Have twist log as JSON, or check that twistd's options let it use L{twistdObserver}."""
    if "fileLogObserverFactory" in runner:
        runner["fileLogObserverFactory"] = _observerFor
        return
    for name in ("syslog", "logger"):
        if runner.get(name):
            raise UsageError(f"--log-json cannot be used with twistd's --{name}")
    if runner["logfile"] == "-" and not runner.get("nodaemon", True):
        raise UsageError("--logfile - needs --nodaemon")


def twistdObserver(twistd: Any, reactor: Any) -> FileLogObserver:
    """Log to where twistd would. It leaves that choice to any observer that replaces its own."""
    name = twistd["logfile"]
    if name == "-" or (not name and twistd.get("nodaemon", True)):
        return _observerFor(sys.stdout)
    file = LogFile.fromFullPath(name or "twistd.log")
    if hasattr(signal, "SIGUSR1") and not signal.getsignal(signal.SIGUSR1):
        signal.signal(signal.SIGUSR1, lambda *_: reactor.callFromThread(file.rotate))
    return _observerFor(file)


@contextmanager
def outputLogged() -> Iterator[None]:
    """
    Log what the application prints as it loads, which is before twistd begins to do so.

    A handler of Python's C{logging} that is made meanwhile keeps writing to the log too.
    """
    out: Any = LoggingFile(Logger(namespace="stdout"), LogLevel.info)
    err: Any = LoggingFile(Logger(namespace="stderr"), LogLevel.error)
    with redirect_stdout(out), redirect_stderr(err):
        yield


def cannotStart(why: str, asJSON: bool) -> SystemExit:
    """Make the exception that ends the command with one line on standard error."""
    if not asJSON:
        return SystemExit(f"webtransport: {why}")
    # twistd has not begun its log, and never will.
    line = StringIO()
    Logger(log.namespace, observer=_observerFor(line)).critical(
        "{why}", kind="start-failed", why=why
    )
    return SystemExit(line.getvalue().rstrip())
