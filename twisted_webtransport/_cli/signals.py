"""
Signals that operators send as a matter of routine, and whose default is to kill the process.
"""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from twisted.internet.error import ReactorNotRunning


def shutDownOnHangUp(reactor: Any) -> None:
    """
    Make SIGHUP stop a single-process server gracefully.

    With C{--workers} that signal replaces the workers, so people send it out of habit. By
    default it would kill the process without draining its sessions.
    """

    def stop() -> None:
        with suppress(ReactorNotRunning):
            reactor.stop()

    def install() -> None:
        # Leave SIGHUP alone if nohup or the application has set its own handling.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
            signal.signal(signal.SIGHUP, lambda *_: reactor.callFromThread(stop))

    reactor.callWhenRunning(install)


def onLogRotation(reactor: Any, action: Callable[[], object] = lambda: None) -> None:
    """
    Survive SIGUSR1, and call C{action} as well as any handler that it has already.

    twistd handles that signal only if it logs to a file, and only if nothing else has a handler.
    So ours is installed afterwards, once the reactor runs.
    """

    def install() -> None:
        earlier = signal.getsignal(signal.SIGUSR1)

        def handle(number: int, frame: Any) -> None:
            reactor.callFromThread(action)
            if callable(earlier):
                earlier(number, frame)

        signal.signal(signal.SIGUSR1, handle)

    if hasattr(signal, "SIGUSR1"):
        reactor.callWhenRunning(install)


def _supervisorsSignals() -> set[signal.Signals]:
    """What a terminal or logrotate may send to every process, though the supervisor acts on it."""
    return {signal.SIGINT, signal.SIGHUP, signal.SIGUSR1}


@contextmanager
def supervisorsSignalsBlocked() -> Iterator[None]:
    """A worker that is spawned in here is safe until it calls L{ignoreSupervisorsSignals}."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _supervisorsSignals())
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def ignoreSupervisorsSignals() -> None:
    # Not SIG_IGN, which the programs that the application runs would inherit.
    for each in _supervisorsSignals():
        signal.signal(each, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _supervisorsSignals())
