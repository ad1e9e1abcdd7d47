"""
Work that a stopping service must wait for, though the service did not start it.

An application can make an object that has output of its own to deliver, and use
it from anywhere: a session's hook, a web view or a timer. That object and the
service are never introduced, and all that they share is the reactor. So each
reactor has one set of hooks, which such objects add to and services run.

The reactor's own shutdown triggers would not do. Its "before" triggers start
together, so one would run while sessions were still ending and making output.
Nor do they run when a program calls C{stopService} and carries on.
"""

from __future__ import annotations

import atexit
import os
import sys
from collections.abc import Callable, Coroutine
from typing import Any
from weakref import WeakValueDictionary

from twisted.internet.defer import Deferred, DeferredList

_Hook = Callable[[], Coroutine[Any, Any, None]]


class ShutdownHooks:
    """
    Coroutine functions that a service runs as the last step of stopping. Nothing
    here times a hook out, so each must give up by itself within a few seconds.
    """

    def __init__(self, reactor: object) -> None:
        # Held so that no other reactor can take this one's id while we are filed under it.
        self._reactor = reactor
        self._hooks: set[_Hook] = set()

    def add(self, hook: _Hook) -> None:
        """Adding a hook that is here already changes nothing."""
        self._hooks.add(hook)

    def discard(self, hook: _Hook) -> None:
        self._hooks.discard(hook)

    def run(self) -> Deferred[None]:
        """Start every hook, and wait for them all. They stay, for the next service to stop."""
        running = [Deferred.fromCoroutine(hook()) for hook in list(self._hooks)]
        return DeferredList(running).addCallback(lambda _: None)


_hooksByReactor: WeakValueDictionary[int, ShutdownHooks] = WeakValueDictionary()


def shutdownHooksOf(reactor: object) -> ShutdownHooks:
    """The reactor's one set of hooks. Whoever adds a hook must keep the set, or it is freed."""
    return _hooksByReactor.setdefault(id(reactor), ShutdownHooks(reactor))


def stopWithFailure(reactor: Any) -> None:
    """Stop the reactor, and have the process exit with status 1 afterwards."""
    # twistd has no other way to exit with a failure.
    atexit.register(_exitWithFailure)
    reactor.stop()


def _exitWithFailure() -> None:
    """Exit with status 1, flushing first because C{os._exit} does not."""
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream is not None:
            stream.flush()
    os._exit(1)
