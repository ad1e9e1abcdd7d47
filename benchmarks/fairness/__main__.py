"""
Can one user, room or crowd stall the others? scripts/benchmark fairness
"""

import json
import re
import signal
import sys
from argparse import ArgumentParser
from functools import partial
from pathlib import Path

from ..meter import Figures
from ..processes import ROOT
from ..report import Results, attempt, machine, replaceOnPage
from .report import figures
from .works import COLLECTOR, WORKS, Trial


def measure(work: str, scale: float, checkout: Path) -> Figures:
    with Trial(scale, checkout) as trial:
        return WORKS[work](trial)


def run(works: list[str], rounds: int, scale: float, baseline: Path | None, results: Path) -> bool:
    rows = [(work, "ours", ROOT) for work in works]
    if baseline and COLLECTOR in works:
        rows.append((COLLECTOR, "baseline", baseline))
    complete = True
    with results.open("w", buffering=1) as output:
        size = "" if scale == 1 else f", at {scale} of the stated sizes"
        print(json.dumps(machine() + size), file=output)
        for number in range(1, rounds + 1):
            for work, server, checkout in rows:
                label = f"round {number}: {work} [{server}]"
                if measured := attempt(label, partial(measure, work, scale, checkout)):
                    print(json.dumps([number, work, server, measured]), file=output)
                else:
                    complete = False
    return complete


def main() -> None:
    parser = ArgumentParser(prog="scripts/benchmark fairness", description=__doc__)
    parser.add_argument("--rounds", type=int, default=1, help="with 0, report on the saved results")
    parser.add_argument("--baseline", type=Path, help="another checkout, for the collector's pause")
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks/fairness/results.jsonl")
    parser.add_argument("--scale", type=float, default=1, help="of the rooms and crowds")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", default="", help="a pattern for the names of works")
    choice.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    baseline = options.baseline and options.baseline.resolve()
    if baseline and not (baseline / "twisted_webtransport").is_dir():
        parser.error(f"{baseline} is not a checkout of this project")
    if not options.rounds and not options.results.exists():
        parser.error(f"there are no results at {options.results}")
    if not (works := [work for work in WORKS if re.search(options.only, work)]):
        parser.error(f"no work matches {options.only!r}")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        complete = not options.rounds or run(
            works, options.rounds, options.scale, baseline, options.results
        )
    except KeyboardInterrupt:
        complete = False
    print(text := figures(Results(options.results)))
    if not complete:
        sys.exit("The run is incomplete. To write up what it has, use --rounds 0 --write.")
    if options.write:
        replaceOnPage("fairness", text)


main()
