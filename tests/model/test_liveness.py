"""
The same random lives of a session on every carrier.

MODEL_PROGRAMS=1000 makes a long run, and MODEL_SEED=17 runs that life alone.
"""

import traceback

from ..support.case import Case
from . import liveness
from .carriers import CARRIERS
from .seeds import seeds

# Every pairing of an ending with a rate.
LIVES = len(liveness.ENDINGS) * len(liveness.RATES)


class RandomLives(Case):
    def check(self, name):
        for seed in seeds(LIVES):
            life = liveness.draw(seed, CARRIERS[name])
            try:
                liveness.Run(life, CARRIERS[name]).run()
                for failure in self.flushLoggedErrors():
                    failure.raiseException()
            except Exception:
                self.fail(
                    f"seed {seed}, carrier {name}\n{life}\n{traceback.format_exc()}"
                    f"To repeat it: MODEL_SEED={seed} python -m twisted.trial {self.id()}"
                )


def _test(carrier):
    def test(self):
        """No live peer is ended, and every dead one is ended in time."""
        self.check(carrier)

    return test


for _carrier in CARRIERS:
    setattr(RandomLives, f"test_{_carrier.replace('-', '')}", _test(_carrier))
