"""
Measuring what is buffered, without asking the code that buffers it.
"""

import gc
from types import FrameType, FunctionType, ModuleType, TracebackType

from twisted.internet.base import DelayedCall
from twisted.internet.task import Clock
from twisted.python.failure import Failure

# Less than any stream really costs.
STREAM_COST = 2048
_SHARED = (type, ModuleType, FrameType, TracebackType, Failure, Clock, DelayedCall, str, int)


def _isOutside(kind):
    """Whether it is the model's, common to the whole process, or a way on to the network."""
    return (
        issubclass(kind, _SHARED)
        or kind.__module__.startswith((__package__, "twisted.logger", "zope", "logging"))
        or (hasattr(kind, "getHost") and hasattr(kind, "write"))
    )


def payloadHeld(sessions, alphabet):
    """How many bytes of this alphabet can be reached from these sessions, by any name."""
    seen, outside, total = set(), {}, 0
    pending = [each for session in sessions for each in gc.get_referents(session)]
    while pending:
        thing = pending.pop()
        kind = type(thing)
        if kind not in outside:
            outside[kind] = _isOutside(kind)
        if outside[kind] or id(thing) in seen:
            continue
        seen.add(id(thing))
        if kind in (bytes, bytearray):
            total += len(thing) - len(thing.translate(None, alphabet))
        elif kind is FunctionType:
            pending += thing.__closure__ or ()
        elif not (kind is dict and "__name__" in thing):
            pending += gc.get_referents(thing)
    return total


def streamsHeld(sessions):
    """How many streams the peers of these sessions have open."""
    counts = [each.statistics() for each in sessions]
    return sum(max(0, each.streamsActive - each.streamsOpened) for each in counts)
