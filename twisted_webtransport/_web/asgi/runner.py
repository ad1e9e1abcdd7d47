"""
An application's part in the life of a server: start-up, then requests, then shutdown.
"""

from __future__ import annotations

import asyncio
from typing import Any

from twisted.internet.defer import Deferred, succeed

from ..._common.deferreds import Once
from ..._common.log import log
from ..._session.request import SessionRequest
from ..._session.session import SessionFactory
from ...error import SessionRefused
from .instances import Instances
from .lifespan import Lifespan, LifespanFailed
from .tasks import ASGIApplication, startTask

# How long a start-up may take before the log says that the server is waiting for it.
SLOW_START_SECONDS = 5.0


class StartUpCancelled(ValueError):
    """The server began to shut down before the application had started."""


class Runner:
    """Starts the application when it is first needed, and stops it after the server's drain."""

    def __init__(self, application: ASGIApplication, reactor: Any) -> None:
        self.instances = Instances(application)
        self._application = application
        self._reactor = reactor
        self._run: _Run | None = None

    def start(self) -> _Run:
        """Begin the start-up, unless that has been done. A stopped application starts afresh."""
        if self._run is None or self._run.stopped.happened:
            self._run = _Run(Lifespan(self._application), self.instances, self._reactor)
        return self._run

    def whenStarted(self) -> Deferred[None]:
        """Fires after the start-up, or fails with a ValueError that gives the cause."""
        return (self._run or self.start()).started.add()

    def cancelStartUp(self) -> None:
        """Give up a start-up that is under way, so that what waits for it is refused."""
        if self._run is not None:
            self._run.cancelStartUp()

    def stop(self, seconds: float) -> Deferred[None]:
        """Let the remaining Tasks end, and then shut the application down, all in this time."""
        return succeed(None) if self._run is None else self._run.stop(seconds)


class _Run:
    """One start-up, and the shutdown that follows it."""

    def __init__(self, lifespan: Lifespan, instances: Instances, reactor: Any) -> None:
        self.started: Once[None] = Once()
        self.stopped: Once[None] = Once()
        self._lifespan = lifespan
        self._instances = instances
        self._reactor = reactor
        self._starting: asyncio.Task[None] | None = None
        self._stopping: asyncio.Task[None] | None = None
        self._cancelled = False
        instances.state, instances.draining = lifespan.state, False
        # Wait for the reactor to run. By then twistd has forked, and has given up root.
        reactor.callLater(0, self._beginStartUp)

    def _beginStartUp(self) -> None:
        self._starting = startTask(self._startUp())

    async def _startUp(self) -> None:
        warning = self._reactor.callLater(SLOW_START_SECONDS, _reportSlowStart)
        try:
            await self._lifespan.startUp()
        except LifespanFailed as error:
            _reportFailure("start-up", str(error))
            # The text is often a traceback, whose last line names the exception.
            cause = str(error).rpartition("\n")[2]
            self._fire(self.started, ValueError(f"the application's start-up failed: {cause}"))
        else:
            self._fire(self.started, None)
        finally:
            if warning.active():
                warning.cancel()

    def cancelStartUp(self) -> None:
        # Wait a turn, so that this follows _beginStartUp.
        self._reactor.callLater(0, self._cancelStartUp)

    def _cancelStartUp(self) -> None:
        assert self._starting is not None
        if self._cancelled or self._starting.done():
            return
        self._cancelled = True
        log.warn(
            "shutting down, so the application's unfinished start-up is cancelled;"
            " it has --close-timeout to clean up",
            kind="lifespan-cancelled",
        )
        self._starting.cancel()
        self._lifespan.cancel()
        self._fire(self.started, StartUpCancelled("the application's start-up was cancelled"))

    def _fire(self, event: Once[None], result: Exception | None) -> None:
        # Wait a turn, so that the waiters do not run as part of our Task.
        self._reactor.callLater(0, event.fire, result)

    def stop(self, seconds: float) -> Deferred[None]:
        self._reactor.callLater(0, self._beginShutdown, seconds)
        return self.stopped.add()

    def _beginShutdown(self, seconds: float) -> None:
        if self._stopping is None:
            self._stopping = startTask(self._shutDownWithin(seconds))

    async def _shutDownWithin(self, seconds: float) -> None:
        try:
            await asyncio.wait_for(self._shutDown(seconds), seconds)
        except asyncio.TimeoutError:
            step = "cancelled start-up" if self._cancelled else "shutdown"
            _reportFailure(step, f"it took more than --close-timeout, {seconds:g} s")
        except LifespanFailed as error:
            _reportFailure("shutdown", str(error))
        finally:
            self._lifespan.cancel()
            self._fire(self.stopped, None)

    async def _shutDown(self, seconds: float) -> None:
        if self._cancelled:
            # Let it close what it has opened.
            await self._lifespan.ended()
            return
        await self._instances.finish(seconds / 2)
        await self._lifespan.shutDown()


def _reportSlowStart() -> None:
    log.warn(
        "still waiting for the application's lifespan to start, after {seconds:g} s;"
        " requests and sessions wait too",
        kind="lifespan-slow",
        seconds=SLOW_START_SECONDS,
    )


def _reportFailure(step: str, why: str) -> None:
    log.error("the application's {step} failed: {why}", kind="lifespan-failed", step=step, why=why)


class AfterStartUp(SessionFactory):
    """Holds requests for sessions until the application has started, since hooks may use it."""

    def __init__(self, runner: Runner, sessions: SessionFactory) -> None:
        self._runner = runner
        self._sessions = sessions

    async def buildSession(self, request: SessionRequest) -> SessionFactory:
        try:
            await self._runner.whenStarted()
        except ValueError:
            raise SessionRefused(503) from None
        return self._sessions
