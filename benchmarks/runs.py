"""Runs cednode's commands for a benchmark."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

CEDNODE = [sys.executable, "-m", "cednode"]
SMALL = "problem: {kind: least-squares, synthetic: {}, batch: full}\ncompression: {keep: 2}\n"


def summary(command, job):
    """Of `launch` or `simulate` on a job's text."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "job.yaml")).write_text(job)
        subprocess.run([*CEDNODE, command, path, "--out", folder], check=True, capture_output=True)
        return json.loads(Path(folder, "summary.json").read_text())
