"""
A connection to Redis that notices silence, and is made again when it is lost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IDelayedCall, IReactorTime, IStreamClientEndpoint
from twisted.internet.protocol import Factory
from twisted.python.failure import Failure

from .._common.pauses import runningClock
from .._common.timers import cancelTimers
from .redisprotocol import protocolClass

# Seconds between a failure and the next attempt to connect.
RETRY_DELAY = 0.5
# Seconds allowed for connecting, for logging in, and for an answer to each ping.
TIMEOUT = 5.0


class RedisConnection:
    """
    Keeps one connection to Redis, from C{start} until C{stop}. A command is never
    queued or sent again: its caller is told whether Redis confirmed it.

    @param login: The arguments of AUTH, if any.
    @param changed: Called with C{None} when the connection is ready, and with the reason
        when it is lost or cannot be made.
    @param received: Called with each channel and message, on a connection that subscribes.
    """

    def __init__(
        self,
        clock: IReactorTime,
        endpoint: IStreamClientEndpoint,
        login: tuple[str, ...],
        changed: Callable[[str | None], None],
        received: Callable[[bytes, bytes], None] | None = None,
    ) -> None:
        self._protocolClass = protocolClass(subscribes=received is not None)
        # Time for which this process was paused must not count as silence from Redis.
        self._clock = runningClock(clock)
        self._endpoint = endpoint
        self._login = login
        self._changed = changed
        self._received = received
        # Set only while we are connected and logged in.
        self._protocol: Any = None
        # The latest run of _connect. None before start() and after stop().
        self._attempt: Deferred[None] | None = None
        # The next ping while connected, and the next attempt while not.
        self._timer: IDelayedCall | None = None
        # Whether Redis has sent anything since the last ping.
        self._heard = False
        self._readingPaused = False
        self._whyLost = ""

    @property
    def ready(self) -> bool:
        return self._protocol is not None

    def start(self) -> None:
        self._attempt = Deferred.fromCoroutine(self._connect())
        self._attempt.addBoth(self._attemptEnded)

    async def _connect(self) -> None:
        """Connect, log in, and then wait until the connection is lost."""
        protocol = self._protocolClass(self)
        factory = Factory.forProtocol(lambda: protocol)
        factory.noisy = False
        await self._endpoint.connect(factory).addTimeout(TIMEOUT, self._clock)
        lost = protocol.whenDisconnected()
        try:
            greeting = ("AUTH", *self._login) if self._login else ("PING",)
            await protocol.execute_command(*greeting).addTimeout(TIMEOUT, self._clock)
            self._protocol, self._whyLost = protocol, "the connection was lost"
            self._checkAlive()
            self._changed(None)
            await lost
        finally:
            self._protocol = None
            self._readingPaused = False
            cancelTimers(self._timer)
            if protocol.connected:
                gone = protocol.whenDisconnected()
                protocol.transport.abortConnection()
                await gone

    def _attemptEnded(self, result: Failure | None) -> None:
        if self._attempt is not None:
            self._timer = self._clock.callLater(RETRY_DELAY, self.start)
            self._changed(self._whyLost if result is None else repr(result.value))

    def _checkAlive(self) -> None:
        """Abort if nothing was heard since the last check. Otherwise ping, and check again."""
        if self._heard or self._readingPaused:
            self._heard = False
            self._timer = self._clock.callLater(TIMEOUT, self._checkAlive)
            self.command("PING")
        else:
            self.abort("it has stopped answering")

    def pauseReading(self) -> None:
        if self.ready and not self._readingPaused:
            self._readingPaused = True
            self._protocol.transport.pauseProducing()

    def resumeReading(self) -> None:
        if self._readingPaused:
            self._readingPaused = False
            # The silence so far was our own doing.
            self._heard = True
            self._protocol.transport.resumeProducing()

    def command(self, *words: str | bytes) -> Deferred[bool]:
        """Send a command. Fires with whether Redis confirmed it, and never fails."""
        if not (self.ready and self._protocol.connected):
            return succeed(False)
        reply: Deferred[object] = self._protocol.execute_command(*words)
        return reply.addBoth(self._answered)

    def _answered(self, reply: object) -> bool:
        if isinstance(reply, Failure):
            self.abort(repr(reply.value))
        return not isinstance(reply, Failure)

    async def stop(self) -> None:
        """Disconnect for good, after the answers to the commands that were already sent."""
        await self.command("PING")
        attempt, self._attempt = self._attempt, None
        cancelTimers(self._timer)
        if attempt is not None:
            attempt.cancel()
            await attempt

    # The Listener interface, which the protocol calls.

    def dataHeard(self) -> None:
        self._heard = True

    def messageReceived(self, channel: bytes, payload: bytes) -> None:
        if self._received is not None:
            self._received(channel, payload)

    def abort(self, why: str) -> None:
        if self.ready and self._protocol.connected:
            self._whyLost = why
            self._protocol.transport.abortConnection()
