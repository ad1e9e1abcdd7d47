"""
Which rows are compared, and the targets for them.
"""

from dataclasses import dataclass

from .rows import BBR_DOWNLOAD, CLEAN_DOWNLOAD, LOSSY_DOWNLOAD, NAMES, SLOW_DOWNLOAD

Key = tuple[str, str]


@dataclass(frozen=True)
class Ratio:
    name: str
    one: Key
    other: Key
    figure: str = "perCPU"
    target: float | None = None


def against(
    work: str, peer: str, figure: str = "perCPU", name: str = "", target: float | None = None
) -> Ratio:
    name = name or f"{work} against {NAMES[peer]}"
    return Ratio(name, (work, "ours"), (work, peer), figure, target)


def underBothLoads(work: str, target: float | None = None) -> list[Ratio]:
    """@param target: For the ratio under Node's client."""
    name = f"{work} against Node, under"
    return [
        against(work, "node", name=f"{name} our client"),
        against(f"{work}, Node's client", "node", name=f"{name} Node's client", target=target),
    ]


def cost(name: str, of: str, over: str) -> Ratio:
    return Ratio(f"Cost of {name}", (over, "ours"), (of, "ours"))


PAGE_ON_HTTP3 = against(
    "Page's bulk echo, HTTP/3",
    "quinn",
    name="A page's bulk echo over HTTP/3, against web-transport-quinn",
    target=0.7,
)
PAGE_ON_WEBSOCKET = against(
    "Page's bulk echo, WebSocket",
    "autobahn",
    name="A page's bulk echo over a WebSocket, against Autobahn",
    target=0.8,
)

# More is better in the first list, and less in the second.
RATES = [
    *underBothLoads("Bulk echo"),
    against("Bulk echo", "tls"),
    *underBothLoads("Round trips", target=0.9),
    against("Round trips", "autobahn"),
    against("Datagrams", "autobahn"),
    against("Short streams", "web"),
    *(against(work, "webtransport-py") for work in ("Round trips", "Datagrams", "Short streams")),
    against("Broadcast to 1,000", "autobahn-broadcast", target=1),
    against("Broadcast to 1,000 in bursts of 100", "autobahn-broadcast", target=2),
    PAGE_ON_HTTP3,
    PAGE_ON_WEBSOCKET,
    against(
        "HTTP/3 bulk",
        "baseline",
        name="HTTP/3 bulk under the quinn client, against the baseline",
        target=3,
    ),
    against(
        CLEAN_DOWNLOAD,
        "baseline",
        name="A download on a clean 50 ms path, against the baseline",
        target=2,
    ),
    against(
        SLOW_DOWNLOAD,
        "baseline",
        name="A download at 20 Mbit/s, where packets come singly, against the baseline",
        target=1.3,
    ),
    Ratio(
        "A download at 1% loss, BBR against the default, by the wall clock",
        (BBR_DOWNLOAD, "ours"),
        (LOSSY_DOWNLOAD, "ours"),
        "perWall",
        target=8,
    ),
    Ratio(
        "HTTP/3 bulk on two workers against one, by the wall clock",
        ("HTTP/3 bulk, two workers", "ours"),
        ("HTTP/3 bulk, one worker", "ours"),
        "perWall",
    ),
]
COSTS = [
    against("Small beside bulk", "node", "p50", "A small message's p50 beside bulk, against Node"),
    against("Idle memory", "tls", "bytes"),
    cost("HTTP/3 bulk beside 90 idle streams", "HTTP/3 bulk, 90 idle streams", "HTTP/3 bulk"),
    *(
        cost(f"a unit at {many} against {few}", many, few)
        for few, many in (
            ("10 streams", "100 streams"),
            ("100 sessions", "1000 sessions"),
            ("64 MiB", "640 MiB"),
        )
    ),
]
# A ratio needs its rows in every round. Memory is left out, as it hardly varies.
REPEATED = {key for x in (*RATES, *COSTS) if x.figure != "bytes" for key in (x.one, x.other)}
