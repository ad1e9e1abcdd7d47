"""
The figures of one timed stretch of work.
"""

import time

from .processes import cpuSeconds

Figures = dict[str, float]


class Meter:
    """@ivar latencies: In seconds, added by whoever does the work."""

    def __init__(self, pids: list[int]) -> None:
        self._pids, self._cpu, self.began = pids, cpuSeconds(*pids), time.perf_counter()
        self.latencies: list[float] = []

    def report(self, units: float) -> Figures:
        wall, cpu = time.perf_counter() - self.began, cpuSeconds(*self._pids) - self._cpu
        ordered = sorted(self.latencies)
        return {
            "perCPU": units / cpu,
            "perWall": units / wall,
            "p50": 1000 * ordered[len(ordered) // 2],
            "p99": 1000 * ordered[len(ordered) * 99 // 100],
            "serverCores": cpu / wall,
        }
