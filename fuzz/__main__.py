"""
Coverage-guided fuzzing: scripts/fuzz TARGET [SECONDS]
"""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["twisted_webtransport", "h2", "hyperframe", "wsproto"]):
    from twisted_webtransport._http3 import listener  # noqa: F401

    from .targets import SEEDS

targets = {each.__name__: each for each in SEEDS}
if len(sys.argv) < 2 or sys.argv[1] not in targets:
    raise SystemExit(f"usage: scripts/fuzz {'|'.join(targets)} [SECONDS]")
target, seconds = targets[sys.argv[1]], (*sys.argv[2:], 600)[0]
corpus = Path(__file__).with_name("corpus") / target.__name__
corpus.mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(SEEDS[target]):
    (corpus / f"seed-{number}").write_bytes(seed)
flags = [
    f"-max_total_time={seconds}",
    "-max_len=1024",
    "-timeout=20",
    f"-artifact_prefix={corpus}-",
]
atheris.Setup([sys.argv[0], str(corpus), *flags], target)
atheris.Fuzz()
