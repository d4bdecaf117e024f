"""Gateways as real processes, with logs that grow, rotate and drift."""

import signal

import numpy as np

from cednode.problems.model_file import load_model
from tests.cluster import wait_for
from tests.logs import FEATURES, HEADER, SITES, append, as_lines, predictions, readings, refitted
from tests.support import cednode, summary

WINDOW = 400
OWN = {"pace": "own", "compression": None, "rounds": None}
LOGS = {"kind": "logistic", "data": "logs/{node}/log*", "follow": True, "window": WINDOW}


def test_five_gateways_track_a_drift_through_rotation_and_a_crash(cluster):
    rng, logs = np.random.default_rng(7), [cluster.folder / f"logs/n{n}/log.csv" for n in range(5)]
    centres, (before, after) = rng.normal(size=(5, FEATURES)), rng.normal(size=(2, FEATURES))
    for log, centre in zip(logs, centres, strict=True):
        append(log, as_lines(*readings(rng, WINDOW, before, centre)), HEADER)
    job = cluster.job("ring", 5, **OWN, problem=LOGS, duration="forever", checkpoint_every="1s")
    nodes = cluster.run_all(5)
    wait_for((cluster.out / "n2/checkpoint").exists)

    own = [[readings(rng, WINDOW // 4, after, c, tuple(SITES)) for _ in range(4)] for c in centres]
    for part in range(4):
        if part == 1:
            nodes[2].kill()
            nodes[2].wait()
        for log, rows in zip(logs, own, strict=True):
            append(log, as_lines(*rows[part]), HEADER)
            log.rename(log.with_name(f"log.csv.{part}"))
        if part == 2:
            nodes[2] = cluster.run("n2")
        for rank in (0, 1, 3, 4) if part == 1 else range(5):
            total = WINDOW + (part + 1) * WINDOW // 4
            wait_for(lambda r=rank, t=total: cluster.metrics(r).get("cednode_rows_total") == t)
    assert 0 < cluster.metrics(2)["cednode_figure"] < 1

    parts = [readings(rng, 2000, after, centre, tuple(SITES)) for centre in centres]
    *test, labels = map(np.concatenate, zip(*parts, strict=True))
    append(cluster.folder / "test.csv", as_lines(*test, labels), HEADER)
    pooled = np.mean(refitted([part for node in own for part in node])(*test) == labels)
    for rank, rows in enumerate(own):
        goal = max(pooled - 0.01, np.mean(refitted(rows)(*test) == labels))

        def is_good(rank=rank, goal=goal, model=cluster.folder / "model.npz"):
            cednode("export", job, f"--node=n{rank}", "--out", cluster.out, "--to", model)
            found = predictions(load_model(model), cluster.folder / "test.csv") == "alarm"
            return np.mean(found == labels) > goal

        wait_for(is_good, timeout=30)
    for rank, node in enumerate(nodes):
        assert cluster.metrics(rank)["cednode_rows_total"] == 2 * WINDOW
        node.send_signal(signal.SIGTERM)
        node.ends_with(128 + signal.SIGTERM)


def test_launch_goes_on_after_the_logs_have_grown(cluster):
    rng = np.random.default_rng(0)
    for duration in ("1s", "3s"):
        for node in ("n0", "n2"):
            lines = as_lines(*readings(rng, 200, np.ones(FEATURES)))
            append(cluster.folder / f"logs/{node}/log.csv", lines, HEADER)
        cluster.job(**OWN, problem=LOGS, duration=duration)
        assert "node n1 has no rows" in cluster.launch().ends_with(0)
    assert summary(cluster.out)["reported"]["fresh_accuracy"] > 0.75


def test_a_fleet_waits_for_its_first_rows(cluster):
    cluster.job(**OWN, problem=LOGS, duration="1s")
    nodes = cluster.run_all(3)
    wait_for(lambda: all(node.output.count("trying again") > 1 for node in nodes))
    lines = as_lines(*readings(np.random.default_rng(0), 200, np.ones(FEATURES)))
    append(cluster.folder / "logs/n2/log.csv", lines, HEADER)
    for node in nodes:
        assert "logistic on 200 rows" in node.ends_with(0)
