"""
Which seeds a run tries.
"""

import os


def seeds(usualCount):
    if "MODEL_SEED" in os.environ:
        return [int(os.environ["MODEL_SEED"])]
    return range(int(os.environ.get("MODEL_PROGRAMS", usualCount)))
