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
from importlib.metadata import version
from pathlib import Path
from statistics import median

from .meter import Figures
from .processes import ROOT
from .ratios import COSTS, RATES, Key, Ratio
from .rows import NAMES, ROWS

PAGE = ROOT / "docs/performance.md"


class Results:
    """A file with a line of JSON for the machine, and then one for each row of each round."""

    def __init__(self, path: Path) -> None:
        # A run that was killed may have left half a line after the last newline.
        lines = path.read_text().split("\n")[:-1]
        if len(lines) < 2:
            sys.exit(f"There are no results in {path}.")
        self.machine, *records = map(json.loads, lines)
        self._rounds: dict[Key, dict[int, Figures]] = defaultdict(dict)
        for turn, work, server, measured in records:
            self._rounds[work, server][turn] = measured
        self.rounds = max(turn for turn, *_ in records)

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


def replaceOnPage(marker: str, text: str, page: Path = PAGE) -> None:
    """Replace what stands between a pair of markers."""
    opening = f"<!-- {marker} -->\n"
    before, rest = page.read_text().split(opening)
    page.write_text(before + opening + text + rest[rest.index(f"<!-- /{marker} -->") :])


def table(*rows: tuple[str, ...]) -> str:
    """Nothing, if there is only the heading."""
    lines = (rows[0], ["---"] * len(rows[0]), *rows[1:]) if rows[1:] else ()
    return "".join(f"| {' | '.join(row)} |\n" for row in lines)


def spread(values: list[float], form: str = ".2f") -> tuple[str, str, str]:
    """The median, the range and the number of rounds."""
    if not values:
        return "not measured", "", "0"
    ends = f"{min(values):{form}} to {max(values):{form}}" if values[1:] else ""
    return f"{median(values):{form}}", ends, str(len(values))


def verdict(values: list[float], target: float | None) -> str:
    if target is None:
        return ""
    if not values:
        return f"{target:g}"
    return f"{target:g}, {'met' if median(values) >= target else 'missed'}"


def summaries(results: Results) -> list[str]:
    columns = ("Median", "Range", "Rounds")
    rates = [("Ratio, where more is better", *columns, "Target")]
    for ratio in RATES:
        # A target stays in sight even if its rows were not measured.
        if (values := results.ratios(ratio)) or ratio.target:
            rates.append((ratio.name, *spread(values), verdict(values, ratio.target)))
    costs = [("Ratio, where less is better", *columns)]
    costs += [(x.name, *spread(values)) for x in COSTS if (values := results.ratios(x))]
    links = [("MiB a second on a simulated link", *columns)]
    for row in ROWS:
        if row.simulator and row.server == "ours" and (key := (row.work, "ours")) in results:
            links.append((row.work, *spread(results.values(key, "perWall"), ".1f")))
    return [table(*rates), table(*costs), table(*links)]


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
    rounds = "One round" if results.rounds == 1 else f"Medians of up to {results.rounds} rounds"
    parts = [f"{rounds} on {results.machine}.\n", *summaries(results), *details(results)]
    return "\n".join(filter(None, parts))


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
        if not rows:
            axes.set_visible(False)
            continue
        values = [results.middle((work, row.server), "perCPU") for row in rows]
        colours = ["#0b7261" if row.server == "ours" else "#b5b9bd" for row in rows]
        bars = axes.barh([NAMES[row.server] for row in rows], values, color=colours)
        axes.bar_label(bars, list(map(number, values)), padding=3)
        axes.set_title(f"{work}: {rows[-1].unit} per CPU second", loc="left", fontsize=10)
        axes.set(xticks=[], xlim=(0, 1.25 * max(values)))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, dpi=100)
