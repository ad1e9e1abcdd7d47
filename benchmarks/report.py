"""
Tables and a plot, from the figures of several rounds.
"""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path
from statistics import median

from .measure import ROWS, Figures

Results = dict[tuple[str, str], list[Figures]]
NAMES = {
    "ours": "twisted-webtransport",
    "node": "Node",
    "webtransport-py": "webtransport-py",
    "autobahn": "Autobahn",
    "tls": "bare TLS",
    "web": "twisted.web",
    "aioquic": "bare aioquic",
}
# What is compared, with what, by which figure, and the bound on their ratio.
TARGETS = [
    ("Bulk echo against Node", ("Bulk echo", "ours"), ("Bulk echo", "node"), "perCPU", "≥", 1.5),
    ("Bulk echo against bare TLS", ("Bulk echo", "ours"), ("Bulk echo", "tls"), "perCPU", "≥", 0.5),
    *(
        (f"{work} against {NAMES[peer]}", (work, "ours"), (work, peer), figure, sign, bound)
        for work, peer, figure, sign, bound in (
            ("Round trips", "node", "perCPU", "≥", 1),
            ("Datagrams", "autobahn", "perCPU", "≥", 3),
            ("Short streams", "web", "perCPU", "≥", 4),
            ("Idle memory", "tls", "bytes", "≤", 1.5),
        )
    ),
    *(
        (
            f"Cost of a unit at {many} against {few}",
            (few, "ours"),
            (many, "ours"),
            "perCPU",
            "≤",
            1.3,
        )
        for few, many in (
            ("10 streams", "100 streams"),
            ("100 sessions", "1000 sessions"),
            ("64 MiB", "640 MiB"),
        )
    ),
]


def middle(results: Results, key: tuple[str, str], figure: str) -> float:
    return median(each[figure] for each in results[key])


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(*rows: tuple[str, ...]) -> str:
    return "".join(
        f"| {' | '.join(row)} |\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])
    )


def targets(results: Results) -> str:
    rows = [("Comparison", "Median ratio", "Range", "Target", "Met")]
    for name, one, other, figure, sign, bound in TARGETS:
        if one in results and other in results:
            ratios = [
                a[figure] / b[figure] for a, b in zip(results[one], results[other], strict=True)
            ]
            met = median(ratios) >= bound if sign == "≥" else median(ratios) <= bound
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            rows.append(
                (name, f"{median(ratios):.2f}", spread, f"{sign} {bound}", "yes" if met else "no")
            )
    far, near = ("Bulk, 100 ms link", "ours"), ("Bulk echo", "ours")
    if far in results and near in results:
        rates = [each["perWall"] for each in results[far]]
        bound = min(40, middle(results, near, "perWall") / 2)
        met, spread = median(rates) >= bound, f"{min(rates):.0f} to {max(rates):.0f}"
        name = "Bulk over a 100 ms link, in MiB/s"
        rows.append(
            (name, f"{median(rates):.0f}", spread, f"≥ {bound:.0f}", "yes" if met else "no")
        )
    if rounds := results.get(("HTTP/3 download, 50 ms, 2 ms jitter", "ours")):
        rates = [each["perWall"] for each in rounds]
        met, spread = median(rates) >= 2, f"{min(rates):.1f} to {max(rates):.1f}"
        name = "HTTP/3 download with 2 ms of jitter, in MiB/s"
        rows.append((name, f"{median(rates):.1f}", spread, "≥ 2", "yes" if met else "no"))
    return table(*rows)


def details(results: Results) -> str:
    rows = [("Work", "Server", "Unit", "Per CPU second", "Per second", "p50 ms", "p99 ms")]
    sizes = [("Server", "Bytes for each idle connection")]
    for row in ROWS:
        key = (row.work, row.server)
        if key in results and row.unit == "bytes":
            sizes.append((NAMES[row.server], number(middle(results, key, "bytes"))))
        elif key in results:
            figures = (number(middle(results, key, x)) for x in ("perCPU", "perWall", "p50", "p99"))
            rows.append((row.work, NAMES[row.server], row.unit, *figures))
    return f"{table(*rows)}\n{table(*sizes)}"


def machine(rounds: int) -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    node = subprocess.run(["node", "--version"], capture_output=True, text=True).stdout.strip()
    libraries = ", ".join(f"{x} {version(x)}" for x in ("Twisted", "h2", "aioquic", "autobahn"))
    return (
        f"Medians of {rounds} rounds on {os.cpu_count()} cores of "
        f"{processor[1] if processor else platform.machine()}, with Python "
        f"{platform.python_version()}, {libraries} and Node {node}.\n"
    )


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.6), layout="constrained")
    works = ("Bulk echo", "Round trips", "Datagrams", "Short streams")
    for work, axes in zip(works, figure.subplots(2, 2).flat, strict=True):
        rows = [row for row in ROWS if row.work == work][::-1]
        values = [middle(results, (work, row.server), "perCPU") for row in rows]
        colours = ["#0b7261" if row.server == "ours" else "#b5b9bd" for row in rows]
        bars = axes.barh([NAMES[row.server] for row in rows], values, color=colours)
        axes.bar_label(bars, list(map(number, values)), padding=3)
        axes.set_title(f"{work}: {rows[-1].unit} per CPU second", loc="left", fontsize=10)
        axes.set(xticks=[], xlim=(0, 1.25 * max(values)))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, dpi=100)
