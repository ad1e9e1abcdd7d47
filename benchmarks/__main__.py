"""
Measure this server beside its peers: scripts/benchmark
"""

import re
import sys
from argparse import ArgumentParser
from collections import defaultdict

from . import report
from .measure import ROWS
from .processes import ROOT

parser = ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("--rounds", type=int, default=5)
choice = parser.add_mutually_exclusive_group()
choice.add_argument("--only", default="", help="a pattern for the names of works")
choice.add_argument("--write", action="store_true", help="put the figures in docs/performance.md")
arguments = parser.parse_args()

# Each round runs every server in turn, so that a slow minute slows them alike.
results: report.Results = defaultdict(list)
for _ in range(arguments.rounds):
    for row in ROWS:
        if re.search(arguments.only, row.work):
            results[row.work, row.server].append(figures := row.measure())
            rounded = {name: report.number(value) for name, value in figures.items()}
            print(row.work, row.server, rounded, file=sys.stderr)

text = "\n".join(
    [report.machine(arguments.rounds), report.targets(results), report.details(results)]
)
print(text)
if arguments.write:
    page = ROOT / "docs/performance.md"
    before, _, rest = page.read_text().partition("<!-- figures -->\n")
    page.write_text(f"{before}<!-- figures -->\n{text}{rest[rest.index('<!-- /figures') :]}")
    report.plot(results, ROOT / "docs/performance.png")
