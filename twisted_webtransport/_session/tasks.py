"""
Work that ends with its session.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from inspect import isawaitable, iscoroutine
from typing import Any, TypeAlias

from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure

from .._common.arguments import expect
from .._common.cycles import forgetFrames
from .._common.deferreds import PublicDeferred, callHook, causeOf
from .._common.eventloop.hooks import callInTask
from .lifecycle import Lifecycle

Work: TypeAlias = Awaitable[object] | Callable[[], object]


async def _wait(awaitable: Awaitable[object]) -> object:
    return await awaitable


def _begin(work: Work) -> object:
    """Call C{work} if it is a function, and adapt the result to what C{callHook} can run."""
    result = work if isawaitable(work) else work()
    if isinstance(result, asyncio.Future):
        return Deferred.fromFuture(result)
    if isinstance(result, Deferred) or iscoroutine(result) or not isawaitable(result):
        return result
    return _wait(result)


def _closeCoroutine(failure: Failure, work: Coroutine[Any, Any, object]) -> Failure:
    """A Task that is cancelled before it begins never awaits its work, and Python would warn."""
    work.close()
    return failure


class Tasks:
    """
    Runs a session's tasks, and cancels those that remain just after it ends.

    The caller gets a handle, not the work's own Deferred. A handle never fails: the work's
    failure goes to C{onFailure}, unless it is the cancellation that we asked for.

    @param loop: If given, coroutines and functions run on it as asyncio Tasks.
    """

    def __init__(
        self,
        clock: IReactorTime,
        lifecycle: Lifecycle,
        onFailure: Callable[[Failure], None],
        loop: asyncio.AbstractEventLoop | None,
    ) -> None:
        self._clock = clock
        self._loop = loop
        self._lifecycle = lifecycle
        self._onFailure = onFailure
        # Each task's handle, and the work behind it.
        self._running: dict[Deferred[None], Deferred[Any]] = {}

    def start(self, work: Work) -> Deferred[None]:
        usable = isawaitable(work) or callable(work)
        expect(usable, "a task", "a coroutine, a Deferred or a function", work)
        if self._lifecycle.endReason is not None:
            # Start nothing after the end. A Deferred or Future is already under way, so
            # that goes on to be cancelled below.
            if iscoroutine(work):
                work.close()
            if iscoroutine(work) or not isawaitable(work):
                return succeed(None)
        if (running := self._launch(work)) is None:
            return succeed(None)
        handle: Deferred[None] = PublicDeferred(self._cancel)
        self._running[handle] = running
        running.addBoth(self._done, handle)
        if self._lifecycle.endReason is not None and handle in self._running:
            self._clock.callLater(0, handle.cancel)
        return handle

    def _launch(self, work: Work) -> Deferred[Any] | None:
        if self._loop is None or isinstance(work, (Deferred, asyncio.Future)):
            return callHook(_begin, work)
        if not isawaitable(work):
            return callInTask(self._loop, work)
        running = callInTask(self._loop, lambda: work)
        if iscoroutine(work):
            running.addErrback(_closeCoroutine, work)
        return running

    def _cancel(self, handle: Deferred[None]) -> None:
        if (running := self._running.pop(handle, None)) is not None:
            running.cancel()
        if not handle.called:
            handle.callback(None)

    def _done(self, result: object, handle: Deferred[None]) -> None:
        cancelled = self._running.pop(handle, None) is None
        if isinstance(result, Failure):
            obeyed = cancelled and causeOf(result).check(CancelledError, asyncio.CancelledError)
            if obeyed:
                forgetFrames(result.value)
            else:
                self._onFailure(result)
        if not handle.called:
            handle.callback(None)

    def end(self, onFailure: Callable[[Failure], None]) -> None:
        """@param onFailure: Takes the failures from now on, as there is no session to abort."""
        self._onFailure = onFailure
        # Wait a turn: a running task may be what ended the session, and a task can be cancelled
        # only while it waits.
        if self._running:
            self._clock.callLater(0, self._cancelAll)

    def _cancelAll(self) -> None:
        for handle in list(self._running):
            # Cancelling one task may have finished another.
            if handle in self._running:
                handle.cancel()
