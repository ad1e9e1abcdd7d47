"""
ASGI's types, and starting a Task to call the application.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import Context
from typing import Any

Message = dict[str, Any]
Scope = dict[str, Any]
# It is called with a scope, "receive" and "send". Each framework has its own types for those.
ASGIApplication = Callable[[Any, Any, Any], Awaitable[None]]


def startTask(coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    """
    Start a Task with no context variables set.

    One request's C{send} can lead Twisted to read the next request, which would otherwise inherit
    the first one's variables, such as its user.
    """
    return Context().run(asyncio.create_task, coroutine)
