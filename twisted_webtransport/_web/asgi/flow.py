"""
Making an application's C{send} wait for a slow client.
"""

from __future__ import annotations

import asyncio

from twisted.internet.interfaces import IPushProducer
from zope.interface import implementer


@implementer(IPushProducer)
class SendGate:
    """A producer that a transport pauses when its buffer is full, and that a Task can wait on."""

    def __init__(self) -> None:
        self._open = asyncio.Event()
        self._open.set()

    @property
    def isOpen(self) -> bool:
        return self._open.is_set()

    async def wait(self) -> None:
        # Always give up the turn, or an application that sends in a loop would hold the reactor.
        await asyncio.sleep(0)
        await self._open.wait()

    def pauseProducing(self) -> None:
        self._open.clear()

    def resumeProducing(self) -> None:
        self._open.set()

    def stopProducing(self) -> None:
        self._open.set()
