"""
What a server logs and counts.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

from twisted.internet.interfaces import IAddress, IReactorTime
from twisted.logger import Logger, LogLevel

from .._common.limits import optionFor
from .._common.tokenbucket import TokenBucket
from .._session.driver import Driver
from .._session.request import SessionRequest
from ..error import LimitExceeded, SessionClosed, SessionEnded

_log = Logger(namespace="twisted_webtransport")


def describeAddress(address: IAddress) -> str:
    host, port = getattr(address, "host", None), getattr(address, "port", None)
    if not isinstance(host, str):
        return repr(address)
    host = host.removeprefix("::ffff:") if "." in host else f"[{host}]" if ":" in host else host
    return f"{host}:{port}"


def _explain(error: SessionEnded) -> str:
    if isinstance(error, LimitExceeded):
        return f"{error}; see --{optionFor(error.limit)}"
    return str(error)


class ServerLog:
    """
    Each event has a C{kind}. A peer's text is quoted and cut short, and a kind
    that peers can cause at will is logged about once a second after a burst.

    @ivar counts: By a name and a label, for metrics.
    """

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._allowances: dict[tuple[str, str], TokenBucket] = {}
        self._skipped: Counter[tuple[str, str]] = Counter()
        self.counts: Counter[tuple[str, str]] = Counter()

    def _note(
        self, kind: str, label: str, burst: int, level: Any, format: str, **fields: object
    ) -> None:
        key = (kind, label)
        self.counts[key] += 1
        if key not in self._allowances:
            self._allowances[key] = TokenBucket(burst, 10.0)
        if not self._allowances[key].spend(self._clock.seconds()):
            self._skipped[key] += 1
            return
        if skipped := self._skipped.pop(key, 0):
            format += " ({skipped} more like this were not logged)"
        _log.emit(level, format, kind=kind, skipped=skipped, **fields)

    def limit(self, peer: IAddress, limit: str, what: str) -> None:
        self._note(
            "limit", limit, 10, LogLevel.warn, "{peer}: {what}; see --{option}",
            peer=describeAddress(peer), what=what, option=optionFor(limit),
        )  # fmt: skip

    def connectionFailed(self, peer: IAddress, error: SessionEnded) -> None:
        if isinstance(error, LimitExceeded):
            self.limit(peer, error.limit, f"ended the connection: {error}")
            return
        self._note(
            "connection-failed", "", 10, LogLevel.info, "{peer}: ended the connection: {why}",
            peer=describeAddress(peer), why=str(error),
        )  # fmt: skip

    def refused(self, request: SessionRequest, status: int | str, why: str) -> None:
        self._note(
            "session-refused", str(status), 10, LogLevel.info,
            "{peer}: refused a session at {path!r} with {status}: {why}",
            peer=describeAddress(request.peer), path=request.path[:200], status=status, why=why,
        )  # fmt: skip

    def started(self, driver: Driver) -> None:
        dialect, reason = driver.carrier.dialect
        self.counts["session-started", dialect] += 1
        _log.info(
            "{peer}: session at {path!r} began in {dialect} ({dialectReason})",
            kind="session-started",
            peer=describeAddress(driver.request.peer),
            path=driver.request.path[:200],
            dialect=dialect,
            dialectReason=reason,
        )

    def ended(self, driver: Driver, reason: SessionEnded) -> None:
        statistics = driver.statistics()
        self.counts[
            "session-ended", "closed" if isinstance(reason, SessionClosed) else "aborted"
        ] += 1
        if isinstance(reason, LimitExceeded):
            self.counts["limit", reason.limit] += 1
        self.counts.update(trafficOf(driver))
        _log.info(
            "{peer}: session at {path!r} in {dialect} ended after {duration:.3f} s, "
            "{bytesReceived} bytes in, {bytesSent} out: {why}",
            kind="session-ended",
            peer=describeAddress(driver.request.peer),
            path=driver.request.path[:200],
            dialect=driver.carrier.dialect[0],
            dialectReason=driver.carrier.dialect[1],
            duration=statistics.duration,
            bytesReceived=statistics.bytesReceived,
            bytesSent=statistics.bytesSent,
            why=_explain(reason),
        )


def trafficOf(driver: Driver) -> dict[tuple[str, str], int]:
    return {
        ("stream-bytes", "in"): driver.bytesReceived,
        ("stream-bytes", "out"): driver.bytesSent,
        ("streams", "in"): driver.streamsReceived,
        ("streams", "out"): driver.streamsOpened,
        ("datagrams", "in"): driver.datagramsReceived,
        ("datagrams", "out"): driver.datagramsSent,
        ("datagrams-dropped", "in"): driver.droppedIncoming,
        ("datagrams-dropped", "out"): driver.droppedOutgoing,
    }
