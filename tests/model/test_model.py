"""
The same random programs on every route and carrier.

MODEL_PROGRAMS=1000 makes a long run, and MODEL_SEED=17 runs that program alone.
"""

import traceback

from ..support.case import Case
from . import programs
from .carriers import CARRIERS
from .network import ROUTES
from .seeds import seeds
from .world import World


class RandomUse(Case):
    def check(self, route, carrier):
        # Between them, a carrier's routes run every theme, and so do a route's carriers.
        share = ROUTES.index(route) + list(CARRIERS).index(carrier)
        for seed in seeds(len(programs.THEMES), share, len(ROUTES)):
            program = programs.write(seed)
            try:
                World(program, route, CARRIERS[carrier]).run()
                for failure in self.flushLoggedErrors():
                    failure.raiseException()
            except Exception:
                self.fail(
                    f"seed {seed}, route {route}, carrier {carrier}\n{program}\n"
                    f"{traceback.format_exc()}"
                    f"To repeat it: MODEL_SEED={seed} python -m twisted.trial {self.id()}"
                )


def _test(route, carrier):
    def test(self):
        """Nothing is lost, hangs, outgrows its bound or ends a bystander."""
        self.check(route, carrier)

    return test


for _route in ROUTES:
    for _carrier in CARRIERS:
        setattr(RandomUse, f"test_{_route}_{_carrier.replace('-', '')}", _test(_route, _carrier))
