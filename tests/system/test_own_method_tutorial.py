"""The tutorial is followed as it is written, and the example beside it holds."""

import os
import re
import subprocess
import sys
from pathlib import Path

from cednode.compress import COMPRESSORS
from cednode.job import load_job
from cednode.methods import METHODS
from cednode.testing import check_compressor, check_method

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/mylab"
PAGE = ROOT / "docs/tutorials/own-method.md"


def words_without_times(output):
    return re.sub(r"(?m)[\d.e-]+ s *$", "", output).split()


def test_the_tutorial_prints_what_it_shows(tmp_path):
    text = PAGE.read_text()
    files = re.findall(r"(?s)this as `([\w.]+)`:\n\n```\w+\n(.*?)```", text)
    sessions = re.findall(r"(?s)```console\n\$ ([^\n]*)\n(.*?)```", text)
    assert (len(files), len(sessions)) == (3, 4)
    for name, content in files:
        (tmp_path / name).write_text(content)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for command, shown in sessions:
        done = subprocess.run(
            command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert words_without_times(done.stdout) == words_without_times(shown)
    assert (tmp_path / "versus.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_is_short_and_passes_the_checks():
    assert sum(path.read_text().count("\n") for path in EXAMPLE.glob("*.*[yl]")) < 80
    job = load_job(EXAMPLE / "job.yaml")
    check_method(METHODS[job.method.name], **job.method.given)
    check_compressor(COMPRESSORS[job.compression.kind], **job.compression.own)
