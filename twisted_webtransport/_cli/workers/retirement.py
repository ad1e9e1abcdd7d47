"""
When a worker that has been replaced may begin to drain.

A draining server refuses new sessions. Clients that reached the old worker just before it stopped
accepting cannot move to its successor, so it first lets them finish their handshakes and ask.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._carrier.limits import Limits
from ..._common.pauses import runningClock
from ..._server.factory import WebTransportServerFactory

# A client that has fetched a page is likely to ask for its session within this time.
_SHORTEST_WAIT = 2.0
_POLL_SECONDS = 0.25
# As in _http3.newcomers, which cannot be imported without aioquic. A test keeps the two equal.
_LONGEST_HTTP3_LINE = 30.0


def longestWait(limits: Limits, http3: bool) -> float:
    """Allow for a client's wait in line, and then for its handshake and its preface."""
    inLine = max(limits.handshakeTimeout, _LONGEST_HTTP3_LINE if http3 else 0)
    return _SHORTEST_WAIT + inLine + 2 * limits.handshakeTimeout


def afterArrivals(factory: WebTransportServerFactory, drain: Callable[[], object]) -> None:
    """Call C{drain} once no client is still on its way to a first request, or time is up."""
    acceptor = factory._acceptor
    clock = runningClock(acceptor.clock)
    deadline = clock.seconds() + longestWait(acceptor.limits, bool(factory._http3Listeners))

    def check() -> None:
        if clock.seconds() < deadline and _hasArrivals(factory):
            clock.callLater(_POLL_SECONDS, check)
        else:
            drain()

    clock.callLater(_SHORTEST_WAIT, check)


def _hasArrivals(factory: WebTransportServerFactory) -> bool:
    if any(each.expectsClients for each in factory._http3Listeners):
        return True
    return any(each.awaitsFirstRequest for each in factory._acceptor.registry.members)
