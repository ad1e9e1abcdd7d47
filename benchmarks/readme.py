"""
The README's tables. They give ranges, since a median alone looks surer than it is.
"""

from statistics import median

from .ratios import PAGE_ON_HTTP3, PAGE_ON_WEBSOCKET, Ratio, against, underBothLoads
from .report import Results, number, table
from .rows import NAMES, SLOW_DOWNLOAD

# Each work's peers. Where there are several ratios to one peer, the lowest is given.
WORKS: dict[str, list[list[Ratio]]] = {
    "Bulk echo": [underBothLoads("Bulk echo"), [against("Bulk echo", "tls")]],
    "64-byte round trips, one at a time": [
        underBothLoads("Round trips"),
        [against("Round trips", "webtransport-py")],
    ],
    "64-byte datagrams, 1,000 at a time": [
        [against("Datagrams", peer)] for peer in ("autobahn", "webtransport-py")
    ],
    "Short streams, 30 at a time": [
        [against("Short streams", peer)] for peer in ("web", "webtransport-py")
    ],
}
PAGES = {"HTTP/3": PAGE_ON_HTTP3, "WebSocket": PAGE_ON_WEBSOCKET}


def span(values: list[float], unit: str = "") -> str:
    """From the lowest round to the highest."""
    if not values:
        return "not measured"
    low, high = (number(float(f"{each:.2g}")) + unit for each in (min(values), max(values)))
    if len(values) == 1:
        return f"{low} (one round)"
    return low if low == high else f"{low} to {high}"


def comparison(results: Results, choices: list[Ratio]) -> tuple[str, str, str]:
    """The peer, the range of the ratio, and which server was the faster."""
    peer = NAMES[choices[0].other[1]]
    measured = [results.ratios(each) for each in choices]
    if not all(measured):
        return peer, span([]), ""
    ratios = min(measured, key=median)
    faster = "ours" if min(ratios) > 1 else peer if max(ratios) < 1 else "neither in every round"
    return peer, span(ratios, "\N{MULTIPLICATION SIGN}"), faster


def figures(results: Results) -> str:
    works = [("Over HTTP/2", "Against", "Ratio", "Faster")]
    for work, peers in WORKS.items():
        works += [(work, *comparison(results, choices)) for choices in peers]

    pages = [
        ("Bulk echo from a page in Chromium", "MiB a CPU second", "Against", "Ratio", "Faster")
    ]
    for carrier, ratio in PAGES.items():
        rate = span(results.values(ratio.one, "perCPU"))
        pages.append((carrier, rate, *comparison(results, [ratio])))

    others = [("Also", "Range")]
    for name, values in {
        "An HTTP/3 download at 20 Mbit/s, in MiB a CPU second": results.values(
            (SLOW_DOWNLOAD, "ours"), "perCPU"
        ),
        "An idle connection with a session, in kB": [
            size / 1000 for size in results.values(("Idle memory", "ours"), "bytes")
        ],
    }.items():
        others.append((name, span(values)))
    return "\n".join([table(*works), table(*pages), table(*others)])
