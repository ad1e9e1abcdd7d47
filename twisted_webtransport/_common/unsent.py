"""
Messages on their way out of the process by another road than a session, such as
to Redis. A service waits for them after its last session has ended.
"""

from __future__ import annotations

from typing import Protocol
from weakref import WeakSet

from twisted.internet.defer import Deferred, DeferredList


class Sender(Protocol):
    async def finishSending(self) -> None:
        """Within a few seconds, and with a log line for whatever is left."""


busySenders: WeakSet[Sender] = WeakSet()


def whenSent() -> Deferred[object]:
    return DeferredList([Deferred.fromCoroutine(x.finishSending()) for x in list(busySenders)])  # type: ignore[return-value]
