"""
Finding the asyncio loop that shares a thread with the reactor.

A Task on any other loop would wait for ever, so that is an error which gives the remedy.
"""

from __future__ import annotations

import asyncio
import sys

from twisted.internet.asyncioreactor import AsyncioSelectorReactor
from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import Clock

from .fake import FakeTimeLoop

HOW_TO_INSTALL = (
    "give twistd --reactor=asyncio, or in a script call twisted.internet.asyncioreactor.install()"
    " before anything imports twisted.internet.reactor"
)


def _asyncioReactor() -> AsyncioSelectorReactor | None:
    # Importing the reactor would install the default one.
    installed = sys.modules.get("twisted.internet.reactor")
    return installed if isinstance(installed, AsyncioSelectorReactor) else None


def loopFor(clock: IReactorTime, owner: object) -> asyncio.AbstractEventLoop:
    """
    Get the loop for the hooks of C{owner}, a session or a factory, or the class of one.

    @raise ValueError: With the remedy, if the reactor has no loop.
    """
    if isinstance(clock, Clock):
        return FakeTimeLoop.of(clock)
    if (reactor := _asyncioReactor()) is None:
        name = (owner if isinstance(owner, type) else type(owner)).__name__
        raise ValueError(f"{name}.useAsyncio needs the asyncio reactor; {HOW_TO_INSTALL}")
    return reactor._asyncioEventloop


def checkRunsReactor(loop: asyncio.AbstractEventLoop) -> None:
    """Raise unless a Deferred can fire while C{loop} runs."""
    reactor = _asyncioReactor()
    if reactor is not None and reactor.running and reactor._asyncioEventloop is loop:
        return
    if not isinstance(loop, FakeTimeLoop):
        raise RuntimeError(
            "a Task can await WebTransport only on the loop of the running asyncio reactor;"
            f" {HOW_TO_INSTALL}, and run that in place of asyncio.run"
        )
