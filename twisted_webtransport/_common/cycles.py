"""
Breaking reference cycles, so that what has ended is freed at once.

A cycle waits for Python's garbage collector, and a full collection stops the process for as long
as it takes to visit every open connection. So whatever ends lets go of its references back to
its owner.

An end often comes in the middle of other work, which goes on afterwards. A reference is therefore
replaced with something harmless, and not with C{None}.
"""

from __future__ import annotations

import weakref
from copy import copy
from typing import TypeVar, cast

from twisted.python.failure import Failure

from ..error import WebTransportError

_T = TypeVar("_T")
_E = TypeVar("_E", bound=BaseException)


def doNothing(*args: object) -> None:
    """Takes the place of a callback that is no longer wanted."""


def weakly(owner: _T) -> _T:
    """Stand in for C{owner} without keeping it alive. For a part that only its owner calls."""
    return owner if type(owner) in weakref.ProxyTypes else cast(_T, weakref.proxy(owner))


def forRaising(error: _E) -> _E:
    """
    Copy an error that we keep, such as the reason for a session's end.

    Raising gives an exception a traceback, whose frames hold the session that keeps the exception.
    """
    return copy(error) if isinstance(error, WebTransportError) else error


def forgetFrames(error: Failure | BaseException | None) -> None:
    """Drop the tracebacks of an error that has been dealt with, and of those that led to it."""
    if isinstance(error, Failure):
        error.tb = None
        error = error.value
    while error is not None and error.__traceback__ is not None:
        error.__traceback__ = None
        error = error.__cause__ or error.__context__
