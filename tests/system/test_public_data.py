"""Real files, as they are, with no method parameter given."""

import csv

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import OneHotEncoder, scale

from cednode.lab.bench import Bench, Setting
from cednode.lab.trial import Goal, try_setting
from tests.support import cednode, make_job, summary, write_job


def train(tmp_path, path, kind, nodes=4, **settings):
    problem = {"kind": kind, "data": str(path), "test": str(path), "split": "sorted"}
    topology = {"graph": "ring", "nodes": nodes}
    job = write_job(tmp_path, problem=problem, topology=topology, compression={}, **settings)
    cednode("simulate", job, "--out", tmp_path / "out")
    return summary(tmp_path / "out")


def pooled(path):
    if path.suffix != ".csv":
        features, labels = load_svmlight_file(path)
        return features.toarray(), labels
    if path.name.startswith("wine"):
        table = np.loadtxt(path, delimiter=";", skiprows=1)
        return table[:, :-1], table[:, -1]
    table = np.array([row for row in csv.reader(path.read_text().splitlines()) if row])
    numbers = [0, 2, 4, 10, 11, 12]
    text = OneHotEncoder(sparse_output=False).fit_transform(np.delete(table[:, :-1], numbers, 1))
    return np.c_[table[:, numbers].astype(float), text], table[:, -1]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("adult.csv", "logistic"),
        ("heart_scale", "logistic"),
        ("winequality-red.csv", "least-squares"),
        ("winequality-red.csv", "softmax"),
        ("housing_scale", "least-squares"),
        ("iris_multiclass.txt", "softmax"),
    ],
)
def test_split_by_label_it_matches_scikit_learn_on_the_pooled_rows(tmp_path, public, name, kind):
    features, labels = pooled(path := public / "data" / name)
    features = scale(features)
    nodes = train(tmp_path, path, kind, rounds=2000)["nodes"].values()
    if kind == "least-squares":
        errors = LinearRegression().fit(features, labels).predict(features) - labels
        found, expected = max(node["test_mse"] for node in nodes), np.mean(errors**2)
        assert found <= 1.02 * expected
    else:
        expected = LogisticRegression(max_iter=1000).fit(features, labels).score(features, labels)
        found = min(node["test_accuracy"] for node in nodes)
        assert found >= expected - 0.01
    print(f"{name}, {kind}: worst node {found:.4f}, scikit-learn {expected:.4f}")


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a9a", "logistic"), ("a9a.t", "mlp"), ("svmlight_comments.txt", "softmax")],
)
def test_the_other_files_train(tmp_path, public, name, kind):
    assert (
        train(tmp_path, public / "data" / name, kind, nodes=3, rounds=300)["test_accuracy"] > 0.82
    )


def test_a9a_comes_within_a_thousandth_in_under_400_rounds(public):
    problem = {"kind": "logistic", "data": str(public / "data/a9a"), "samples": 20_000}
    topology = {"graph": "exponential", "nodes": 20}
    job = make_job(topology=topology, problem=problem, compression={"keep": 5}, rounds=600)
    goal = Goal.on_loss(bench := Bench(job), "rounds", None, 1e-3)
    assert try_setting(bench, (Setting.of(job), goal, 400)).cost < 400
