"""
Reporting asyncio Tasks that nothing will ever run.

On any reactor but asyncio's, C{asyncio.ensure_future} quietly puts its Task on a loop that is not
running. Whatever waits for that Task then hangs.
"""

from __future__ import annotations

import asyncio
import os
import selectors
import sys
from functools import cache
from typing import Any

from twisted.internet.asyncioreactor import AsyncioSelectorReactor

from ..._common.clock import steadyClock
from ..._common.log import log

# The application may be about to run the loop itself, so it gets this long.
_GRACE_SECONDS = 1.0


class IdleLoop(asyncio.SelectorEventLoop):
    """An ordinary loop, which logs an error, once, if it is given a Task and then not run."""

    def __init__(self, reactor: Any) -> None:
        # Unlike a kqueue, poll survives twistd's fork.
        super().__init__(selectors.PollSelector())
        self._reactor = reactor
        self._suspicious = False

    def __del__(self) -> None:
        # Most applications never hear of this loop, so they cannot be asked to close it.
        self.close()

    def create_task(self, *args: Any, **options: Any) -> asyncio.Task[Any]:
        if not (self._suspicious or self.is_running()):
            self._suspicious = True
            clock = steadyClock(self._reactor)
            self._reactor.callFromThread(clock.callLater, _GRACE_SECONDS, self._check)
        return super().create_task(*args, **options)

    def _check(self) -> None:
        if self.is_running() or not asyncio.all_tasks(self):
            self._suspicious = False
            return
        log.error(
            "an asyncio Task was started, but this reactor does not run asyncio;"
            " put --reactor=asyncio before the word webtransport",
            kind="asyncio-not-running",
        )


@cache
def reportIdleTasks(reactor: Any) -> None:
    """Make an L{IdleLoop} the current loop. Call this before the application is imported."""
    # On Windows asyncio's own loop is of another kind, which ours could not stand in for.
    if isinstance(reactor, AsyncioSelectorReactor) or sys.platform == "win32":
        return
    loop, process = IdleLoop(reactor), os.getpid()
    asyncio.set_event_loop(loop)

    def restoreInDaemon() -> None:
        # asyncio forgets its current loop at a fork.
        if os.getpid() != process:
            asyncio.set_event_loop(loop)

    reactor.addSystemEventTrigger("before", "startup", restoreInDaemon)
