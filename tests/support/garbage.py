"""
Finding the reference cycles that a test leaves behind.
"""

import gc
from collections import defaultdict

import twisted

_PACKAGES = ("twisted_webtransport", "tests", "aioquic", "h2", "hpack", "h11", "wsproto")
# Twisted has two cycles of its own. Its TCP connector keeps what is left of a client's dial, and
# its TLS keeps the OpenSSL connection of a peer that vanishes before it has a session.
_KEPT_BY_TWISTED = (
    *("_Dial", "Target", "TrustPeriod", "_Deadline", "_Timer", "_RunningClock", "ConnectFailed"),
    *("AcceptedConnection", "ChoosingConnection"),
)
if (twisted.version.major, twisted.version.minor) < (26, 10):
    # Before this release, each of Twisted's TLS transports stayed in a cycle with its write buffer.
    _KEPT_BY_TWISTED += ("_DirectTLS",)


def _matters(thing):
    kind = type(thing)
    package = str(kind.__module__).partition(".")[0]
    return package in _PACKAGES and kind.__name__ not in _KEPT_BY_TWISTED


def _holding(held, garbage):
    """The objects among C{garbage} that lead to any of those C{held}."""
    referrers = defaultdict(list)
    for each in garbage:
        for referent in gc.get_referents(each):
            referrers[id(referent)].append(each)
    found, seen = list(held), set(map(id, held))
    for each in found:
        for referrer in referrers[id(each)]:
            if id(referrer) not in seen:
                seen.add(id(referrer))
                found.append(referrer)
    return found


def _name(thing):
    if hasattr(thing, "f_code"):
        return f"frame of {thing.f_code.co_name}"
    if callable(thing) and hasattr(thing, "__qualname__"):
        return thing.__qualname__
    return type(thing).__name__


def _shortestCycle(start, garbage):
    """The objects on the way from C{start} back to itself, or None."""
    paths, seen = [[start]], set()
    for path in paths:
        for each in gc.get_referents(path[-1]):
            if each is start:
                return path
            if id(each) in garbage and id(each) not in seen:
                seen.add(id(each))
                paths.append([*path, each])
    return None


def describeCycles(objects):
    """A line for each cycle, which names the objects on it."""
    garbage, described, lines = {id(each) for each in objects}, set(), set()
    for each in objects:
        if id(each) not in described and (cycle := _shortestCycle(each, garbage)):
            described.update(map(id, cycle))
            lines.add(" > ".join(map(_name, cycle)))
    return sorted(lines, key=len)


class Garbage:
    """Mixed with a test case."""

    def watchGarbage(self):
        """Turn the collector off, and leave all that exists now out of the count."""
        gc.disable()
        gc.freeze()
        self.addCleanup(gc.enable)
        self.addCleanup(gc.unfreeze)

    def assertNoGarbage(self):
        gc.set_debug(gc.DEBUG_SAVEALL)
        try:
            gc.collect()
            found = gc.garbage[:]
        finally:
            gc.set_debug(0)
            gc.garbage.clear()
        if ours := [each for each in found if _matters(each)]:
            cycles = describeCycles(_holding(ours, found))
            kinds = sorted({_name(each) for each in ours})
            self.fail("\n".join([f"cycles hold {kinds}:", *cycles[:8]]))
