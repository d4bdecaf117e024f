"""Every way in which a run can stop, as docs/failures.md lists them. None costs finished work."""

import math
import re
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from tests import troubled
from tests.cluster import Cluster
from tests.support import assert_as_simulated, models, summary
from tests.troubled import BAD_ROUND, SIZE, STEP_SECONDS, STEPS

NODES, CHECKPOINT_EVERY = 3, 0.1
LOOP = {"nodes": NODES, "problem": None, "rounds": None, "compression": {"keep": "50%"}}
OPTIMUM = np.linspace(1, 2, SIZE)


@dataclass
class Case:
    troubles: list[str]  # a run for each
    says: str
    job: dict = field(default_factory=dict)
    corrected_job: dict | None = None
    last_round: int = BAD_ROUND


OBJECTIVE = {"problem": {"kind": "troubled:Objective"}, "rounds": STEPS}
CASES = {
    "Ctrl-C or SIGTERM": Case(["interrupt"], "interrupted"),
    "a node is killed or loses power, past its restarts": Case(["kill"], "n1 was killed"),
    "a script raises, past its restarts": Case(["raise"], "n1 exited with status 1"),
    "an objective raises": Case(["raise"], "LookupError: no such row", OBJECTIVE),
    "a step gets no learning rate": Case(["no rate"], "no learning rate"),
    "a neighbor is unreachable for `peer_timeout`": Case(
        ["vanish"], "has been unreachable", {"peer_timeout": "4s"}, {}
    ),
    "one gradient is not finite": Case(["nan"], "n1 diverged in round 20: its gradient is not"),
    "the run blows up": Case(["blow-up"], "lower method.alpha"),
    "the nodes use different learning rates": Case(["wrong rates"], "rates in round 20"),
    "a resumed node repeats a round with another learning rate": Case(
        ["kill", "another rate"], "different learning rates"
    ),
    "one node's loop ends before the others'": Case(["short loop"], "n1 finished after 20"),
    "a loop steps past `rounds`": Case([""], "the run is over", {"rounds": BAD_ROUND}, {}),
    "a loop steps past its `tolerance`": Case(["endless"], "", {"tolerance": 1e-4}),
    "a checkpoint does not fit on the disk": Case(["full disk"], "File too large"),
    "the model cannot be written": Case([""], "n1/model.npz", last_round=STEPS),
}


def documented():
    page = (Path(__file__).parents[2] / "docs/failures.md").read_text()
    rows = re.findall(r"^\| (.+) \| (\d+) \| .+ \| (.+) \|$", page, re.MULTILINE)
    return {what: (int(status), goes_on_from) for what, status, goes_on_from in rows}


def launch(cluster, trouble, **job):
    cluster.job(**LOOP | job)
    script = shutil.copy(troubled.__file__, cluster.folder)
    (cluster.folder / "trouble").write_text(trouble)
    command = [] if job.get("problem") else ["--", sys.executable, script]
    return cluster.launch("--restarts", 0, *command)


def first_rounds(cluster):
    """Of each node's last process."""
    logs = [path.read_text() for path in sorted(cluster.out.glob("*/node.log"))]
    return [int(re.findall(r"(?:from|resuming at) round (\d+)", log)[-1]) for log in logs]


def as_bytes(found):
    return {node: x.tobytes() for node, x in found.items()}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("undisturbed"))
    launch(cluster, "").ends_with(0)
    return as_bytes(models(cluster.out))


def test_the_docs_list_these_very_ways():
    assert list(documented()) == list(CASES)


@pytest.mark.parametrize("what", CASES)
def test_a_run_goes_on_once_the_cause_is_corrected(cluster, undisturbed, what):
    case, (status, goes_on_from) = CASES[what], documented()[what]
    # What is saved on the way out must not depend on the periodic checkpoints.
    is_saved = goes_on_from == "where it stopped"
    every = {"checkpoint_every": "1h" if is_saved else f"{CHECKPOINT_EVERY}s"}
    if "model.npz" in case.says:
        (cluster.out / "n1/model.npz").mkdir(parents=True)
    for trouble in case.troubles:
        (stopped := launch(cluster, trouble, **case.job | every)).wait()
    assert case.says in stopped.ends_with(status)
    if "tolerance" in case.job or "rounds" in case.says:
        assert len(models(cluster.out)) == NODES
    last_round = summary(cluster.out)["rounds"] if status == 0 else case.last_round

    shutil.rmtree(cluster.out / "n1/model.npz", ignore_errors=True)
    corrected = case.job if case.corrected_job is None else case.corrected_job
    launch(cluster, "", **corrected | every).ends_with(0)
    # When n1 is at a round, its neighbors may still be one behind it.
    allowed = 1 if is_saved else 1 + math.ceil(CHECKPOINT_EVERY / STEP_SECONDS) + 1
    assert min(first_rounds(cluster)) >= last_round - allowed

    if goes_on_from == "the last good model":
        assert len(set(first_rounds(cluster))) == 1
        launch(cluster, "endless", rounds=400).ends_with(2)
        np.testing.assert_allclose(list(models(cluster.out).values()), [OPTIMUM] * NODES, rtol=1e-8)
    elif "tolerance" in case.job:
        np.testing.assert_allclose(list(models(cluster.out).values()), [OPTIMUM] * NODES, rtol=1e-3)
    elif "problem" in case.job:
        assert_as_simulated(cluster.job_file, cluster.out)
    else:
        assert as_bytes(models(cluster.out)) == undisturbed
