"""
A worker's log events, on their way to its supervisor's log.

Each event is written to a pipe before the call that logs it returns. It therefore arrives even
if the reactor has stopped, or the worker crashes next. The pipe is the only buffer. While it is
full the worker waits, as a single process waits for a slow log file.
"""

from __future__ import annotations

import json
import os
import threading
from collections import deque
from contextlib import suppress
from copy import copy
from typing import Any

from twisted.logger import (
    LogLevel,
    eventAsJSON,
    eventFromJSON,
    formatEvent,
    globalLogBeginner,
    globalLogPublisher,
)
from twisted.python.failure import Failure

from ..._common.log import log
from .channel import REPORTS, Channel, encode

# The worker's descriptor for log events. They have a pipe of their own, which stays open until the
# process ends, so that what is logged during shutdown arrives too.
LOGS = REPORTS + 1
PIPE_BYTES = 1 << 20
# The limit on an event's text, and on the JSON of its fields. Even after escaping, the two fit in
# one line of a Channel.
MOST_CHARACTERS = 1 << 20
# An exception's message is cut shorter, to leave room for its traceback among the fields.
_LONGEST_MESSAGE = 1 << 16
# The level and the text travel apart from the fields, and the rest mean nothing in another process.
_NOT_SENT = {"log_level", "log_format", "log_flattened", "log_logger", "log_source", "log_trace"}


def forwardLogs() -> None:
    """Send all that this worker logs to its supervisor."""
    # Imported here because Windows lacks it, and the plugin imports this module everywhere.
    import fcntl

    os.set_inheritable(LOGS, False)
    # The system may refuse, and then the pipe keeps its smaller default size.
    with suppress(OSError):
        fcntl.fcntl(LOGS, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    sender = LogSender(LOGS)
    os.register_at_fork(after_in_child=sender.reset)
    globalLogBeginner.beginLoggingTo([sender])  # type: ignore[list-item]


class LogSender:
    """A log observer that writes each event to a blocking pipe. Any thread may call it."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.reset()

    def reset(self) -> None:
        """Start afresh. A forked child must, as it may inherit the lock from another thread."""
        self._lock = threading.RLock()
        self._lines: deque[bytes] = deque()
        self._writing = False

    def __call__(self, event: dict[str, Any]) -> None:
        line = _encodeEvent(event)
        with self._lock:
            self._lines.append(line)
            # A signal handler or a finalizer may log in the middle of a write. Its line must wait
            # for the end of that one.
            if self._writing:
                return
            self._writing = True
            try:
                while self._lines:
                    self._write(self._lines.popleft())
            finally:
                self._writing = False

    def _write(self, line: bytes) -> None:
        # An error means that the supervisor has gone, so there is nobody left to tell.
        with suppress(OSError):
            while line:
                line = line[os.write(self._descriptor, line) :]


def _encodeEvent(event: dict[str, Any]) -> bytes:
    """Encode an event as a Channel's line. A field that cannot be sent is left out and counted."""
    fields: list[str] = []
    failures: list[str] = []
    room, omitted = MOST_CHARACTERS, 0
    for name, value in event.items():
        if name in _NOT_SENT:
            continue
        encoded = _encodeField(name, value)
        if encoded is None or len(encoded) > room:
            omitted += 1
        else:
            room -= len(encoded)
            (failures if isinstance(value, Failure) else fields).append(encoded)
    text = formatEvent(event)
    if len(text) > MOST_CHARACTERS:
        text = text[:MOST_CHARACTERS] + " (cut short)"
    if omitted:
        text += f" ({omitted} of this event's fields could not be sent)"
    level = getattr(event.get("log_level"), "name", "info")
    return encode("log", level=level, text=text, fields=fields, failures=failures)


def _encodeField(name: str, value: object) -> str | None:
    """Encode one field as Twisted's JSON log would. C{None} means that it cannot be done."""
    try:
        if isinstance(value, Failure):
            # Twisted's JSON drops the exception, and its message with it.
            message = value.getErrorMessage()[:_LONGEST_MESSAGE]
            value = copy(value)
            value.value = message  # type: ignore[assignment]
        return eventAsJSON({name: value})
    # The value is the application's. It may contain itself, or be changing in another thread.
    except Exception:
        return None


class LogReceiver(Channel):
    """Logs, in the supervisor, the events that it reads from the worker C{pid}."""

    def __init__(self, pid: int) -> None:
        super().__init__({"log": self._publish})
        self._pid = pid

    def lineReceived(self, line: bytes) -> None:
        try:
            super().lineReceived(line)
        # Children that a worker forks share its pipe, so two long lines may be mixed together.
        except Exception:
            log.warn("cannot read an event from worker {pid}", kind="log-lost", pid=self._pid)

    def _publish(self, level: str, text: str, fields: list[str], failures: list[str]) -> None:
        event: dict[str, Any] = {}
        # Other fields may hold a peer's data, which eventFromJSON could mistake for an object.
        for each in fields:
            event.update(json.loads(each))
        for each in failures:
            event.update(eventFromJSON(each))
        event.update(
            log_level=LogLevel.levelWithName(level),
            log_format="[{worker}] {workerText}",
            worker=self._pid,
            workerText=text,
        )
        globalLogPublisher(event)
