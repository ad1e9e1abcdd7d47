"""
Which seeds a run tries.
"""

import os


def seeds(usualCount, share=0, shares=1):
    """@param share: Which of C{shares} equal parts to run, unless every seed was asked for."""
    if "MODEL_SEED" in os.environ:
        return [int(os.environ["MODEL_SEED"])]
    if "MODEL_PROGRAMS" in os.environ:
        return range(int(os.environ["MODEL_PROGRAMS"]))
    if "MODEL_THOROUGH" in os.environ:
        return range(usualCount)
    return range(share % shares, usualCount, shares)
