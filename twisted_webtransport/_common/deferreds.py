"""
Kinds of Deferred for the public API, queues of waiters, and calling an application's hooks.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Generator
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any, Generic, TypeVar, cast

from twisted.internet.defer import CancelledError, Deferred, DeferredList, FirstError, fail
from twisted.python.failure import Failure

from ..error import WebTransportError
from .cycles import doNothing, forgetFrames, forRaising
from .eventloop.loops import checkRunsReactor

_T = TypeVar("_T")

_IN_A_HOOK = (
    "; Twisted runs this coroutine, so to await asyncio set useAsyncio = True on its session or"
    " factory, which needs the asyncio reactor (twistd --reactor=asyncio)"
)
_IN_A_TASK = (
    "; to await a Deferred that is not WebTransport's in a Task, write"
    " `await deferred.asFuture(asyncio.get_running_loop())`"
)
# What asyncio says of a coroutine that is not in one of its Tasks.
_NO_TASK = (
    "await wasn't used with future",
    "no running event loop",
    "no current event loop",
    "should be used inside a task",
    "cannot determine the parent task",
)
# How a Task begins its complaint about being given anything but a future to wait for.
_BAD_YIELD = "Task got bad yield"


class PublicDeferred(Deferred[_T]):
    """
    A Deferred for applications, which an asyncio Task can await too.

    A Task wakes a turn after the Deferred fires, and may be cancelled in between. It then never
    sees the result.

    @ivar undo: Set just before firing with a result that must not be lost in that way. It is the
        result, and a function that takes it back.
    """

    undo: tuple[Any, Callable[[Any], object]] | None = None

    def __await__(self) -> Generator[Any, None, _T]:
        # Twisted's coroutines can run within a Task's step, so a current Task proves nothing.
        # Yield, and see whether a Task throws its refusal back in. That costs Twisted nothing.
        if not self.called or self.paused:
            refused = False
            try:
                try:
                    yield self
                except RuntimeError as error:
                    refused = str(error).startswith(f"{_BAD_YIELD}: <{type(self).__name__} ")
                    if not refused:
                        raise
                if refused:
                    yield from self._waitInTask()
            except asyncio.CancelledError:
                self._giveUp()
                raise
        if self.called and not self.paused and not isinstance(self.result, Failure):
            return self.result  # type: ignore[return-value]
        try:
            return (yield from self.__iter__())
        except WebTransportError as error:
            # This Deferred keeps the error, and the caller's frame may keep this Deferred.
            forgetFrames(error)
            raise forRaising(error) from None

    def _waitInTask(self) -> Generator[Any, None, None]:
        """Wait until there is a result, and leave it in place."""
        loop = asyncio.get_running_loop()
        checkRunsReactor(loop)
        woken: asyncio.Future[None] = loop.create_future()

        def wake(result: object) -> object:
            if not woken.cancelled():
                woken.set_result(None)
            return result

        self.addBoth(wake)
        yield from woken.__await__()

    def _giveUp(self) -> None:
        """Pass a Task's cancellation on, and return any result that has come too late for it."""
        self.__class__ = _GivenUp
        self.cancel()
        self.addCallback(self._undoResult)

    def _undoResult(self, result: object) -> object:
        undo, self.undo = self.undo, None
        # If the application's callbacks have made something else of the result, they have used it.
        if undo is None or undo[0] is not result:
            return result
        undo[1](result)
        return Failure(CancelledError())


class _GivenUp(PublicDeferred[_T]):
    """A Deferred whose Task was cancelled, so that nobody need hear of its failure."""

    def __del__(self) -> None:
        if isinstance(getattr(self, "result", None), Failure):
            self.addErrback(lambda failure: failure.trap(CancelledError, WebTransportError))


def public(deferred: Deferred[_T]) -> PublicDeferred[_T]:
    """
    Turn a plain Deferred into a L{PublicDeferred}, in place.

    Chaining it to a new one would change how it is cancelled.
    """
    if isinstance(deferred, DeferredList):  # type: ignore[arg-type]
        # This kind has methods of its own to keep. A Deferred that waits for it passes a cancel on.
        return public(fired(None).addCallback(lambda _: deferred))
    if type(deferred) is Deferred:
        deferred.__class__ = PublicDeferred
    return cast("PublicDeferred[_T]", deferred)


def explainAsyncio(error: BaseException | None) -> None:
    """Add the remedy, if Twisted's coroutine awaited asyncio, or a Task a plain Deferred."""
    if type(error) is not RuntimeError:
        return
    message = str(error)
    if any(each in message for each in _NO_TASK):
        error.args = (message + _IN_A_HOOK,)
    elif message.startswith(_BAD_YIELD) and "Deferred" in message:
        error.args = (message + _IN_A_TASK,)


def _ignoreOurs(failure: Failure) -> None:
    failure.trap(WebTransportError)


class OptionalDeferred(PublicDeferred[_T]):
    """
    The result of a write or a close, which a caller may ignore.

    An unhandled L{WebTransportError} is not logged, or any peer could fill the log with
    tracebacks by hanging up. Other failures are logged as usual.
    """

    def __del__(self) -> None:
        if isinstance(getattr(self, "result", None), Failure):
            self.addErrback(_ignoreOurs)


def fired(result: _T) -> Deferred[_T]:
    """A faster C{succeed}, which skips running the empty chain of callbacks."""
    deferred: Deferred[_T] = Deferred()
    deferred.called, deferred.result = True, result
    return deferred


def failed(error: Exception) -> Deferred[Any]:
    """As C{fail}, for an error that the caller keeps."""
    result: Deferred[Any] = PublicDeferred()
    settle(result, error)
    return result


def optionalFailure(error: Exception) -> Deferred[Any]:
    result: Deferred[Any] = OptionalDeferred()
    settle(result, error)
    return result


class Waiters(Generic[_T]):
    """A queue of Deferreds, each of which leaves it when cancelled."""

    __slots__ = ("_kind", "waiting")

    def __init__(self, kind: type[PublicDeferred[_T]] = PublicDeferred) -> None:
        self._kind = kind
        self.waiting: list[PublicDeferred[_T]] = []

    def add(self) -> Deferred[_T]:
        waiter = self._kind(self._cancel)
        self.waiting.append(waiter)
        return waiter

    def _cancel(self, waiter: Deferred[_T]) -> None:
        if waiter in self.waiting:
            self.waiting.remove(waiter)

    def fireOldest(self, result: _T, takeBack: Callable[[_T], object] = doNothing) -> None:
        """@param takeBack: See L{PublicDeferred.undo}."""
        waiter = self.waiting.pop(0)
        waiter.undo = (result, takeBack)
        waiter.callback(result)

    def fire(self, result: _T | Exception) -> None:
        """Fire all that are waiting now. Any that their callbacks add wait for the next time."""
        waiting, self.waiting = self.waiting, []
        for waiter in waiting:
            # An earlier one's callbacks may have cancelled it.
            if not waiter.called:
                settle(waiter, result)


def settle(waiter: Deferred[_T], result: _T | Exception) -> None:
    """Fail C{waiter} if C{result} is an exception, and otherwise call it back."""
    if isinstance(result, Exception):
        error = forRaising(result)
        waiter.errback(error)
        if error is not result:
            # If a coroutine has just caught it and returned, its frame leads back to the error.
            forgetFrames(error)
    else:
        waiter.callback(result)


class Once(Waiters[_T]):
    """An event that happens once. Later waiters get its result at once; later fires are ignored."""

    __slots__ = ("_result", "happened")

    def __init__(self, kind: type[PublicDeferred[_T]] = PublicDeferred) -> None:
        super().__init__(kind)
        self.happened = False

    def add(self) -> Deferred[_T]:
        if not self.happened:
            return super().add()
        waiter = self._kind()
        settle(waiter, self._result)
        return waiter

    def fire(self, result: _T | Exception) -> None:
        if not self.happened:
            self.happened = True
            self._result = result
            super().fire(result)


def causeOf(failure: Failure) -> Failure:
    """What went wrong within C{gatherResults}, or else the failure itself."""
    while isinstance(failure.value, FirstError):
        failure = failure.value.subFailure
    return failure


def callHook(hook: Callable[..., object], *args: object) -> Deferred[Any] | None:
    """
    Call an application's hook, which may be plain, return a Deferred or be a coroutine.

    @return: C{None} for a plain hook that succeeded, which saves making a Deferred. Otherwise a
        Deferred of the outcome.
    """
    try:
        result = hook(*args)
    except Exception:
        return fail()
    if result is None:
        return None
    if isinstance(result, CoroutineType):
        return Deferred.fromCoroutine(result)
    if isinstance(result, Deferred):
        return result
    try:
        refuseGenerator(result)
    except TypeError:
        return fail()
    return None


def refuseGenerator(result: object) -> None:
    """Raise if a hook gave a generator, which means that its body has not run."""
    if isinstance(result, GeneratorType):
        remedy = "a generator, which nothing runs; add @inlineCallbacks, or use async def and await"
    elif isinstance(result, AsyncGeneratorType):
        remedy = "an async generator, which nothing runs; write await in place of yield"
    else:
        return
    raise TypeError(f"{result.__qualname__} is {remedy}")
