"""
The table in docs/interoperability.md. "python -m tests.interop.table" rewrites it.
"""

import re

from twisted.internet.task import react

from ..support.processes import ROOT
from .faults import FAULTS
from .runner import COLUMNS, NAMES

PAGE = ROOT / "docs/interoperability.md"
_BETWEEN = re.compile(r"(?<=<!-- table -->\n).*(?=<!-- /table -->)", re.DOTALL)
_FAULTS = list(dict.fromkeys(FAULTS.values()))


def verdict(column, name, outcome):
    fault = FAULTS.get((column.name, name))
    if outcome.problem is None and not (fault and fault.isRace):
        return "pass"
    if fault is not None and (outcome.problem is None or fault.explains(outcome.record)):
        return f"fault {_FAULTS.index(fault) + 1}"
    return "FAIL"


def published(column):
    """The verdicts that the page has for a column."""
    lines = _BETWEEN.search(PAGE.read_text())[0].splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return {row[0]: row[1 + COLUMNS.index(column)] for row in rows if row and row[0] in NAMES}


def render(results):
    def row(*cells):
        return "| " + " | ".join(cells) + " |"

    dialects = (results[each]["handshake"].dialect or "none" for each in COLUMNS)
    return "\n".join(
        [
            *(f"- {each}" for each in dict.fromkeys(each.puppet.version() for each in COLUMNS)),
            "",
            row("Case", *(each.name for each in COLUMNS)),
            row(*["---"] * (1 + len(COLUMNS))),
            row("dialect chosen", *(f"`{each}`" for each in dialects)),
            *(row(n, *(verdict(c, n, results[c][n]) for c in COLUMNS)) for n in NAMES),
            "",
            row("Fault", "Cause", "Evidence, checked on each run"),
            row(*["---"] * 3),
            *(row(str(n), each.cause, each.evidence) for n, each in enumerate(_FAULTS, 1)),
            "",
        ]
    )


async def main(reactor):
    results = {column: await column.run() for column in COLUMNS}
    table = render(results)
    PAGE.write_text(_BETWEEN.sub(lambda _: table, PAGE.read_text()))
    print(table)
    if "FAIL" in table:
        raise SystemExit(1)


if __name__ == "__main__":
    react(main)
