"""
What pages in real browsers see: last messages, shutdowns, aborts, and many short streams.

It exits with 1 if any count falls short.
"""

import argparse
import os
from collections import Counter

from twisted.internet.defer import maybeDeferred
from twisted.internet.task import react

from tests.browsers import scenes
from tests.browsers.drivers import Chromium, Firefox
from tests.support.processes import LiveCase

BROWSERS = {"chromium": Chromium, "firefox": Firefox}


class Programs:
    """Starts servers and browsers as a test does, and stops them."""

    spawn = LiveCase.spawn
    twistd = LiveCase.twistd

    def __init__(self):
        self._cleanups = []

    def addCleanup(self, call, *args, **options):
        self._cleanups.append(lambda: call(*args, **options))

    async def stop(self):
        while self._cleanups:
            await maybeDeferred(self._cleanups.pop())


def report(name, what, good, total, detail=""):
    load = f"load {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores"
    print(f"{name:9}{what:15}{good} of {total}  ({load})  {detail}", flush=True)
    return good == total


async def repeat(name, what, times, play, expected):
    outcomes = [await play() for _ in range(times)]
    others = Counter(str(each) for each in outcomes if each != expected)
    return report(name, what, outcomes.count(expected), times, dict(others) or "")


async def measure(name, programs, options):
    browser, server = await BROWSERS[name]().start(programs), await scenes.serve(programs)
    await browser.go(f"{server.url}/no-page")

    async def shutdown():
        return await scenes.shutdown(browser, await scenes.serve(programs))

    rows = [
        (
            "last messages",
            options.messages,
            lambda: scenes.lastMessage(browser, server),
            scenes.GOODBYE,
        ),
        ("shutdowns", options.shutdowns, shutdown, scenes.SHUT_DOWN),
        ("aborts", options.aborts, lambda: scenes.abort(browser, server), scenes.ABORTED),
    ]
    passed = [await repeat(name, *row) for row in rows]
    failed, arrived, seconds = await scenes.streams(browser, server, options.streams, options.rate)
    detail = f"in {seconds:.1f} s; {failed} failed in the page"
    return report(name, "streams", arrived, options.streams, detail) and all(passed)


async def main(reactor):
    parser = argparse.ArgumentParser(prog="scripts/benchmark pages", description=__doc__)
    parser.add_argument("--browser", choices=BROWSERS, help="both unless set")
    counts = {"messages": 100, "shutdowns": 20, "aborts": 20, "streams": 20_000, "rate": 1000}
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options, passed = parser.parse_args(), True
    for name in [options.browser] if options.browser else BROWSERS:
        programs = Programs()
        try:
            passed &= await measure(name, programs, options)
        finally:
            await programs.stop()
    if not passed:
        raise SystemExit(1)


if __name__ == "__main__":
    react(main)
