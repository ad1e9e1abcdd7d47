"""
A connection to Redis's primary that notices silence, and is made again when it is lost.

After a failover, the demoted server keeps its clients and accepts what they publish, but
passes it on only to its own subscribers. Only asking for its ROLE shows the change.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from OpenSSL import SSL
from twisted.internet.defer import Deferred, TimeoutError, succeed
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.internet.protocol import Factory
from twisted.python.failure import Failure

from ..._common.pauses import runningClock
from ..._common.timers import cancelTimers
from ..._tls.transport import describeFailure
from .address import RedisAddress
from .protocol import protocolClass, refusalIn

# Seconds between a failure and the next attempt to connect.
RETRY_DELAY = 0.5
# Seconds allowed for connecting, for logging in, and for an answer to each ping.
TIMEOUT = 5.0
NOT_PRIMARY = "the server is not the primary, as happens after a failover"
# How Redis refuses ROLE if the ACL forbids it, or if the server lacks the command.
_ROLE_UNAVAILABLE = re.compile("NOPERM|unknown command|not allowed|not supported|unsupported", re.I)


class Outcome(NamedTuple):
    """
    What became of a command. With neither field set, the connection was lost.

    @ivar refusal: Redis's error, if it answered with one.
    """

    confirmed: bool = False
    refusal: str | None = None


_CONFIRMED, _LOST = Outcome(confirmed=True), Outcome()


class _Unusable(Exception):
    """The server cannot be used, for a reason that is fit for the log."""


def _isDemoted(role: object) -> bool:
    """Judge the answer to ROLE, which is a list that starts with the role's name."""
    return isinstance(role, list) and role[:1] != [b"master"]


def _withoutPassword(refusal: str, password: str | bytes) -> str:
    """Cut short an error for AUTH, in which a server may repeat all or part of the password."""
    # Redis puts quotation marks around what it repeats.
    refusal = re.split("['\"`]", refusal)[0].strip()
    secret = password.decode(errors="replace") if isinstance(password, bytes) else str(password)
    if secret in refusal:
        code = re.match("WRONGPASS|NOAUTH|ERR", refusal)
        return code[0] if code else "an error"
    return refusal


class RedisConnection:
    """
    Keeps one connection to Redis, from C{start} until C{stop}. A command is never
    queued or sent again: its caller is told whether Redis confirmed it. An error reply
    fails its own command, and leaves the connection up.

    @param changed: Called with C{None} when the connection is ready, and with the reason
        when it is lost or cannot be made.
    @param received: Called with each channel and message, on a connection that subscribes.
    @param roleChecked: Called with whether the server is still the primary, on a connection
        that publishes. One that subscribes is not allowed to ask.

    @ivar roleRefusal: Why Redis will not tell its role, in which case we take it for the primary.
    """

    def __init__(
        self,
        clock: IReactorTime,
        address: RedisAddress,
        changed: Callable[[str | None], None],
        *,
        received: Callable[[bytes, bytes], None] | None = None,
        roleChecked: Callable[[bool], None] | None = None,
    ) -> None:
        self._protocolClass = protocolClass(subscribes=received is not None)
        # Time for which this process was paused must not count as silence from Redis.
        self._clock = runningClock(clock)
        self._address = address
        self._changed = changed
        self._received = received
        self._roleChecked = roleChecked
        self.roleRefusal: str | None = None
        # Set only while we are connected and logged in.
        self._protocol: Any = None
        # The latest run of _connect. None before start() and after stop().
        self._attempt: Deferred[None] | None = None
        # The next ping while connected, and the next attempt while not.
        self._timer: IDelayedCall | None = None
        # Whether Redis has sent anything since the last ping.
        self._heard = False
        self._readingPaused = False
        # Set from when we abort a connection until the next attempt.
        self._whyAborted: str | None = None

    @property
    def ready(self) -> bool:
        return bool(self._protocol and self._protocol.connected and self._whyAborted is None)

    def start(self) -> None:
        self._attempt = Deferred.fromCoroutine(self._connect())
        self._attempt.addBoth(self._attemptEnded)

    async def _connect(self) -> None:
        """Connect, log in, and then wait until the connection is lost."""
        self._whyAborted = None
        protocol = self._protocolClass(self)
        factory = Factory.forProtocol(lambda: protocol)
        factory.noisy = False
        await self._address.endpoint.connect(factory).addTimeout(TIMEOUT, self._clock)
        lost = protocol.whenDisconnected()
        try:
            await self._greet(protocol)
            self._protocol = protocol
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

    async def _greet(self, protocol: Any) -> None:
        """Log in, and make sure that this is the primary."""
        if login := self._address.login:
            _, refusal = await self._ask(protocol, "AUTH", *login)
            if refusal is not None:
                raise _Unusable(f"the login failed: {_withoutPassword(refusal, login[-1])}")
        role, self.roleRefusal = await self._ask(protocol, "ROLE")
        if self.roleRefusal is not None and not _ROLE_UNAVAILABLE.search(self.roleRefusal):
            raise _Unusable(self.roleRefusal)
        if _isDemoted(role):
            raise _Unusable(NOT_PRIMARY)

    async def _ask(self, protocol: Any, *words: str | bytes) -> tuple[object, str | None]:
        """Send a command of the greeting, and return its reply and its refusal, if any."""
        try:
            return await protocol.execute_command(*words).addTimeout(TIMEOUT, self._clock), None
        except TimeoutError:
            raise _Unusable(f"no answer in {TIMEOUT:g} s; do both ends agree on TLS?") from None
        except Exception as error:
            if (refusal := refusalIn(error)) is not None:
                return None, refusal
            if protocol.objections:
                raise _Unusable(f"bad certificate: {protocol.objections[0]}") from None
            if protocol.lostBecause is None:
                raise
            why = describeFailure(protocol.lostBecause)
            if protocol.lostBecause.check(SSL.Error):
                raise _Unusable(f"TLS failed: {why}") from None
            raise _Unusable(f"it hung up ({why}); do both ends agree on TLS?") from None

    def _attemptEnded(self, result: Failure | None) -> None:
        if self._attempt is None:
            return
        self._timer = self._clock.callLater(RETRY_DELAY, self.start)
        if result is None:
            self._changed(self._whyAborted or "the connection was lost")
        elif isinstance(result.value, _Unusable):
            self._changed(str(result.value))
        else:
            self._changed(repr(result.value))

    def _checkAlive(self) -> None:
        """Abort if nothing was heard since the last check. Otherwise ping, and check again."""
        if self._heard or self._readingPaused:
            self._heard = False
            self._timer = self._clock.callLater(TIMEOUT, self._checkAlive)
            self.check()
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

    def command(self, *words: str | bytes) -> Deferred[Outcome]:
        """Send a command. The result never fails."""
        if not self.ready:
            return succeed(_LOST)
        reply: Deferred[object] = self._protocol.execute_command(*words)
        return reply.addBoth(self._answered)

    def _answered(self, reply: object) -> Outcome:
        if not self.ready:
            # A demoted server's confirmations may still follow in the same read.
            return _LOST
        if not isinstance(reply, Failure):
            return _CONFIRMED
        if (refusal := refusalIn(reply.value)) is None:
            self.abort(repr(reply.value))
        return Outcome(refusal=refusal)

    def ping(self) -> Deferred[bool]:
        """Fires with whether Redis answered. A Redis that cannot save answers with an error."""
        return self.command("PING").addCallback(lambda outcome: outcome != _LOST)

    def check(self) -> Deferred[Any]:
        """Have Redis answer something: its role if we can ask for that, or else a ping."""
        if self._roleChecked is None or not self.ready:
            return self.ping()
        question = "ROLE" if self.roleRefusal is None else "PING"
        reply: Deferred[object] = self._protocol.execute_command(question)
        return reply.addBoth(self._roleHeard, self._roleChecked)

    def _roleHeard(self, role: object, roleChecked: Callable[[bool], None]) -> None:
        if self._answered(role) != _LOST:
            demoted = _isDemoted(role)
            if demoted:
                self.abort(NOT_PRIMARY)
            roleChecked(not demoted)

    async def stop(self) -> None:
        """Disconnect for good, after the answers to the commands that were already sent."""
        await self.check()
        attempt, self._attempt = self._attempt, None
        cancelTimers(self._timer)
        # An attempt that has ended may be what is calling us, and cannot then be awaited.
        if attempt is not None and not attempt.called:
            attempt.cancel()
            await attempt

    # The Listener interface, which the protocol calls.

    def dataHeard(self) -> None:
        self._heard = True

    def messageReceived(self, channel: bytes, payload: bytes) -> None:
        if self._received is not None:
            self._received(channel, payload)

    def abort(self, why: str) -> None:
        if self.ready:
            self._whyAborted = why
            self._protocol.transport.abortConnection()
