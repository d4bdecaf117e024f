"""The built-in models beyond the paper's two, and what users do with a trained one."""

import numpy as np
import pytest

from cednode.results.summary import Overview
from tests.support import cednode, make_job, models, refusal, run_in_memory, summary, write_job

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(-1, 1, (240, 2))
SIDES = RNG.choice(["left", "right"], 240)
KINDS = [
    {"kind": "least-squares", "label": "size", "ignore": ["band", "sign"]},
    {"kind": "logistic", "label": "sign", "ignore": ["band", "size"]},
    {"kind": "softmax", "label": "band", "ignore": ["sign", "size"]},
    {"kind": "mlp", "label": "band", "ignore": ["sign", "size"], "hidden": [5, 4]},
    {"kind": "mlp", "label": "size", "ignore": ["sign", "band"], "hidden": 5, "loss": "squared"},
]
every_kind = pytest.mark.parametrize("problem", KINDS, ids=lambda p: f"{p['kind']}-{p['label']}")


@pytest.fixture
def rows(tmp_path):
    lines = [
        f"{100 + 50 * a},{b},{side},{['Low', 'Mid', 'Top'][int(1.5 * (a + 1))]},"
        f"{'+1' if a + b > 0 else '-1'},{3 * a + (side == 'left')}"
        for (a, b), side in zip(POINTS, SIDES, strict=True)
    ]
    (tmp_path / "rows.csv").write_text("\n".join(["a,b,side,band,sign,size", *lines]))
    return tmp_path / "rows.csv"


def train(rows, problem, out="out", **settings):
    settings = {"compression": {"keep": "30%"}, "rounds": 300} | settings
    job = write_job(
        rows.parent, problem={"data": rows.name, "test": rows.name, **problem}, **settings
    )
    cednode("simulate", job, "--out", rows.parent / out)
    return rows.parent / out


@every_kind
@pytest.mark.parametrize("intercept", [True, False])
def test_the_gradient_is_that_of_the_loss(rows, problem, intercept):
    problem = problem | {"data": str(rows), "regularization": 0.1, "intercept": intercept}
    objective = Overview(make_job(problem=problem)).agents[0].objective
    x = np.random.default_rng(0).standard_normal(objective.initial().size) / 2
    steps = 1e-6 * np.eye(x.size)
    slopes = [(objective.loss(x + h) - objective.loss(x - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(objective.gradient(x, None), slopes, atol=1e-6)


@every_kind
def test_predict_needs_only_the_model_and_speaks_the_files_labels(rows, problem):
    out = train(rows, problem)
    header, *cells = (line.split(",") for line in rows.read_text().splitlines())
    truth = [row[header.index(problem["label"])] for row in cells]
    predicted = cednode("predict", out / "n1/model.npz", rows).stdout.split()
    scores = summary(out)["nodes"]["n1"]
    if problem["label"] == "size":
        errors = np.array(predicted, float) - np.array(truth, float)
        assert np.mean(errors**2) == pytest.approx(scores["test_mse"], rel=1e-4)
        assert scores["test_mse"] < 0.1
    else:
        assert np.mean(np.array(predicted) == truth) == scores["test_accuracy"] > 0.9

    other = rows.with_name("other.csv")
    for lines in (
        ["SIDE;b;a", *(f"{row[2]};{row[1]};{row[0]}".replace(".", ",") for row in cells)],
        [",".join(row[:3]) for row in cells],
        [",".join(cells[0])],
    ):
        other.write_text("\n".join(lines))
        found = cednode("predict", out / "n1", other).stdout.split()
        assert found == predicted[: len(found)]
        assert len(found) == min(len(lines), 240)


def test_predict_refuses_what_does_not_fit(rows):
    model = train(rows, KINDS[1], rounds=1) / "n0/model.npz"
    assert "not a .npz archive" in refusal("predict", rows, rows)
    assert "--decimal: unknown value" in refusal("predict", model, rows, "--decimal", "x")
    (numbered := rows.with_suffix("")).write_text("1 1:2\n")
    assert "has CSV columns, and this file has not; save its rows as CSV" in refusal(
        "predict", model, numbered
    )
    rows.write_text("p,q,side\n1,2,left\n")
    assert "has no column 'a', 'b'" in refusal("predict", model, rows)


def test_predict_on_libsvm_rows_with_or_without_labels(tmp_path):
    (rows := tmp_path / "rows").write_text("+1 1:2\n-1 2:2\n+1 1:3\n-1 2:1\n")
    model = train(rows, {"kind": "logistic"}) / "n0"
    rows.write_text("2:5\n7 1:4 9:1\n")
    assert cednode("predict", model, rows).stdout == "-1\n+1\n"


@every_kind
def test_a_warm_start_predicts_as_its_model_even_on_other_rows(rows, problem):
    first = train(rows, problem, rounds=40)
    expected = cednode("predict", first / "n0", rows).stdout.split()
    lines = [",".join(line.split(",")[::-1]) for line in rows.read_text().splitlines()[:100]]
    (fewer := rows.with_name("fewer.csv")).write_text("\n".join(lines))
    warm = problem | {"start": "out/{node}/model.npz"}
    second = train(fewer, warm, "second", rounds=1, method={"alpha": 1e-30})
    found = cednode("predict", second / "n2", rows).stdout.split()
    if problem["label"] == "size":
        np.testing.assert_allclose(np.array(found, float), np.array(expected, float), atol=1e-4)
    else:
        assert found == expected


def test_a_warm_start_that_does_not_fit(rows):
    train(rows, KINDS[2], rounds=1)
    for problem, message in [
        (KINDS[1], "its classes are Low, Mid, Top"),
        (KINDS[3], "hidden layers"),
    ]:
        problem = problem | {"data": "rows.csv", "start": "out/n0/model.npz"}
        assert message in refusal("check", write_job(rows.parent, problem=problem))


def test_weighting_by_rows_finds_the_pooled_optimum(rows):
    problem = KINDS[0] | {"split": "dirichlet:0.3", "batch": "full", "regularization": 0.3}
    a = np.c_[POINTS, SIDES == "left", SIDES == "right"]
    a = np.c_[np.ones(240), (a - a.mean(axis=0)) / a.std(axis=0)]
    b = 3 * POINTS[:, 0] + (SIDES == "left")
    pooled = np.linalg.solve(a.T @ a / 240 + np.diag([0, 0.3, 0.3, 0.3, 0.3]), a.T @ b / 240)
    by_rows, by_nodes = (
        models(train(rows, problem | {"weighting": weighting}, rounds=500))["n0"]
        for weighting in ("rows", "nodes")
    )
    assert np.abs(by_rows - pooled).max() < 1e-5 < 1e-2 < np.abs(by_nodes - pooled).max()


FULL = {"kind": "least-squares", "synthetic": {"rows": 30, "features": 4}, "batch": "full"}


def test_a_change_of_step_does_not_throw_a_converged_run_back():
    method = {"schedule": {"kind": "step", "rounds": 700}}
    overview = run_in_memory(make_job(problem=FULL, method=method, rounds=715))
    assert overview.agents[0].learner.method.pace == 0.1
    assert np.abs(overview.agents[0].x - overview.optimum()).max() < 1e-9


@pytest.mark.parametrize(
    ("schedule", "paces"),
    [
        ("constant", [1, 1, 1]),
        ("inverse", [1, 1 / 6, 1 / 11]),
        ({"kind": "sqrt", "rounds": 50}, [1, 2**-0.5, 3**-0.5]),
        ({"kind": "step", "rounds": 40, "factor": 0.5}, [1, 0.5, 0.25]),
        ({"kind": "cosine", "warmup": 9}, [0.1, 0.55, 0.1]),
    ],
)
def test_schedules(schedule, paces):
    found = make_job(method={"schedule": schedule}, rounds=100).method.schedule
    assert [found.pace(round) for round in (0, 50, 100)] == pytest.approx(paces)


def test_only_a_chosen_step_with_batches_decays_by_itself():
    def pace(**changes):
        return run_in_memory(make_job(**changes)).agents[0].learner.method.pace

    assert pace() < 1 == pace(method={"lr": 0.01}) == pace(problem=FULL)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
def test_a_tolerance_bounds_the_gradient_at_the_end(tmp_path, tolerance):
    topology = {"graph": "line", "nodes": 5}
    job = write_job(tmp_path, problem=FULL, topology=topology, tolerance=tolerance, rounds=10**6)
    cednode("simulate", job, "--out", tmp_path / "out")
    assert tolerance / 100 < summary(tmp_path / "out")["grad_norm_sq"] ** 0.5 < tolerance


def test_an_mlp_learns_prices_with_no_parameter_given(tmp_path):
    prices = 200_000 + 50_000 * POINTS[:, 0] ** 2
    np.savetxt(rows := tmp_path / "rows.csv", np.c_[POINTS, prices], delimiter=",")
    out = train(rows, {"kind": "mlp", "loss": "squared"})
    predicted = np.array(cednode("predict", out / "n0", rows).stdout.split(), float)
    assert np.mean((predicted - prices) ** 2) < 0.1 * prices.var()


def test_predict_names_lines_without_a_row_and_its_own_options(rows, caplog):
    model = train(rows, KINDS[1], rounds=1) / "n0"
    rows.write_text("a,b,side\n1,2,left\n\n,,\n3,4,left\n")
    assert len(cednode("predict", model, rows).stdout.split()) == 3
    assert "line 3 starts no row" in caplog.text
    rows.write_text("a;b;side\n1.000;2;left\n")
    assert "set --decimal" in refusal("predict", model, rows)
