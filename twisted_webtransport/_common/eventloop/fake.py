"""
An asyncio loop that a fake clock drives, so that the testing kit can run Tasks.
"""

from __future__ import annotations

import asyncio
import selectors
from collections.abc import Callable
from typing import Any

from twisted.internet.task import Clock


class FakeTimeLoop(asyncio.SelectorEventLoop):
    """
    Tells the time by a fake clock, and takes a turn when that reaches one of its callbacks.

    Work in a thread takes no fake time: the turn waits for it. Nothing waits for real sockets.
    """

    @classmethod
    def of(cls, clock: Clock) -> FakeTimeLoop:
        """The clock's one loop, which is made when first wanted and lasts as long as the clock."""
        attributes = vars(clock)
        if "_webtransportLoop" not in attributes:
            attributes["_webtransportLoop"] = cls(clock)
        loop: FakeTimeLoop = attributes["_webtransportLoop"]
        return loop

    def __init__(self, clock: Clock) -> None:
        self._fakeClock = clock
        self._turnIsDue = False
        self._inThreads: list[asyncio.Future[Any]] = []
        super().__init__(selectors.SelectSelector())

    def __del__(self) -> None:
        # No test is asked to close this loop, so asyncio's warning would be out of place.
        self.close()

    def time(self) -> float:
        return self._fakeClock.seconds()

    def call_soon(self, *args: Any, **options: Any) -> asyncio.Handle:  # type: ignore[override]
        self._turnSoon()
        return super().call_soon(*args, **options)

    def call_at(self, when: float, *args: Any, **options: Any) -> asyncio.TimerHandle:  # type: ignore[override]
        self._fakeClock.callLater(max(0.0, when - self.time()), self._turnSoon)
        return super().call_at(when, *args, **options)

    def run_in_executor(  # type: ignore[override]
        self, executor: Any, func: Callable[..., Any], *args: Any
    ) -> asyncio.Future[Any]:
        job = super().run_in_executor(executor, func, *args)
        self._inThreads.append(job)
        return job

    def _turnSoon(self) -> None:
        if not self._turnIsDue:
            self._turnIsDue = True
            self._fakeClock.callLater(0, self._turn)

    def _turn(self) -> None:
        self._turnIsDue = False
        # A loop that is already stopped runs what is ready, once.
        self.stop()
        self.run_forever()
        while self._inThreads:
            jobs, self._inThreads = self._inThreads, []
            self.run_until_complete(asyncio.wait(jobs))
