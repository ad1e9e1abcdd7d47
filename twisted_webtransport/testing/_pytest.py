"""
Failing a pytest test when the library logs a failure, as trial does by itself.
"""

from __future__ import annotations

import os
import sys
from traceback import walk_stack

from twisted.logger import LogEvent, formatEvent, globalLogPublisher
from twisted.trial.unittest import SynchronousTestCase

from .._common.log import log

# Logged failures, each with the id of its test. All loopbacks share one list, because
# they may share a clock, and then moving one runs the others' hooks too.
_failures: list[tuple[str, LogEvent]] = []


def _currentTest() -> str:
    """The id of the running pytest test, without its phase. Empty outside pytest."""
    return os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" ")[0]


def _withinTrial() -> bool:
    """
    Whether a trial test case is running. Pytest can run those too, and they deal
    with logged failures themselves, through C{flushLoggedErrors}.
    """
    owners = (frame.f_locals.get("self") for frame, _ in walk_stack(None))
    return any(isinstance(each, SynchronousTestCase) for each in owners)


def _observe(event: LogEvent) -> None:
    ours = event.get("log_namespace") == log.namespace and "log_failure" in event
    if ours and (test := _currentTest()) and not _withinTrial():
        _failures.append((test, event))


def watchForFailures() -> None:
    # A test's child process inherits the variable, but has no pytest.
    if "pytest" in sys.modules:
        globalLogPublisher.addObserver(_observe)  # type: ignore[arg-type]


def raiseFailure() -> None:
    """Raise for the first failure that this test has not yet been told of."""
    if _failures:
        events = [event for test, event in _failures if test == _currentTest()]
        _failures.clear()
        if events:
            error = events[0]["log_failure"].value
            raise AssertionError(f"{formatEvent(events[0])}: {error!r}") from error
