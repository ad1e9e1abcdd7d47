"""
Prometheus metrics, which need the C{metrics} extra.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

from twisted.web.resource import Resource
from twisted.web.server import Request

from .._common.totals import groupTotals, relayTotals
from .._web.plain import BodylessSite
from ..error import NotSupported
from .factory import WebTransportServerFactory, checkServer
from .log import trafficOf

# For each kind of counter: the metric's name, its label's name and its help text.
_COUNTERS = {
    "session-started": ("sessions_started", "dialect", "Sessions accepted."),
    "session-ended": ("sessions_ended", "outcome", "Sessions closed or aborted."),
    "session-refused": ("sessions_refused", "status", "Requests refused."),
    "connection-failed": ("connection_errors", None, "Connections ended for a peer's fault."),
    "limit": ("limits_reached", "limit", "Times that a limit was applied."),
    "stream-bytes": ("stream_bytes", "direction", "Bytes on streams."),
    "streams": ("streams", "direction", "Streams opened."),
    "datagrams": ("datagrams", "direction", "Datagrams delivered or queued."),
    "datagrams-dropped": ("datagrams_dropped", "direction", "Datagrams dropped."),
    "worker-lost": ("workers_lost", "cause", "Workers that died, or were killed as stuck."),
    "group-messages": ("group_messages", None, "Messages sent to groups."),
    "group-datagrams": ("group_datagrams", None, "Datagrams sent to groups."),
    "group-messages-dropped": ("group_messages_dropped", None, "Messages that members lost."),
    "group-datagrams-dropped": ("group_datagrams_dropped", None, "Datagrams that members lost."),
    "group-members-closed": ("group_members_closed", None, "Members closed for being slow."),
    "relay-outages": ("relay_outages", None, "Times that Redis was lost or not reached."),
    "relay-messages": ("relay_messages_dropped", None, "Messages that Redis may not have had."),
    "relay-datagrams": ("relay_datagrams_dropped", None, "Datagrams that Redis may not have had."),
    "relay-missed": ("relay_messages_missed", None, "Other processes' messages that never came."),
}
_GAUGES = {
    "connections": "Connections open.",
    "sessions": "Sessions open.",
    "open_streams": "Streams open.",
    "buffered_bytes": "Bytes held.",
    "group_members": "Members of groups.",
    "draining": "1 during shutdown.",
    "workers": "Worker processes that are serving.",
}
# Counters by their kind and label, and gauges by their name.
Figures = tuple[Counter[tuple[str, str]], dict[str, int]]


def measure(factory: WebTransportServerFactory) -> Figures:
    acceptor = factory._acceptor
    counters = Counter(acceptor.log.counts)
    # The log adds a session's traffic only when the session ends.
    for driver in acceptor.sessions:
        counters.update(trafficOf(driver))
    counters.update({(kind, ""): count for kind, count in _groupCounts().items()})
    return counters, {
        "connections": len(acceptor.registry.members),
        "sessions": len(acceptor.sessions),
        "open_streams": sum(len(each.streams) for each in acceptor.sessions),
        "buffered_bytes": sum(each.buffered() for each in acceptor.sessions),
        "group_members": groupTotals.members,
        "draining": int(acceptor.draining),
    }


def _groupCounts() -> dict[str, int]:
    """Sum the groups and relays. They have no labels, since peers may choose groups' names."""
    return {
        "group-messages": groupTotals.messages,
        "group-datagrams": groupTotals.datagrams,
        "group-messages-dropped": groupTotals.messagesDropped,
        "group-datagrams-dropped": groupTotals.datagramsDropped,
        "group-members-closed": groupTotals.membersClosed,
        "relay-outages": relayTotals["outages"],
        "relay-messages": relayTotals["messages"],
        "relay-datagrams": relayTotals["datagrams"],
        "relay-missed": relayTotals["missed"],
    }


def _families(counters: Counter[tuple[str, str]], gauges: dict[str, int]) -> Iterator[Any]:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

    for kind, (name, label, meaning) in _COUNTERS.items():
        family = CounterMetricFamily(f"webtransport_{name}", meaning, labels=[label or "kind"])
        for (each, value), count in sorted(counters.items()):
            if each == kind:
                family.add_metric([value] if label else [], count)
        yield family
    for name, level in gauges.items():
        yield GaugeMetricFamily(f"webtransport_{name}", _GAUGES[name], value=level)


class MetricsSite(BodylessSite):
    """A site with no access log, which a scraper's regular requests would fill."""

    def log(self, request: object) -> None:
        pass


class MetricsResource(Resource):
    """
    A server's figures in Prometheus's format. Serve it on a private port, or
    register it as a collector with a registry of your own.
    """

    isLeaf = True

    def __init__(self, factory: WebTransportServerFactory) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        try:
            from prometheus_client import CollectorRegistry, ProcessCollector
        except ImportError:
            raise NotSupported(
                "metrics need prometheus-client: install twisted-webtransport[metrics]"
            ) from None
        checkServer(factory)
        self._factory = factory
        self._registry: Any = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Any]:
        return _families(*self._figures())

    def _figures(self) -> Figures:
        return measure(self._factory)

    def render_GET(self, request: Request) -> bytes:
        from prometheus_client import generate_latest

        request.setHeader(b"content-type", b"text/plain; version=0.0.4; charset=utf-8")
        return generate_latest(self._registry)
