"""python -m fuzz TARGET SECONDS: runs atheris, and leaves any finding in fuzz/findings/."""

import logging
import sys
import tempfile
from pathlib import Path

import atheris

name, seconds = sys.argv[1:]
with atheris.instrument_imports(include=["cednode"]):
    if name == "script":
        from fuzz.scripts import TARGETS, seeds
    else:
        from fuzz.targets import TARGETS, seeds

logging.disable()
(findings := Path(__file__).parent / "findings").mkdir(exist_ok=True)
with tempfile.TemporaryDirectory() as corpus:
    for number, seed in enumerate(seeds(name)):
        Path(corpus, str(number)).write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=20", f"-artifact_prefix={findings}/{name}-"]
    atheris.Setup([sys.argv[0], *options, corpus], TARGETS[name])
    atheris.Fuzz()
