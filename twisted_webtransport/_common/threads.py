"""
Noticing a call from a thread other than the reactor's.
"""

from __future__ import annotations

import warnings
from inspect import currentframe
from threading import get_ident

from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import Clock
from twisted.python import threadable

_REMEDY = (
    "WebTransport was called from a thread other than the reactor's, which can lose or delay data;"
    " use reactor.callFromThread(method, ...), or"
    " twisted.internet.threads.blockingCallFromThread(reactor, method, ...) for its result"
)


def checkThread(clock: IReactorTime) -> None:
    """
    Warn if this is not the reactor's thread.

    Such a call often works, so it is not an error. A fake clock belongs to no thread.
    """
    if threadable.ioThread in (None, get_ident()) or isinstance(clock, Clock):
        return
    # Point the warning at the first caller outside this package.
    frame, level = currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("twisted_webtransport."):
        frame, level = frame.f_back, level + 1
    warnings.warn(_REMEDY, RuntimeWarning, stacklevel=level)
