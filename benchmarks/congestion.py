"""
The congestion controllers on a simulated bottleneck: python -m benchmarks.congestion

The clock is simulated and chance is seeded, so every machine prints the same tables.
"""

import random
from math import inf
from statistics import mean

from tests.support.bottleneck import Bottleneck

CONTROLLERS = ("reno", "cubic", "bbr")
SEEDS = range(3)
SECONDS = 20
# Flows that compete are given this long to settle, and are then measured for longer.
SETTLING_SECONDS, SHARING_SECONDS = 10, 30
PATHS = {
    "10 Mbit/s, 50 ms, shallow queue": {"megabits": 10, "queue": 0.25},
    "10 Mbit/s, 50 ms, deep queue": {"megabits": 10, "queue": 4},
    "20 Mbit/s, 200 ms, shallow queue": {"megabits": 20, "rtt": 0.2, "queue": 0.25},
    "20 Mbit/s, 50 ms, 0.1% loss": {"megabits": 20, "loss": 0.001},
    "20 Mbit/s, 50 ms, 1% loss": {"megabits": 20, "loss": 0.01},
}
QUEUES = {"Shallow": 0.25, "Medium": 1, "Deep": 4}


def start(names: list[str], seed: int, **path: float) -> Bottleneck:
    random.seed(seed)
    link = Bottleneck(seed=seed, **path)
    for name in names:
        link.add(name)
    return link


def alone(name: str, path: dict[str, float]) -> str:
    """How much of the link one flow uses, and how long its packets wait in the queue."""
    used, waits = [], []
    for seed in SEEDS:
        link = start([name], seed, **path)
        used += link.run(SECONDS)
        waits += link.waits
    return summary(used, waits)


def afterPause(name: str) -> str:
    """The same, for the first half second after a busy flow has paused for three seconds."""
    used, waits = [], []
    for seed in SEEDS:
        link = start([name], seed, megabits=20)
        link.run(3)
        link.flows[0].offer(0)
        link.run(3)
        link.flows[0].offer(inf)
        used += link.run(0.5)
        waits += link.waits
    return summary(used, waits)


def summary(used: list[float], waits: list[float]) -> str:
    return f"{mean(used):.0%}, {mean(waits) * 1000:.0f} ms"


def besideReno(name: str, queue: float) -> str:
    """A flow's share of what it and a Reno flow deliver together."""
    shares = []
    for seed in SEEDS:
        link = start([name, "reno"], seed, megabits=10, queue=queue)
        link.run(SETTLING_SECONDS)
        ours, reno = link.run(SHARING_SECONDS)
        shares.append(ours / (ours + reno))
    return f"{mean(shares):.0%} ({min(shares):.0%} to {max(shares):.0%})"


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    row("Path", "Reno", "CUBIC", "BBR")
    row(*["---"] * 4)
    for title, path in PATHS.items():
        row(title, *(alone(name, path) for name in CONTROLLERS))
    row("20 Mbit/s, 50 ms, after a pause", *map(afterPause, CONTROLLERS))
    print()
    row("Queue", "CUBIC's share", "BBR's share")
    row(*["---"] * 3)
    for title, queue in QUEUES.items():
        row(title, *(besideReno(name, queue) for name in ("cubic", "bbr")))


if __name__ == "__main__":
    main()
