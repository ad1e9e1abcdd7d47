"""
What is measured, on which servers, under which loads.
"""

from dataclasses import dataclass
from typing import Any

NAMES = {
    "ours": "twisted-webtransport",
    "node": "Node",
    "webtransport-py": "webtransport-py",
    "autobahn": "Autobahn",
    "autobahn-broadcast": "Autobahn",
    "baseline": "baseline",
    "tls": "bare TLS",
    "web": "twisted.web",
    "aioquic": "bare aioquic",
    "quinn": "web-transport-quinn",
}


@dataclass(frozen=True)
class Row:
    """
    @ivar arguments: For the load.
    @ivar options: For the server.
    @ivar simulator: The script of a link between the two, and its arguments after the port.
    """

    work: str
    server: str
    unit: str
    load: str
    arguments: dict[str, Any]
    options: tuple[str, ...]
    simulator: tuple[object, ...]

    @property
    def scale(self) -> float:
        """Units for each message. Bulk is sent in messages of 64 KiB."""
        return 1 / 16 if self.unit == "MiB" else 1


def row(
    work: str,
    server: str,
    unit: str,
    load: str = "ours",
    options: tuple[str, ...] = (),
    simulator: tuple[object, ...] = (),
    **arguments: Any,
) -> Row:
    return Row(work, server, unit, load, arguments, options, simulator)


def echoes(work: str, links: dict[str, str], **how: Any) -> list[Row]:
    return [row(work, server, command="echo", link=link, **how) for server, link in links.items()]


def pages(work: str, **how: Any) -> list[Row]:
    how.update(PAGE)
    return [
        row(f"{work}, HTTP/3", "ours", options=HTTP3, link="http3", **how),
        row(f"{work}, WebSocket", "ours", options=WEBSOCKET, link="websocket", **how),
        row(f"{work}, WebSocket", "autobahn", link="plain", **how),
    ]


def broadcasts(work: str, **how: Any) -> list[Row]:
    how.update(unit="deliveries", command="broadcast", members=1000)
    route = ("--route", "/echo=benchmarks.broadcast.Broadcast")
    return [
        row(work, "ours", options=route, link="stream", **how),
        row(work, "autobahn-broadcast", link="websocket", **how),
    ]


def download(
    work: str,
    server: str = "ours",
    jitter: float = 0,
    loss: float = 0,
    rate: float = 0,
    options: tuple[str, ...] = (),
) -> Row:
    """Over a path of 50 ms. The client is this checkout's, whichever the server is."""
    return row(
        work,
        server,
        "MiB",
        options=(*HTTP3, "--route", "/echo=benchmarks.download.Download", *options),
        simulator=("udp.py", 0.025, jitter, loss, rate),
        command="download",
        seconds=4,
    )


BULK = {"unit": "MiB", "size": 65536, "inFlight": 16}
SMALL = {"unit": "trips", "size": 64, "inFlight": 1}
# The page is new for each row, and so is what its compiler knows.
PAGE = {"load": "chromium", "warmUp": 1}
HTTP3, WEBSOCKET = ("--http3",), ("--websocket",)
OURS, RIVALS = {"ours": "stream"}, ("ours", "node")
STREAMS = {**OURS, "node": "stream", "autobahn": "websocket", "tls": "tls"}
DATAGRAMS = {**dict.fromkeys([*RIVALS, "webtransport-py"], "datagrams"), "autobahn": "websocket"}
CARRIERS = {"HTTP/2": (), "HTTP/3": HTTP3, "WebSocket": WEBSOCKET}
CLEAN_DOWNLOAD = "HTTP/3 download, 50 ms"
SLOW_DOWNLOAD = f"{CLEAN_DOWNLOAD}, 20 Mbit/s"
LOSSY_DOWNLOAD = f"{CLEAN_DOWNLOAD}, 1% loss"
BBR_DOWNLOAD = f"{LOSSY_DOWNLOAD}, BBR"

ROWS = [
    *echoes("Bulk echo", STREAMS, **BULK),
    *(row("Bulk echo, Node's client", name, load="node", **BULK) for name in RIVALS),
    *echoes("Round trips", STREAMS, **SMALL),
    # It never grants a stream credit, so a stream must stay under the 1 MiB that we assume.
    *echoes("Round trips", {"webtransport-py": "stream"}, messages=7000, **SMALL),
    *(row("Round trips, Node's client", name, load="node", **SMALL) for name in RIVALS),
    *(row("Small beside bulk", name, "trips", command="besideBulk") for name in RIVALS),
    *echoes("Datagrams", DATAGRAMS, unit="messages", size=64, inFlight=1000),
    *(
        row("Short streams", name, "streams", command="shortStreams")
        for name in (*RIVALS, "webtransport-py")
    ),
    row("Short streams", "web", "requests", "h2load"),
    *broadcasts("Broadcast to 1,000", burst=1),
    # A burst is 100,000 deliveries and takes Autobahn seconds, so it is its own warm-up.
    *broadcasts("Broadcast to 1,000 in bursts of 100", burst=100, warmUp=0, seconds=2),
    *(
        row(f"New sessions, {x}", "ours", "sessions", options=on, command="newSessions", carrier=x)
        for x, on in CARRIERS.items()
    ),
    row("Page's bulk echo, HTTP/3", "quinn", link="http3", **PAGE, **BULK),
    *pages("Page's bulk echo", **BULK),
    *pages("Page's round trips", **SMALL),
    *(row("HTTP/3 bulk", x, load="quinn", options=HTTP3, **BULK) for x in ("baseline", "ours")),
    row(
        "HTTP/3 bulk, 90 idle streams", "ours", load="quinn", options=HTTP3, idleStreams=90, **BULK
    ),
    row("HTTP/3 bulk", "aioquic", load="quinn", **BULK),
    *echoes("HTTP/3 round trips", {"ours": "http3"}, options=HTTP3, **SMALL),
    *echoes("HTTP/3 round trips", {"aioquic": "http3"}, **SMALL),
    *(
        row(
            f"HTTP/3 bulk, {name}",
            "ours",
            load="quinn",
            options=(*HTTP3, "--workers", count),
            # So many that the kernel is all but sure to give each worker some.
            connections=12,
            seconds=1.5,
            **{**BULK, "inFlight": 4},
        )
        for name, count in (("one worker", "1"), ("two workers", "2"))
    ),
    *echoes(
        "Bulk, 100 ms link",
        OURS,
        simulator=("tcp.py", 0.05),
        warmUp=2,
        seconds=3,
        **{**BULK, "inFlight": 256},
    ),
    *(download(CLEAN_DOWNLOAD, name) for name in ("baseline", "ours")),
    *(download(SLOW_DOWNLOAD, name, rate=20e6) for name in ("baseline", "ours")),
    download("HTTP/3 download, 50 ms, 2 ms jitter", jitter=0.002),
    download(LOSSY_DOWNLOAD, loss=0.01),
    download(BBR_DOWNLOAD, loss=0.01, options=("--congestion-control", "bbr")),
    *(x for n in (10, 100) for x in echoes(f"{n} streams", OURS, streams=n, **SMALL)),
    *(x for n in (100, 1000) for x in echoes(f"{n} sessions", OURS, sessions=n, **SMALL)),
    *(x for n in (64, 640) for x in echoes(f"{n} MiB", OURS, messages=16 * n, seconds=99, **BULK)),
    *(
        row("Idle memory", server, "bytes", command="idle", link=link, count=2000)
        for server, link in (("ours", "datagrams"), ("tls", "tls"))
    ),
]
