"""
Measure this server beside its peers: scripts/benchmark
"""

import json
import re
import signal
import subprocess
import sys
import time
from argparse import ArgumentParser
from functools import partial
from pathlib import Path

from . import readme, report
from .measure import Bench
from .meter import Figures
from .processes import ROOT
from .ratios import REPEATED
from .rows import ROWS, Row

# Node's compiler needs this long in all; after one second it is at half its speed.
NODE_WARM_UP = 30


def attempt(bench: Bench, row: Row, label: str, **options: float) -> Figures | None:
    measure = partial(bench.measure, row, **options)
    return report.attempt(f"{label}: {row.work} [{row.server}]", measure)


def describe(baseline: Path | None) -> str:
    """What the figures were measured on, and against."""
    if baseline is None:
        return report.machine()
    name = f"the checkout {baseline.name}"
    if (baseline / ".git").exists():
        command = ["git", "-C", baseline, "rev-parse", "--short=7", "HEAD"]
        name = f"commit {subprocess.check_output(command, text=True).strip()}"
    return f"{report.machine()}. The baseline is {name}"


def run(rows: list[Row], rounds: int, baseline: Path | None, results: Path) -> bool:
    """Each round runs every server in turn, so that a slow minute slows them alike."""
    passed = True
    with Bench(baseline) as bench, results.open("w", buffering=1) as output:
        print(json.dumps(describe(baseline)), file=output)
        onNode = [row for row in rows if row.server == "node"]
        for row in onNode:
            attempt(bench, row, "warm-up", warmUp=NODE_WARM_UP / len(onNode))
        for number in range(1, rounds + 1):
            began = time.monotonic()
            for row in (x for x in rows if number == 1 or (x.work, x.server) in REPEATED):
                if figures := attempt(bench, row, f"round {number}"):
                    print(json.dumps([number, row.work, row.server, figures]), file=output)
                else:
                    passed = False
            print(f"round {number} took {time.monotonic() - began:.0f} s", file=sys.stderr)
    return passed


def main() -> None:
    parser = ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="with 0, report on the saved results")
    parser.add_argument("--baseline", type=Path, help="another checkout, to compare HTTP/3 with")
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks/results.jsonl")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", default="", help="a pattern for the names of works")
    choice.add_argument("--write", action="store_true", help="update the README and the docs")
    options = parser.parse_args()
    baseline = options.baseline and options.baseline.resolve()
    if baseline and not (baseline / "twisted_webtransport").is_dir():
        parser.error(f"{baseline} is not a checkout of this project")
    if not options.rounds and not options.results.exists():
        parser.error(f"there are no results at {options.results}")
    rows = [
        x for x in ROWS if re.search(options.only, x.work) and (baseline or x.server != "baseline")
    ]
    if not rows:
        parser.error(f"no work matches {options.only!r}")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        passed = not options.rounds or run(rows, options.rounds, baseline, options.results)
    except KeyboardInterrupt:
        passed = False
    results = report.Results(options.results)
    text, headlines = report.figures(results), readme.figures(results)
    print(text, headlines, sep="\n")
    if options.write and passed:
        report.replaceOnPage("figures", text)
        report.replaceOnPage("figures", headlines, ROOT / "README.md")
        report.plot(results, ROOT / "docs/performance.png")
    if not passed:
        sys.exit("The run is incomplete. To write up what it has, use --rounds 0 --write.")


main()
