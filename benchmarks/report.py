"""
Tables and a plot, from the figures of several rounds.
"""

import json
import os
import platform
import re
import subprocess
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from statistics import median

from .meter import Figures
from .processes import ROOT
from .rows import PATHS, ROWS

Key = tuple[str, str]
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
}


@dataclass(frozen=True)
class Ratio:
    name: str
    one: Key
    other: Key
    figure: str = "perCPU"
    target: float | None = None

    @property
    def label(self) -> str:
        return self.name if self.target is None else f"{self.name} (target: {self.target:.1f})"


def against(work: str, peer: str, figure: str = "perCPU", name: str = "") -> Ratio:
    return Ratio(name or f"{work} against {NAMES[peer]}", (work, "ours"), (work, peer), figure)


def underBothLoads(work: str) -> list[Ratio]:
    return [
        against(work, "node", name=f"{work} against Node, under our client"),
        against(f"{work}, Node's client", "node", name=f"{work} against Node, under Node's client"),
    ]


def cost(name: str, of: str, over: str) -> Ratio:
    return Ratio(f"Cost of {name}", (over, "ours"), (of, "ours"))


# More is better in the first list, and less in the second.
RATES = [
    *underBothLoads("Bulk echo"),
    against("Bulk echo", "tls"),
    *underBothLoads("Round trips"),
    against("Round trips", "autobahn"),
    against("Datagrams", "autobahn"),
    against("Short streams", "web"),
    replace(against("Broadcast to 1,000", "autobahn-broadcast"), target=1),
    replace(against("Broadcast to 1,000 in bursts of 100", "autobahn-broadcast"), target=2),
    against(
        "Page's bulk echo, WebSocket",
        "autobahn",
        name="A page's bulk echo over a WebSocket, against Autobahn",
    ),
    against("HTTP/3 bulk", "baseline", name="HTTP/3 bulk against the baseline"),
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
LONG_LINKS = ["Bulk, 100 ms link", *(f"HTTP/3 download, {name}" for name in PATHS)]


class Results:
    """A file with a line of JSON for the machine, and then one for each row of each round."""

    def __init__(self, path: Path) -> None:
        self.machine, *records = map(json.loads, path.read_text().splitlines())
        self._rounds: dict[Key, dict[int, Figures]] = defaultdict(dict)
        for turn, work, server, measured in records:
            self._rounds[work, server][turn] = measured
        self.rounds = max((turn for turn, *_ in records), default=0)

    def values(self, key: Key, figure: str) -> list[float]:
        return [each[figure] for each in self._rounds[key].values()]

    def middle(self, key: Key, figure: str) -> float:
        return median(self.values(key, figure))

    def ratios(self, ratio: Ratio) -> list[float]:
        """One for each round that has both rows."""
        one, other = self._rounds[ratio.one], self._rounds[ratio.other]
        return [one[x][ratio.figure] / other[x][ratio.figure] for x in one if x in other]

    def __contains__(self, key: Key) -> bool:
        return bool(self._rounds[key])


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def attempt(label: str, measure: Callable[[], Figures]) -> Figures | None:
    """Measure a row and print its outcome. If it fails, the others go on."""
    began = time.monotonic()
    try:
        measured = measure()
        outcome = " ".join(f"{name}={number(value)}" for name, value in measured.items())
    except Exception:
        measured, outcome = None, f"FAILED\n{traceback.format_exc(limit=-1)}"
    print(f"{label} ({time.monotonic() - began:.1f} s) {outcome}", file=sys.stderr)
    return measured


def replaceOnPage(marker: str, text: str) -> None:
    """Replace what stands between a pair of markers in docs/performance.md."""
    page, opening = ROOT / "docs/performance.md", f"<!-- {marker} -->\n"
    before, rest = page.read_text().split(opening)
    page.write_text(before + opening + text + rest[rest.index(f"<!-- /{marker} -->") :])


def table(*rows: tuple[str, ...]) -> str:
    """Nothing, if there is only the heading."""
    lines = (rows[0], ["---"] * len(rows[0]), *rows[1:]) if rows[1:] else ()
    return "".join(f"| {' | '.join(row)} |\n" for row in lines)


def spreads(heading: str, named: dict[str, list[float]], form: str = ".2f") -> str:
    rows = [(heading, "Median", "Range")]
    for name, values in named.items():
        if values:
            spread = f"{min(values):{form}} to {max(values):{form}}" if values[1:] else "one round"
            rows.append((name, f"{median(values):{form}}", spread))
    return table(*rows)


def details(results: Results) -> list[str]:
    rates = [("Work", "Server", "Unit", "Per CPU second", "Per second", "p50 ms", "p99 ms")]
    cores = [("Work", "Cores that the server took", "Cores that the load took")]
    sizes = [("Server", "Bytes for each idle connection")]

    def middles(*names: str) -> list[str]:
        return [number(results.middle(key, name)) for name in names]

    for row in ROWS:
        if (key := (row.work, row.server)) not in results:
            continue
        if row.unit == "bytes":
            sizes.append((NAMES[row.server], *middles("bytes")))
            continue
        measured = middles("perCPU", "perWall", "p50", "p99")
        rates.append((row.work, NAMES[row.server], row.unit, *measured))
        if "--workers" in row.options:
            cores.append((row.work, *middles("serverCores", "loadCores")))
    return [table(*rates), table(*cores), table(*sizes)]


def figures(results: Results) -> str:
    far = {work: results.values((work, "ours"), "perWall") for work in LONG_LINKS}
    parts = [
        f"Medians of {results.rounds} round{'s' * (results.rounds != 1)} on {results.machine}.\n",
        spreads("Ratio, where more is better", {x.label: results.ratios(x) for x in RATES}),
        spreads("Ratio, where less is better", {x.name: results.ratios(x) for x in COSTS}),
        spreads("MiB a second on a long link", far, ".1f"),
        *details(results),
    ]
    return "\n".join(filter(None, parts))


def headlines(results: Results) -> str:
    """What the README quotes."""
    rows = [("For the README", "Ratio")]
    choices = {
        f"{work} against Node, the lower of the two loads": underBothLoads(work)
        for work in ("Bulk echo", "Round trips")
    }
    others = [
        against("Bulk echo", "tls"),
        against("Datagrams", "autobahn"),
        against("Short streams", "web"),
        against("Idle memory", "tls", "bytes"),
    ]
    for name, ratios in (choices | {each.name: [each] for each in others}).items():
        if all(measured := [results.ratios(each) for each in ratios]):
            rows.append((name, f"{min(map(median, measured)):.2f}"))
    return table(*rows)


def machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    node, chromium = (
        re.search(r"\d[\d.]+", subprocess.check_output([name, "--version"], text=True))[0]
        for name in ("node", "chromium")
    )
    libraries = ", ".join(f"{x} {version(x)}" for x in ("Twisted", "h2", "aioquic", "autobahn"))
    return (
        f"{os.cpu_count()} cores of "
        f"{processor[1] if processor else platform.machine()}, with Python "
        f"{platform.python_version()}, {libraries}, Node {node} and Chromium {chromium}"
    )


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.6), layout="constrained")
    works = ("Bulk echo", "Round trips", "Datagrams", "Short streams")
    for work, axes in zip(works, figure.subplots(2, 2).flat, strict=True):
        rows = [row for row in ROWS if row.work == work and (work, row.server) in results][::-1]
        values = [results.middle((work, row.server), "perCPU") for row in rows]
        colours = ["#0b7261" if row.server == "ours" else "#b5b9bd" for row in rows]
        bars = axes.barh([NAMES[row.server] for row in rows], values, color=colours)
        axes.bar_label(bars, list(map(number, values)), padding=3)
        axes.set_title(f"{work}: {rows[-1].unit} per CPU second", loc="left", fontsize=10)
        axes.set(xticks=[], xlim=(0, 1.25 * max(values)))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, dpi=100)
