"""Rival methods, tuning, comparisons and theory."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from cednode.compress import COMPRESSORS, Compression
from cednode.job import Job, load_job
from cednode.job.method import MethodSpec
from cednode.lab import theory
from cednode.lab.bench import Bench, Setting
from cednode.lab.crew import alone
from cednode.lab.trial import Goal, Outcome, holds, reaching_round
from cednode.lab.tune import tune
from cednode.methods import METHODS, Schedule
from tests.support import (
    cednode,
    make_job,
    refusal,
    run_in_memory,
    summary,
    write_job,
    write_libsvm,
)

FULL = {"kind": "least-squares", "synthetic": {"rows": 40, "features": 6}, "batch": "full"}


def setting(name, kind="topk", keep=2, **given):
    compression = Compression(kind if METHODS[name].compresses else "none", keep, levels=1)
    return Setting(MethodSpec(name, given, Schedule()), compression)


def final(bench, setting, rounds, measure="error"):
    *_, (_, x) = bench.run(setting, [0], rounds)
    return bench.measure(measure, x)[0]


@pytest.mark.parametrize(
    ("name", "kind", "problem"),
    [
        *((name, "topk", "least-squares") for name in METHODS),
        *(("ced-ef", "sign", problem) for problem in ("logistic", "softmax", "mlp")),
    ],
)
def test_the_stacked_runs_are_the_simulators(tmp_path, name, kind, problem):
    rng = np.random.default_rng(0)
    rows = write_libsvm(tmp_path / "rows", rng.standard_normal((50, 5)), rng.integers(0, 2, 50))
    # Some of the nodes have fewer rows than a batch.
    spec = {
        "kind": problem,
        "data": str(rows),
        "split": "dirichlet:0.5",
        "batch": 13,
        "weighting": "rows",
    }
    chosen = replace(setting(name, kind), method=MethodSpec(name))
    job = chosen.in_job(make_job(problem=spec, rounds=12))
    *_, (_, x) = Bench(job).run(chosen, [7, 0], 12)
    expected = [agent.x for agent in run_in_memory(job).agents]
    np.testing.assert_allclose(x[1], expected, atol=1e-4 if problem == "mlp" else 1e-10)
    assert np.abs(x[0] - x[1]).max() > 1e-6


@pytest.mark.parametrize("name", METHODS)
def test_only_bias_corrected_methods_reach_the_optimum_of_uneven_data(name):
    error = final(Bench(make_job(problem=FULL)), setting(name), 5000)
    assert 1e-7 < error < 0.1 if name in ("choco", "deepsqueeze") else error < 1e-16


@pytest.mark.parametrize("name", METHODS)
def test_defaults_do_not_diverge(name):
    """A small form of benchmarks/sweep.py."""
    for graph, kind in product(["star", "complete"], COMPRESSORS):
        bench = Bench(make_job(topology={"graph": graph, "nodes": 5}, problem=FULL))
        chosen = setting(name, kind)
        rounds = int(200 / bench.compressor(chosen).delta)
        assert final(bench, chosen, rounds) < 0.5, (graph, kind)


def test_a_job_for_another_method_names_what_does_not_fit(tmp_path):
    assert "ed does not compress" in refusal("check", write_job(tmp_path, method="ed"))
    method = {"name": "beer", "eta": 1}
    assert "beer has no such parameter" in refusal("check", write_job(tmp_path, method=method))
    method = {"name": "beer", "rule": "brisk"}
    assert "only ced-ef has a choice" in refusal("check", write_job(tmp_path, method=method))


def test_a_lucky_dip_does_not_reach_a_target():
    rounds = [10, 20, 25, 40, 50, 60, 70]
    assert reaching_round(rounds, np.array([9, 1, 9, 1, 1, 1, 9]), target=2) == 40
    assert reaching_round(rounds, np.array([9, 1, 9, 9, 9, 9, 9]), target=2) is None


def test_tuning_the_papers_least_squares_takes_a_third_of_the_safe_rounds_and_holds():
    topology = {"graph": "exponential", "nodes": 20}
    problem = FULL | {"synthetic": {}}
    bench = Bench(
        make_job(topology=topology, problem=problem, method={"rule": "safe"}, rounds=2000)
    )
    goal = Goal.on_loss(bench, "rounds", None, within=1e-12)
    tuned = tune(bench, alone(bench), Setting.of(bench.job), goal)
    assert 3 * tuned.outcome.rounds <= tuned.before.rounds
    assert final(bench, tuned.setting, 20 * tuned.outcome.rounds) < 1e-20


def test_a_setting_that_blows_up_late_does_not_hold():
    problem = FULL | {"synthetic": {"rows": 60, "features": 40}}
    bench = Bench(make_job(topology={"graph": "ring", "nodes": 4}, problem=problem))
    late, safe = (
        setting("ced-ef", "randk", 4, alpha=0.2, beta=0.05, gamma=g) for g in (0.118, 0.08)
    )
    assert final(bench, late, 200, "loss") < 0.3 * bench.overview.loss(bench.start)
    goal = Goal("rounds", 0.3 * bench.overview.loss(bench.start), floor=bench.best_loss)
    outcome = Outcome(200, goal.target, 200, goal.target)
    assert [holds(bench, (each, goal, outcome, 20)) for each in (late, safe)] == [False, True]


def test_tune_writes_a_job_that_runs_from_another_folder(tmp_path):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((90, 8))
    write_libsvm(tmp_path / "my rows", a, a @ np.arange(8.0) + rng.standard_normal(90))
    job = write_job(
        tmp_path, problem={"kind": "least-squares", "data": "my rows", "batch": 8}, rounds=400
    )
    tuned = tmp_path / "deep/er/tuned.yaml"
    options = [
        "--out",
        tuned,
        "--trials",
        16,
        "--minimize",
        "bits",
        "--within",
        0.05,
        "--keep",
        "--fix",
        "theta",
    ]
    cednode("tune", job, *options)
    assert load_job(tuned).method.given["theta"] == 1
    cednode("simulate", tuned, "--out", tmp_path / "out")
    assert summary(tmp_path / "out")["loss"] < Bench(load_job(job)).best_loss + 0.05
    assert "exists already" in refusal("tune", job, *options)

    bench = Bench(load_job(job))
    goal = Goal.on_loss(bench, "bits", None, 0.05)
    on_one_core = tune(bench, alone(bench), Setting.of(bench.job), goal, 16, True, ["theta"])
    assert on_one_core.setting == Setting.of(load_job(tuned))


def test_compare_gives_each_setting_the_same_seeds_and_a_report(tmp_path):
    job = write_job(tmp_path, rounds=300)
    options = ["--methods", "ced-ef,ed,motef", "--keep", "2,none", "--trials", 8, "--seeds", 2]
    table = cednode("compare", job, "--out", tmp_path / "out", *options, "--within", 0.01).stdout
    comparison = json.loads((tmp_path / "out/comparison.json").read_text())
    entries = {entry["label"]: entry for entry in comparison["entries"]}
    assert len(entries) == 5
    assert all(label in table for label in entries)
    assert entries["motef, topk 2"]["paper_bits"] == 2 * entries["ced-ef, topk 2"]["paper_bits"]
    assert all(entries["ed, uncompressed"]["reached"])
    cednode("report", tmp_path / "out")
    assert (tmp_path / "out/report.html").read_text().count("<svg") == 3


@pytest.mark.parametrize(
    ("method", "unstable"),
    [
        ({"eta": 0.8}, False),
        ({"beta": 0.2}, True),
        ({"gamma": 1}, False),
        ({"gamma": 1, "rule": "safe"}, True),
        ({"lr": 5}, True),
    ],
)
def test_check_warns_of_parameters_that_look_unstable(tmp_path, caplog, method, unstable):
    problem = FULL | {"synthetic": {"rows": 200, "features": 100}}
    job = write_job(
        tmp_path,
        topology={"graph": "ring", "nodes": 6},
        problem=problem,
        method=method,
        compression={"keep": 5},
    )
    cednode("check", job)
    assert ("blow up on a test problem" in caplog.text) == unstable
    bench = Bench(load_job(job))
    assert (final(bench, Setting.of(bench.job), 5000) > 1) == unstable


@pytest.mark.parametrize("delta", [0.01, 0.2, 1.0])
@pytest.mark.parametrize("judge", [theory.nonconvex, theory.polyak_lojasiewicz])
def test_the_largest_admissible_parameters_are_just_admissible(judge, delta):
    constants = theory.Constants(20, delta, gap=0.0082, width=1.325, smoothness=3.0, pl=0.2)
    usual = {"alpha": 0.1, "beta": delta / 2, "gamma": 0.2, "theta": 1.0, "eta": 0.8}
    verdict = judge(usual, constants)
    assert not verdict.admissible
    assert judge(verdict.largest, constants).admissible
    bolder = verdict.largest | {"alpha": 1.01 * verdict.largest["alpha"]}
    assert judge(bolder, constants).exceeded == ["alpha"]
    assert (verdict.largest["beta"] < 1e-6) == (delta < 1)


def test_check_gives_the_orders_of_the_papers_table(tmp_path):
    job = write_job(tmp_path, topology={"graph": "complete", "nodes": 4})
    found = json.loads(cednode("check", job, "--json").stdout)["theory"]
    assert found["transient_orders"]["ced-ef"] == pytest.approx(
        {"nonconvex": 4**3 * 3**4, "pl": 4 * 3**2}
    )
    assert found["transient_orders"]["cedas"] == pytest.approx(
        {"nonconvex": 4**3 * 2**6, "pl": 4 * 2**3}
    )
    assert not found["pl"]["admissible"]
    assert "orders only" in cednode("check", job, "--theory").stdout


def test_if_no_leader_holds_the_tuner_returns_what_it_started_from(monkeypatch):
    bench = Bench(make_job(problem=FULL, method={"rule": "safe"}, rounds=600))
    start, goal = Setting.of(bench.job), Goal.on_loss(bench, "rounds", None, within=1e-6)

    def only_the_start_lasts(bench, task):
        setting, _, _, times = task
        return times < 20 or setting.method.given == pytest.approx(
            bench.parameters(start), rel=0.01
        )

    monkeypatch.setattr("cednode.lab.tune.holds", only_the_start_lasts)
    tuned = tune(bench, alone(bench), start, goal, trials=8)
    assert tuned.unstable > 0
    assert tuned.outcome == tuned.before


@pytest.mark.parametrize(("rule", "is_stable"), [("fitted", True), ("safe", False)])
def test_cedas_on_a_star_with_a_small_share(monkeypatch, rule, is_stable):
    monkeypatch.setattr(Job, "rule", lambda *_: rule)
    problem = FULL | {"synthetic": {"rows": 30, "features": 100}}
    bench = Bench(make_job(topology={"graph": "star", "nodes": 8}, problem=problem))
    chosen = Setting(MethodSpec("cedas"), Compression("topk", 10))
    assert (final(bench, chosen, 4000) < 0.5) == is_stable
