"""
The tables of the fairness run, with each target and whether it was met.
"""

from ..ratios import Ratio
from ..report import Results, number, table
from ..rows import NAMES
from .works import COLLECTOR, FLOODING, FLOODS, ROOMS, STORMS

# The targets. Times are in milliseconds.
LONGEST_TURN, LONGEST_WAIT, FLOOD_RATIO, PAUSE_RATIO = 100, 500, 2, 0.2


def met(condition: bool) -> str:
    return "yes" if condition else "**no**"


class Tables:
    """Each figure is the worst of the rounds, as the targets are limits."""

    def __init__(self, results: Results) -> None:
        self._results = results

    def _measured(self, *works: str) -> list[str]:
        return [work for work in works if (work, "ours") in self._results]

    def _most(self, work: str, figure: str, server: str = "ours") -> float:
        return max(self._results.values((work, server), figure))

    def _least(self, work: str, figure: str) -> float:
        return min(self._results.values((work, "ours"), figure))

    def _cells(self, work: str, *figures: str, server: str = "ours") -> list[str]:
        return [number(self._most(work, figure, server)) for figure in figures]

    def turns(self) -> str:
        heading = ("Load", "Longest turn, ms", f"Target: {LONGEST_TURN} or less")
        rows = [(*heading, "Collector's longest pause, ms", "An open session's longest wait, ms")]
        for work in self._measured(*ROOMS, *FLOODING, *STORMS):
            turn, name = self._most(work, "turn"), work
            if "datagrams" in work and work in ROOMS:
                name += f" ({self._least(work, 'delivered'):.0%} delivered)"
            verdict = met(turn <= LONGEST_TURN)
            rows.append((name, number(turn), verdict, *self._cells(work, "pause", "wait")))
        return table(*rows)

    def floods(self) -> str:
        rows = [("Load", "A bystander's p99, ms", "The flood's echoes a second", "Server's cores")]
        for work in self._measured(*FLOODING):
            rows.append((work, *self._cells(work, "p99", "echoes", "serverCores")))
        return table(*rows)

    def storms(self) -> str:
        heading = ("Load", "In at the first try", "Within 10 s", "Slowest, ms", "Load's CPU, ms")
        rows = [(*heading, "Target: all in", f"Target: a wait under {LONGEST_WAIT} ms")]
        for work in self._measured(*STORMS):
            clients, admitted = self._most(work, "clients"), self._least(work, "admitted")
            rows.append(
                (
                    work,
                    f"{admitted:,} of {clients:,}",
                    f"{self._least(work, 'within10'):,}",
                    *self._cells(work, "slowest", "loadCPU"),
                    met(admitted == clients),
                    met(self._most(work, "wait") < LONGEST_WAIT),
                )
            )
        return table(*rows)

    def collector(self) -> str:
        heading = ("Server", "Longest pause in churn, ms", "Full collections in churn")
        rows = [(*heading, "Longest pause while the connections opened, ms")]
        for server in ("ours", "baseline"):
            if (COLLECTOR, server) in self._results:
                figures = ("pause", "fullCollections", "openingPause")
                rows.append((NAMES[server], *self._cells(COLLECTOR, *figures, server=server)))
        return table(*rows)

    def ratios(self) -> str:
        targets = {}
        for kind in FLOODS:
            name = f"A bystander's p99 in a flood of {kind}, HTTP/3 against HTTP/2"
            http3, http2 = ((f"Flood of {kind}, HTTP/{version}", "ours") for version in (3, 2))
            targets[Ratio(name, http3, http2, "p99")] = FLOOD_RATIO
        name = "The collector's longest pause in churn, against the baseline"
        targets[Ratio(name, (COLLECTOR, "ours"), (COLLECTOR, "baseline"), "pause")] = PAUSE_RATIO
        rows = [("Ratio", "Measured", "Target", "Met")]
        for ratio, most in targets.items():
            if values := self._results.ratios(ratio):
                worst = max(values)
                rows.append((ratio.name, f"{worst:.2f}", f"{most} or less", met(worst <= most)))
        return table(*rows)


def figures(results: Results) -> str:
    tables = Tables(results)
    rounds = "One round" if results.rounds == 1 else f"The worst of {results.rounds} rounds"
    parts = [tables.turns(), tables.ratios(), tables.floods(), tables.storms(), tables.collector()]
    return "\n".join(filter(None, [f"{rounds} on {results.machine}.\n", *parts]))
