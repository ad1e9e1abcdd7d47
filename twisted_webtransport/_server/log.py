"""
What a server logs and counts.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

from twisted.internet.interfaces import IAddress, IReactorTime
from twisted.logger import LogLevel
from twisted.python.failure import Failure

from .._carrier.headers import RequestHead
from .._carrier.limits import optionFor
from .._common.addresses import describeAddress
from .._common.log import RateLimitedLog, log
from .._session.driver import Driver
from ..error import LimitExceeded, SessionClosed, SessionEnded
from .proxies import ADDRESS_HEADER

WEBSOCKET_IS_OFF = "it came as a WebSocket, which needs --websocket"


class ServerLog:
    """
    Logs a server's events, each with a C{kind}, and counts them for the metrics.

    A peer's text is quoted and cut short. Refusals, limits and failures are logged at a
    limited rate, since a peer can cause any number of them, but every one is counted.

    @ivar counts: Totals by kind and label, such as C{("session-refused", "404")}.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self._limited = RateLimitedLog(clock)
        self.counts: Counter[tuple[str, str]] = Counter()

    def _note(self, kind: str, label: str, level: Any, format: str, **fields: object) -> None:
        self.counts[kind, label] += 1
        self._limited.emit(level, kind, label, format, **fields)

    def limit(self, peer: IAddress, limit: str, what: str) -> None:
        self._note(
            "limit", limit, LogLevel.warn, "{peer}: {what}; see --{option}",
            peer=describeAddress(peer), what=what, option=optionFor(limit),
        )  # fmt: skip

    def connectionFailed(self, peer: IAddress, error: SessionEnded) -> None:
        if isinstance(error, LimitExceeded):
            self.limit(peer, error.limit, f"ended the connection: {error}")
            return
        self._note(
            "connection-failed", "", LogLevel.info, "{peer}: ended the connection: {why}",
            peer=describeAddress(peer), why=str(error),
        )  # fmt: skip

    def unreadableHeader(self, proxy: IAddress, header: str, value: str) -> None:
        if header == ADDRESS_HEADER:
            outcome = "the session counts towards the proxy's own --max-connections-per-address"
        else:
            outcome = "the session has the scheme of the proxy's own connection"
        what = "cannot read {value!r} in" if value else "found no address in"
        self._limited.emit(
            LogLevel.warn, "bad-forwarding", header,
            "{peer}: " + what + " this trusted proxy's {header}, so {outcome}",
            peer=describeAddress(proxy), header=header, value=value[:200], outcome=outcome,
        )  # fmt: skip

    def closeFailed(self, failure: Failure, driver: Driver) -> None:
        error, request = failure.value, driver.request
        why = str(error)
        if isinstance(error, LimitExceeded):
            self.counts["limit", error.limit] += 1
            why += f"; see --{optionFor(error.limit)}"
        elif isinstance(error, SessionClosed):
            why = "it was closed without flushing"
        self._note(
            "close-failed", "", LogLevel.info,
            "{peer}: the close of a session at {path!r} may have lost data: {why}",
            peer=describeAddress(request.peer), path=request.path[:200], why=why,
        )  # fmt: skip

    def refused(self, head: RequestHead, status: int | str, why: str) -> None:
        # Leave out the query, which may hold a token.
        path = (head.text(b":path") or "").partition("?")[0]
        self._note(
            "session-refused", str(status), LogLevel.info,
            "{peer}: refused a session at {path!r} with {status}: {why}",
            peer=describeAddress(head.peer), path=path[:200], status=status, why=why,
        )  # fmt: skip

    def started(self, driver: Driver) -> None:
        self.counts["session-started", driver.carrier.dialect[0]] += 1
        _logSession(driver, "session-started", "began in {dialect} ({dialectReason})")

    def ended(self, driver: Driver, reason: SessionEnded) -> None:
        statistics, why = driver.statistics(), str(reason)
        outcome = "closed" if isinstance(reason, SessionClosed) else "aborted"
        self.counts.update({("session-ended", outcome): 1, **trafficOf(driver)})
        if isinstance(reason, LimitExceeded):
            self.counts["limit", reason.limit] += 1
            why += f"; see --{optionFor(reason.limit)}"
        _logSession(
            driver,
            "session-ended",
            "in {dialect} ended after {duration:.3f} s, "
            "{bytesReceived} bytes in, {bytesSent} out: {why}",
            duration=statistics.duration,
            bytesReceived=statistics.bytesReceived,
            bytesSent=statistics.bytesSent,
            why=why,
        )


def _logSession(driver: Driver, kind: str, format: str, **fields: object) -> None:
    fields["dialect"], fields["dialectReason"] = driver.carrier.dialect
    fields.update(peer=describeAddress(driver.request.peer), path=driver.request.path[:200])
    log.info("{peer}: session at {path!r} " + format, kind=kind, **fields)


def trafficOf(driver: Driver) -> dict[tuple[str, str], int]:
    """A session's traffic so far, keyed as L{ServerLog.counts} is."""
    now = driver.statistics()
    return {
        ("stream-bytes", "in"): now.bytesReceived,
        ("stream-bytes", "out"): now.bytesSent,
        ("streams", "in"): now.streamsReceived,
        ("streams", "out"): now.streamsOpened,
        ("datagrams", "in"): now.datagramsReceived,
        ("datagrams", "out"): now.datagramsSent,
        ("datagrams-dropped", "in"): now.datagramsDroppedIncoming,
        ("datagrams-dropped", "out"): now.datagramsDroppedOutgoing,
    }
