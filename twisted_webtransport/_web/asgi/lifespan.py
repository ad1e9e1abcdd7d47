"""
ASGI's lifespan protocol, which tells an application of start-up and shutdown.
"""

from __future__ import annotations

import asyncio
from typing import Any

from ..._common.log import log
from .tasks import ASGIApplication, Message, startTask


class LifespanFailed(Exception):
    """The application's start-up or shutdown failed. The text is the application's own."""


class Lifespan:
    """
    One run of the protocol.

    @ivar state: What the application stores at start-up. Each request gets a copy.
    """

    def __init__(self, application: ASGIApplication) -> None:
        self.state: dict[str, Any] = {}
        self._application = application
        self._events: asyncio.Queue[Message] = asyncio.Queue()
        # None marks the end of the application's call.
        self._replies: asyncio.Queue[Message | None] = asyncio.Queue()
        self._task: asyncio.Task[None] | None = None
        self._error: BaseException | None = None
        self._started = False

    async def startUp(self) -> None:
        """@raise LifespanFailed: If the application reports a failure."""
        self._task = startTask(self._run())
        self._started = await self._announce("startup")
        # ASGI takes an exception with no reply to mean "unsupported". That is how Django says so.
        if not self._started:
            why = "it returned" if self._error is None else repr(self._error)
            log.info("the application has no lifespan: {why}", kind="no-lifespan", why=why)

    async def shutDown(self) -> None:
        """@raise LifespanFailed: If the application reports a failure, or raises."""
        if self._started and not await self._announce("shutdown") and self._error is not None:
            raise LifespanFailed(repr(self._error))

    def cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()

    async def ended(self) -> None:
        """Wait for the application's call to end."""
        if self._task is not None:
            await asyncio.wait([self._task])

    async def _announce(self, event: str) -> bool:
        """Send an event, and say whether the application replied to it."""
        self._events.put_nowait({"type": f"lifespan.{event}"})
        reply = await self._replies.get()
        if reply is not None and reply["type"].endswith(".failed"):
            raise LifespanFailed(str(reply.get("message") or "it gave no reason").strip())
        return reply is not None

    async def _run(self) -> None:
        versions = {"version": "3.0", "spec_version": "2.0"}
        scope = {"type": "lifespan", "asgi": versions, "state": self.state}
        try:
            await self._application(scope, self._events.get, self._send)
        # asyncio would let SystemExit end its loop, with no shutdown.
        except (Exception, SystemExit) as error:
            self._error = error
        finally:
            self._replies.put_nowait(None)

    async def _send(self, message: Message) -> None:
        if not message["type"].startswith("lifespan."):
            raise ValueError(f"a lifespan cannot send {message['type']!r}")
        self._replies.put_nowait(message)
