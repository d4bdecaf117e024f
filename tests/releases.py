"""The code of earlier releases, from git's history."""

import os
import subprocess
from pathlib import Path

import pytest

FIRST, LAST = "b739e82", "18290f2"


def checked_out(release, folder, parts=("cednode",)):
    """Options for a process that runs the release."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", release, *parts]
    if (archive := subprocess.run(command, capture_output=True)).returncode:
        pytest.skip("needs the repository's history")
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    return {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
