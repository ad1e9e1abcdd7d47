"""
Choosing the reactor.

A process has one reactor, and the first import of C{twisted.internet.reactor} installs the default
if there is none. So the choice is made as soon as twistd has parsed the options. Workers and
the trial import then use the same kind of reactor as their supervisor.
"""

from __future__ import annotations

import asyncio
import selectors
import sys
from collections.abc import Mapping
from typing import Any

from twisted.internet.asyncioreactor import AsyncioSelectorReactor
from twisted.internet.main import installReactor

from .applications.sources import setsUseAsyncio


def chooseReactor(options: Mapping[str, Any]) -> None:
    """
    Install the asyncio reactor if the options or the application need it, and there is no other.

    @raise ValueError: With the remedy, if the options need it and another reactor is installed.
    """
    if options.get("asgi") is not None:
        requireAsyncioReactor("--asgi")
    if "twisted.internet.reactor" in sys.modules:
        return
    names = [route.partition("=")[2] for route in options["route"]]
    names += filter(None, [options.get("site"), options.get("wsgi")])
    if setsUseAsyncio(names):
        _installAsyncioReactor()


def requireAsyncioReactor(why: str) -> None:
    """
    Install the asyncio reactor, unless it is installed already.

    @param why: What needs it, such as C{"--asgi"}.
    @raise ValueError: With the remedy, if another reactor is installed.
    """
    installed = sys.modules.get("twisted.internet.reactor")
    if installed is None:
        _installAsyncioReactor()
    elif not isinstance(installed, AsyncioSelectorReactor):
        raise ValueError(
            f"{why} needs the asyncio reactor, but {type(installed).__name__} is installed;"
            " put --reactor=asyncio before the word webtransport"
        )


def _installAsyncioReactor() -> None:
    # twistd forks to become a daemon, and a kqueue (the default on macOS and BSD) dies at a fork.
    forkable = selectors.DefaultSelector.__name__ != "KqueueSelector"
    loop = asyncio.SelectorEventLoop(None if forkable else selectors.SelectSelector())
    reactor = AsyncioSelectorReactor(loop)
    installReactor(reactor)
    asyncio.set_event_loop(loop)
    # asyncio forgets its current loop at a fork.
    reactor.addSystemEventTrigger("before", "startup", asyncio.set_event_loop, loop)
