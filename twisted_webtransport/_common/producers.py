"""
The consumer's side of Twisted's producer contract.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IDelayedCall, IReactorTime

from .cycles import doNothing
from .log import log
from .timers import cancelTimers


class ProducerSlot:
    """
    Holds a consumer's one producer, and pauses and resumes it as the consumer fills and
    empties.

    A pull producer is asked for data once each turn of the reactor while there is room. That
    goes on even if it wrote nothing, because a compressor, say, may need several turns.

    @param onError: Called after a producer has raised, and has been logged and unregistered.
    @ivar full: Whether the consumer has no room. Change it with C{setFull}.
    """

    def __init__(self, clock: IReactorTime, onError: Callable[[], None]) -> None:
        self._clock = clock
        self._onError = onError
        # Twisted's word for a push producer, which writes until it is paused.
        self._streaming = True
        self.full = False
        self._pull: IDelayedCall | None = None
        self.producer: Any = None

    @property
    def hasWaitingProducer(self) -> bool:
        """Whether a producer is waiting to be asked for more: it is paused, or a pull producer."""
        return self.producer is not None and (self.full or not self._streaming)

    def register(self, producer: Any, streaming: bool) -> None:
        if self.producer is not None:
            raise RuntimeError(f"cannot register {producer!r}: {self.producer!r} is registered")
        self.producer, self._streaming = producer, streaming
        if not streaming:
            self._pullSoon()
        elif self.full:
            self._tell("pauseProducing")

    def unregister(self) -> None:
        cancelTimers(self._pull)
        self.producer = self._pull = None

    def setFull(self, full: bool) -> None:
        if full != self.full:
            self.full = full
            if not self._streaming:
                self._pullSoon()
            else:
                self._tell("pauseProducing" if full else "resumeProducing")

    def stop(self) -> None:
        producer = self.producer
        self.unregister()
        if producer is not None:
            with log.failuresHandled("a producer failed to stop"):
                producer.stopProducing()

    def _tell(self, method: str) -> None:
        if self.producer is not None:
            try:
                getattr(self.producer, method)()
            except BaseException:
                # As the reactor does. asyncio's CancelledError is no Exception.
                log.failure("a producer failed")
                self.unregister()
                self._onError()

    def _pullSoon(self) -> None:
        if self.producer is not None and not (self.full or self._streaming or self._pull):
            self._pull = self._clock.callLater(0, self._pullNow)

    def _pullNow(self) -> None:
        self._pull = None
        if not self.full:
            self._tell("resumeProducing")
            self._pullSoon()

    def breakCycles(self) -> None:
        """Let go of the consumer, whose connection is lost."""
        self._onError = doNothing
