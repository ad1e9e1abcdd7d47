"""
How many processors this process can keep busy, for C{--workers auto}. Linux only.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def usableProcessors(root: Path = Path("/")) -> int:
    """
    Count the processors that we may run on, or fewer if a cgroup's quota would not fill them.

    A quota is rounded up, so that all of it can be used.
    """
    quotas = [math.ceil(each) for each in _quotas(root)]
    return min([len(os.sched_getaffinity(0)), *quotas])


def _quotas(root: Path) -> Iterator[float]:
    """Give the quota, in processors, of our cgroup and of each one above it that has a quota."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if not controllers:
            # Version 2 of cgroups has one tree for all controllers.
            tree, files = root / "sys/fs/cgroup", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            tree, files = root / "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        group = Path(name.lstrip("/"))
        # A container may have its own cgroup mounted as the top, with the folders between missing.
        for folder in (group, *group.parents):
            # No quota is written as "max" in version 2, and as -1 in version 1.
            with suppress(OSError, ValueError):
                text = " ".join((tree / folder / each).read_text() for each in files)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    yield quota / period
