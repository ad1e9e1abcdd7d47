"""
Kinds of Deferred for the public API, queues of waiters, and calling an application's hooks.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred, FirstError, fail
from twisted.python.failure import Failure

from ..error import WebTransportError
from .cycles import forgetFrames, forRaising

_T = TypeVar("_T")

_IN_A_TASK = (
    "an asyncio Task cannot await a Deferred;"
    " write `await deferred.asFuture(asyncio.get_running_loop())`, on Twisted's asyncio reactor"
)
_IN_A_HOOK = (
    "; Twisted runs this coroutine, so to wait for asyncio write"
    " `await Deferred.fromFuture(asyncio.ensure_future(...))`, on Twisted's asyncio reactor"
)
# How asyncio ends its complaints about a coroutine that is not in one of its Tasks.
_NO_TASK = (
    "await wasn't used with future",
    "no running event loop",
    "should be used inside a task",
    "cannot determine the parent task",
)


class PublicDeferred(Deferred[_T]):
    """A Deferred for applications. Awaited in an asyncio Task, its error gives the remedy."""

    def __await__(self) -> Generator[Deferred[_T], None, _T]:
        # Twisted's coroutines can run within a Task's step, so a current Task proves nothing.
        # Yield, and see whether a Task throws its refusal back in.
        try:
            if not self.called or self.paused:
                yield self
        except RuntimeError as error:
            if str(error).startswith("Task got bad yield"):
                raise RuntimeError(_IN_A_TASK) from None
            raise
        if self.called and not self.paused and not isinstance(self.result, Failure):
            return self.result  # type: ignore[return-value]
        try:
            return (yield from self.__iter__())
        except WebTransportError as error:
            # This Deferred keeps the error, and the caller's frame may keep this Deferred.
            forgetFrames(error)
            raise forRaising(error) from None


def public(deferred: Deferred[_T]) -> Deferred[_T]:
    """
    Turn a plain Deferred into a L{PublicDeferred}, in place.

    Chaining it to a new one would change how it is cancelled.
    """
    if type(deferred) is Deferred:
        deferred.__class__ = PublicDeferred
    return deferred


def explainAsyncio(error: BaseException | None) -> None:
    """Add the remedy, if the error comes of awaiting asyncio in a coroutine of Twisted's."""
    if type(error) is RuntimeError and str(error).endswith(_NO_TASK):
        error.args = (f"{error}{_IN_A_HOOK}",)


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

    def __init__(self, kind: type[Deferred[_T]] = PublicDeferred) -> None:
        self._kind = kind
        self.waiting: list[Deferred[_T]] = []

    def add(self) -> Deferred[_T]:
        waiter = self._kind(self._cancel)
        self.waiting.append(waiter)
        return waiter

    def _cancel(self, waiter: Deferred[_T]) -> None:
        if waiter in self.waiting:
            self.waiting.remove(waiter)

    def fireOldest(self, result: _T) -> None:
        self.waiting.pop(0).callback(result)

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

    def __init__(self, kind: type[Deferred[_T]] = PublicDeferred) -> None:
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
    if isinstance(result, GeneratorType):
        remedy = "a generator, which nothing runs; add @inlineCallbacks, or use async def and await"
    elif isinstance(result, AsyncGeneratorType):
        remedy = "an async generator, which nothing runs; write await in place of yield"
    else:
        return None
    return fail(TypeError(f"{result.__qualname__} is {remedy}"))
