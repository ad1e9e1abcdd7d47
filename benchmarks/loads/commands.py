"""
The other end of L{benchmarks.processes.Load}, for the loads that run on Twisted.
"""

import json
import os
import sys
import traceback
from collections.abc import Awaitable, Callable
from typing import Any

from twisted.internet.task import react
from twisted.internet.threads import deferToThread

Command = Callable[..., Awaitable[Any]]


def obey(*commands: Command, cleanUp: Command | None = None) -> None:
    named = {each.__name__: each for each in commands}

    async def main(reactor: Any) -> None:
        status = 0
        try:
            while line := await deferToThread(sys.stdin.readline):
                name, arguments = json.loads(line)
                print(json.dumps(await named[name](**arguments)), flush=True)
        except Exception:
            traceback.print_exc()
            status = 1
        if cleanUp:
            await cleanUp()
        # At once: closing 10,000 connections politely would only take time.
        os._exit(status)

    react(main)
