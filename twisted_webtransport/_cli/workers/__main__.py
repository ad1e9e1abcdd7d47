"""
How a supervisor runs a worker. Its plan comes on standard input, out of sight of C{ps}.
"""

import json
import os
import sys
from importlib import import_module

plan = json.load(sys.stdin)
os.chdir(plan["folder"])
sys.path[:] = plan["path"]
# Before anything can install the default.
import_module(plan["reactor"]).install()

from twisted.internet import reactor  # noqa: E402

from ..options import Options  # noqa: E402
from ..tap import STARTUP_ERRORS, buildFactory, explain  # noqa: E402
from .worker import Worker  # noqa: E402

options = Options()
options.update(plan["options"])
if "number" in plan:
    Worker(reactor, plan, options).run()
else:
    # A trial, while there is still a terminal to complain to.
    try:
        buildFactory(options, reactor, None)
    except STARTUP_ERRORS as error:
        print(explain(error), file=sys.stderr, flush=True)
        os._exit(1)
    os._exit(0)
