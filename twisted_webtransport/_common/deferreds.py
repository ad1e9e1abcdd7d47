"""
Deferreds for people who wait, and for people who would rather not.
"""

from __future__ import annotations

from collections.abc import Callable
from types import CoroutineType
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred, FirstError, fail
from twisted.python.failure import Failure

from ..error import WebTransportError

_T = TypeVar("_T")


def _ignoreOurs(failure: Failure) -> None:
    failure.trap(WebTransportError)


class OptionalDeferred(Deferred[_T]):
    """
    The result of a write or a close, which a caller may ignore. If ignoring it
    logged a traceback, any peer could fill the log by hanging up.
    """

    def __del__(self) -> None:
        if isinstance(getattr(self, "result", None), Failure):
            self.addErrback(_ignoreOurs)


def fired(result: _T) -> Deferred[_T]:
    """What C{succeed} gives, without running an empty chain of callbacks."""
    deferred: Deferred[_T] = Deferred()
    deferred.called, deferred.result = True, result
    return deferred


def optionalFailure(error: Exception) -> Deferred[Any]:
    result: Deferred[Any] = OptionalDeferred()
    result.errback(error)
    return result


class Waiters(Generic[_T]):
    """A queue of Deferreds, each of which leaves it when cancelled."""

    __slots__ = ("_kind", "waiting")

    def __init__(self, kind: type[Deferred[_T]] = Deferred) -> None:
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
        waiting, self.waiting = self.waiting, []
        for waiter in waiting:
            # An earlier one's callbacks may have cancelled it.
            if not waiter.called:
                settle(waiter, result)


def settle(waiter: Deferred[_T], result: _T | Exception) -> None:
    if isinstance(result, Exception):
        waiter.errback(result)
    else:
        waiter.callback(result)


class Once(Waiters[_T]):
    """Something that happens once, for those who ask before it or after."""

    __slots__ = ("_result", "happened")

    def __init__(self, kind: type[Deferred[_T]] = Deferred) -> None:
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
    Call something that may be plain, return a Deferred or be a coroutine.

    @return: C{None} if it has finished, and nothing went wrong.
    """
    try:
        result = hook(*args)
    except Exception:
        return fail()
    if result is None:
        return None
    if isinstance(result, CoroutineType):
        return Deferred.fromCoroutine(result)
    return result if isinstance(result, Deferred) else None
