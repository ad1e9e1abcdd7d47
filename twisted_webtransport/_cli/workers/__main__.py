"""
The program that a supervisor runs, as a worker or as a trial of the application.

Its plan (the options, import path, reactor and inherited descriptors) comes as JSON on standard
input, out of sight of C{ps}.
"""

import json
import os
import sys
from importlib import import_module

from .channel import PROTOCOL_VERSION, REPORTS, encode

plan = json.load(sys.stdin)
if plan.get("version") != PROTOCOL_VERSION:
    why = (
        "the supervisor runs another version of twisted-webtransport than is now installed,"
        " so restart the server (SIGHUP is not enough)"
    )
    if "number" in plan:
        # Every version of the supervisor understands this report.
        os.write(REPORTS, encode("failed", why=why))
    sys.exit(why)
os.chdir(plan["folder"])
# Resolved now, so that later imports come from this release even if the worker changes folder.
sys.path[:] = [os.path.abspath(each) for each in plan["path"]]
# Install the supervisor's kind of reactor before any import can install the default one.
import_module(plan["reactor"]).install()

from twisted.internet import reactor  # noqa: E402

from ..applications.idleloop import reportIdleTasks  # noqa: E402
from ..options import Options  # noqa: E402
from ..tap import STARTUP_ERRORS, buildFactory, explain  # noqa: E402
from .worker import Worker  # noqa: E402

reportIdleTasks(reactor)
options = Options()
options.update(plan["options"])
if "number" in plan:
    Worker(reactor, plan, options).run()
else:
    # Supervisor.tryApplication: only check that the application loads. os._exit does not wait for
    # threads that the application may have started.
    try:
        buildFactory(options, reactor, None)
    except STARTUP_ERRORS as error:
        print(explain(error), file=sys.stderr, flush=True)
        os._exit(1)
    os._exit(0)
