"""Fleets in virtual time whose logs drift."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cednode.errors import BadInput, Diverged
from cednode.problems.layout import Field
from cednode.problems.linear import exact_optimum
from cednode.problems.model_file import load_model
from cednode.results.summary import Overview
from tests.logs import (
    FEATURES,
    HEADER,
    SITES,
    Gateways,
    after_drift,
    append,
    as_lines,
    following_job,
    predictions,
    readings,
)
from tests.support import cednode, make_job, summary, write_job

SPARE_MODEL = Path(__file__).parents[1] / "fixtures/model-2"


def test_within_a_window_of_a_drift_all_are_as_good_as_a_refit(tmp_path):
    pooled, nodes, alone = after_drift(tmp_path, seed=7, window=400, seconds=3.2)
    assert (nodes > pooled - 0.01).all() and (nodes > alone).all()


AXES = np.eye(FEATURES)
DRIFTS = {
    "all by 100 deviations": lambda features: features + 100,
    "100 times as wide": lambda features: features * (1 + 99 * AXES[0]),
    "no longer constant": lambda features: features + 1e4 * AXES[-1] * features[:, :1] ** 2,
}


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("drifting", [["n0"], ["n0", "n1"]])
def test_the_step_stays_stable_far_from_the_scaling(tmp_path, drift, drifting):
    rng, truth = np.random.default_rng(0), np.linspace(-1, 2, FEATURES)

    def write(node, move):
        features, sites, _ = readings(rng, 200, truth, int(node[1]) / 2)
        features[:, -1] = 0
        lines = as_lines(move(features), sites, features @ truth + rng.normal(size=200))
        append(tmp_path / node / "1.csv", lines, HEADER)

    for node in ("n0", "n1"):
        write(node, np.copy)
    with Gateways(following_job(tmp_path, 2, "line", kind="least-squares", window=200)) as fleet:
        fleet.go_on(0.2)
        for node in drifting:
            write(node, DRIFTS[drift])
        for seconds in (0.01, 2):
            fleet.go_on(seconds)
            assert all(agent.checked_loss() > 0 for agent in fleet.agents.values())
    objectives = [agent.share.present.objective for agent in fleet.agents.values()]
    least = sum(each.loss(exact_optimum(objectives)) for each in objectives)
    for agent in fleet.agents.values():
        assert sum(each.loss(agent.x) for each in objectives) < 1.5 * least


def test_a_step_that_is_too_long_still_shows_as_a_blow_up(tmp_path):
    features, sites, _ = readings(np.random.default_rng(0), 50, np.ones(FEATURES))
    append(tmp_path / "n0/1.csv", as_lines(features, sites, features[:, 0]), HEADER)
    job = following_job(tmp_path, 2, "line", kind="least-squares")
    job = replace(job, method=replace(job.method, given={"lr": 5.0}))
    with Gateways(job) as fleet, pytest.raises(Diverged, match=r"lower method\.lr"):
        fleet.go_on(2)


def test_weighting_by_rows_gives_the_optimum_of_the_pooled_windows(tmp_path):
    rng, truth, parts = np.random.default_rng(0), np.ones(FEATURES), []

    def write(node, rows):
        features, sites, _ = readings(rng, rows, truth, sites=["roof"])
        parts.append(np.c_[features, features @ truth * len(parts)].round(6))
        append(tmp_path / node / "1.csv", as_lines(features, sites, parts[-1][:, -1]), HEADER)

    write("n0", 30)
    problem = {"kind": "least-squares", "weighting": "rows", "standardize": False}
    problem |= {"batch": "full", "regularization": 0.5, "intercept": False, "ignore": "site"}
    with Gateways(following_job(tmp_path, 3, "line", **problem)) as fleet:
        write("n0", 50)
        write("n2", 200)
        fleet.go_on(4)
    a, b = np.hsplit(np.vstack(parts), [FEATURES])
    optimum = np.linalg.solve(a.T @ a / len(a) + 0.5 * np.eye(FEATURES), a.T @ b[:, 0] / len(a))
    for agent in fleet.agents.values():
        np.testing.assert_allclose(agent.x, optimum, atol=1e-8)


def test_the_step_and_the_mean_do_not_freeze(tmp_path):
    lines = as_lines(*readings(np.random.default_rng(0), 20, np.ones(FEATURES)))
    append(tmp_path / "n0/1.csv", lines, HEADER)
    with Gateways(following_job(tmp_path, 2, "line", regularization=0.01)) as fleet:
        for agent in fleet.agents.values():
            agent.learner.steps.counts.steps = 10**9
        fleet.go_on(1)
        assert fleet.agents["n0"].loss() < 0.4
        assert fleet.agents["n0"].share.present.objective.loss(fleet.agents["n1"].x) < 0.4


def test_a_new_category_has_the_same_place_everywhere():
    field = Field("site", ["barn", "roof"], spare=32)
    assert [field.place_of(each) for each in ("roof", "cellar", "")] == [1, 30, None]
    assert Field("site", ["barn"]).place_of("cellar") is None


def test_a_stored_model_with_spare_features_predicts_as_it_did():
    assert load_model(SPARE_MODEL / "model.npz")["format_version"] == 2
    found = cednode("predict", SPARE_MODEL / "model.npz", SPARE_MODEL / "rows.csv")
    assert found.stdout.split() == ["alarm", "ok", "ok"]


@pytest.mark.parametrize("follow", [True, False])
def test_a_new_run_starts_from_what_spare_features_have_learned(tmp_path, follow):
    lines = as_lines(*readings(np.random.default_rng(0), 200, np.ones(FEATURES), 3, tuple(SITES)))
    append(log := tmp_path / "n0/1.csv", lines, HEADER)
    (tmp_path / "n1").mkdir()
    start = {"start": str(SPARE_MODEL / "model.npz"), "classes": ["ok", "alarm"], "follow": follow}
    model = Overview(following_job(tmp_path, 2, "line", **start)).agents[0].export()
    saved = load_model(SPARE_MODEL / "model.npz")
    new, old = (dict(zip(m["features"], m["coef"], strict=True)) for m in (model, saved))
    assert new["site=cellar"] == pytest.approx(min(old[f"site#{slot}"] for slot in range(32)))
    assert (predictions(model, log) == predictions(saved, log)).all()


@pytest.mark.parametrize(("follow", "version"), [(True, 2), (False, 1)])
def test_check_and_simulate_take_the_logs_as_they_are(tmp_path, caplog, follow, version):
    features, sites, _ = readings(np.random.default_rng(0), 50, np.ones(FEATURES))
    for node in ("n0", "n2"):
        labels = np.array(["ok"] * 49 + ["fire"])
        append(tmp_path / node / "1.csv", as_lines(features, sites, labels), HEADER)
    (tmp_path / "n1").mkdir()
    problem = {"kind": "logistic", "data": "{node}/*.csv", "classes": ["ok", "alarm"]}
    job = write_job(tmp_path, problem=problem | {"follow": follow}, pace="own", compression=None)
    checked = cednode("check", job)
    assert "on 98 rows" in checked.stdout and "classes 'alarm', 'ok'" in checked.stdout
    assert "node n1 has no rows" in caplog.text and "'fire'" in caplog.text
    cednode("simulate", job, "--out", tmp_path / "out")
    assert summary(tmp_path / "out")["loss"] < 0.2
    assert load_model(tmp_path / "out/n1/model.npz")["format_version"] == version


@pytest.mark.parametrize(
    ("problem", "pace", "message"),
    [
        ({"follow": True}, "rounds", "`follow` needs `pace: own`"),
        ({"window": 50}, "own", "this needs `follow: true`"),
        ({"follow": True, "window": 0}, "own", "or a span such as 7d"),
        ({"follow": True, "window": "5 weeks"}, "own", "expected a duration"),
        ({"follow": True, "split": "sorted"}, "own", "each follows its own"),
        ({"classes": ["ok", "OK"]}, "own", "different labels"),
        ({"classes": [1, 2, 3]}, "own", "softmax takes more"),
        ({"classes": [1, 2], "kind": "least-squares"}, "own", "has no classes"),
    ],
)
def test_keys_that_do_not_fit_are_refused(problem, pace, message):
    with pytest.raises(BadInput, match=message):
        make_job(problem={"kind": "logistic", "data": "log.csv"} | problem, pace=pace)
