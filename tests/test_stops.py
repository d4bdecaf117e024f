"""Every way in which a run can stop, as docs/failures.md lists them. None costs finished work."""

import asyncio
import math
import re
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

import cednode
from cednode.daemon.checkpoint import read_checkpoint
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
    page = (Path(__file__).parents[1] / "docs/failures.md").read_text()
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


def run_loops(cluster, steps, rate, gradient=troubled.gradient, lr=None, nodes=4, **job):
    """In this process, with a checkpoint after nearly every round.

    Returns for each node its first round and its first and last model, or what it raised.
    """
    job = cluster.job(**LOOP | {"nodes": nodes, "checkpoint_every": 0} | job)

    async def train(node):
        joining = cednode.join_async(np.zeros(SIZE), job=job, node=node, out=cluster.out, lr=lr)
        async with joining as member:
            first = member.round, member.x
            while member.round < steps:
                await asyncio.sleep(0.02)
                g = gradient(member.x, member.rank)
                await member.step(g, lr=rate(member.rank, member.round))
            return *first, member.x

    async def main():
        running = (train(f"n{rank}") for rank in range(nodes))
        return await asyncio.gather(*running, return_exceptions=True)

    return asyncio.run(main())


def steady(rank, round):
    return 0.1


def kinds(results):
    return {type(result) for result in results}


@pytest.mark.parametrize("corrected_rate", [0.1, 0.05, 0.02])
def test_wrong_rates_are_undone_even_where_nodes_have_saved_them(cluster, corrected_rate):
    """Each half of the line agrees within itself, so its far end runs on for two rounds."""

    def corrected(rank, round):
        return corrected_rate if round >= 8 else 0.1

    stopped = run_loops(cluster, 16, lambda rank, k: 0.05 if rank < 3 and k >= 8 else 0.1, nodes=6)
    assert all("different learning rates in round 8" in str(error) for error in stopped)
    resumed = run_loops(cluster, 16, corrected, nodes=6)
    cluster.out = cluster.folder / "undisturbed"
    expected = run_loops(cluster, 16, corrected, nodes=6)
    assert max(first for first, _, _ in resumed) > 0
    assert [x.tobytes() for *_, x in resumed] == [x.tobytes() for *_, x in expected]


def test_wrong_rates_that_cannot_be_undone_leave_a_good_model(cluster):
    """n0 finishes with the wrong rate, and tells n1 that it needs nothing more."""
    run_loops(cluster, 10, lambda rank, round: 0.05 if rank < 2 and round == 9 else 0.1)
    for _ in range(3):
        if kinds(results := run_loops(cluster, 12, steady, peer_timeout="3s")) == {tuple}:
            break
    assert min(first for first, _, _ in results) >= 9


def nan_at_its_model(x, rank):
    return troubled.gradient(x, rank) * (np.nan if rank == 1 and x.mean() > 1 else 1)


def test_after_a_nan_a_lower_rate_goes_on_from_the_last_good_model(cluster):
    stopped = run_loops(cluster, 60, lambda *_: None, nan_at_its_model, lr=0.1)
    assert kinds(stopped) == {cednode.Diverged}
    reached = read_checkpoint(cluster.out / "n1/checkpoint").header.ledger.round
    firsts, starts, _ = zip(*run_loops(cluster, 60, lambda *_: None, lr=0.01), strict=True)
    assert len(set(firsts)) == len({x.tobytes() for x in starts}) == 1
    assert firsts[0] >= reached - 1 > 0
    assert not list(cluster.out.glob("*/diverged.json"))


def test_the_same_nan_twice_is_not_tried_a_third_time(cluster):
    first, second = (str(run_loops(cluster, 60, steady, nan_at_its_model)[1]) for _ in range(2))
    assert "look for a bad batch" in first
    assert "the last good model" in second


def blow_up(cluster, **job):
    stopped = run_loops(cluster, 200, lambda rank, round: 0.1 if round < 20 else 50, **job)
    assert kinds(stopped) == {cednode.Diverged}


@pytest.mark.parametrize("policy", ["stop", "evict"])
def test_the_good_model_may_come_from_any_node_and_the_method_may_change(cluster, policy):
    blow_up(cluster, on_peer_loss=policy)
    for node in ("n0", "n1", "n3"):
        shutil.rmtree(cluster.out / node)
    good = read_checkpoint(cluster.out / "n2/checkpoint.good")
    changed = {"method": {"eta": 0.5}, "compression": {"keep": "25%"}, "on_peer_loss": policy}
    for first, start, _ in run_loops(cluster, 25, steady, **changed):
        assert 0 < first == good.header.ledger.round <= 20
        assert start.tobytes() == good.arrays["x"].tobytes()
    assert {first for first, _, _ in run_loops(cluster, 26, steady, **changed)} == {25}


def test_a_node_that_missed_the_divergence_learns_of_it(cluster):
    run_loops(cluster, 10, steady, nodes=2)
    shutil.copytree(cluster.out / "n1", cluster.folder / "before")
    blow_up(cluster, nodes=2)
    shutil.rmtree(cluster.out / "n1")
    shutil.copytree(cluster.folder / "before", cluster.out / "n1")
    _, stale = run_loops(cluster, 25, steady, nodes=2, peer_timeout="2s")
    assert "n0 has gone back to the last good model" in str(stale)
    assert min(first for first, _, _ in run_loops(cluster, 25, steady, nodes=2)) > 10


def test_a_daemon_that_blows_up_late_goes_on_with_a_lower_step(cluster):
    """The warm-up takes the step past what is stable."""
    problem = {"kind": "least-squares", "synthetic": {"rows": 30, "features": 6}, "batch": "full"}
    method = {"alpha": 12, "schedule": {"kind": "constant", "warmup": 1000}}
    cluster.job(problem=problem, method=method, rounds=2000, checkpoint_every="10ms")
    assert "the last good model" in cluster.launch().ends_with(3)
    cluster.job(problem=problem, rounds=800)
    assert "resuming" in cluster.launch().ends_with(0)
    log = (cluster.out / "n2/node.log").read_text()
    assert int(log.split("the last good model, of round ")[1].split()[0]) > 10
    assert summary(cluster.out)["optimum_distance"] < 1e-8
