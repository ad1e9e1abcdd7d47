"""
Running an application's hooks as asyncio Tasks.
"""

from __future__ import annotations

import asyncio
import builtins
from collections.abc import Callable
from inspect import isawaitable
from typing import Any

from twisted.internet import defer
from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from ...error import WebTransportError
from ..deferreds import refuseGenerator

# What a TaskGroup raises. Python 3.10 has neither.
_GROUP: Any = getattr(builtins, "ExceptionGroup", ())
# A loop holds its Tasks only weakly, and one that waits must not be collected.
_running: set[asyncio.Task[object]] = set()


def callInTask(
    loop: asyncio.AbstractEventLoop, hook: Callable[..., object], *args: object
) -> Deferred[Any]:
    """
    Call a hook in a new Task, and await what it returns. Tasks begin in the order of these calls.

    @return: The outcome. Cancelling it cancels the Task.
    """
    task = loop.create_task(_run(hook, args))
    _running.add(task)
    task.add_done_callback(_running.discard)
    return Deferred.fromFuture(task).addErrback(_inTwistedsTerms)


async def _run(hook: Callable[..., object], args: tuple[object, ...]) -> object:
    result = hook(*args)
    if isinstance(result, Deferred):
        return await result.asFuture(asyncio.get_running_loop())
    if isawaitable(result):
        return await result
    refuseGenerator(result)
    return result


def _inTwistedsTerms(failure: Failure) -> Failure:
    """Translate the failures that are no sign of a bug, so that they are known as such."""
    error = failure.value
    if isinstance(error, asyncio.CancelledError):
        return Failure(defer.CancelledError())
    if isinstance(error, asyncio.TimeoutError):
        return Failure(defer.TimeoutError(*error.args).with_traceback(error.__traceback__))
    if isinstance(error, _GROUP) and error.split(WebTransportError)[1] is None:
        while isinstance(error, _GROUP):
            error = error.exceptions[0]
        return Failure(error)
    return failure
