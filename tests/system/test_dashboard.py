"""The dashboard's queries, as Prometheus evaluates them."""

import json
import subprocess
from pathlib import Path

import pytest

from cednode.job.job import MAX_ROUNDS

DASHBOARD = Path(__file__).parents[2] / "deploy/grafana/dashboards/cednode.json"


@pytest.mark.parametrize(
    ("metrics", "shown"),
    [
        ({"round": 25, "rounds": 100}, 0.25),
        ({"round": 25, "rounds": MAX_ROUNDS, "done_ratio": 0.5}, 0.5),
        ({"round": 0, "rounds": MAX_ROUNDS, "done_ratio": 0}, 0),
        ({"round": 75, "rounds": 100, "done_ratio": 0.5}, 0.75),
        ({"round": 25, "rounds": 100, "finished": 1}, 1),
        ({"round": 25, "rounds": MAX_ROUNDS}, None),
    ],
)
def test_progress_is_of_whatever_ends_the_run(tmp_path, metrics, shown):
    panels = {panel["title"]: panel for panel in json.loads(DASHBOARD.read_text())["panels"]}
    series = [
        {"series": f'cednode_{name}{{node="a"}}', "values": str(value)}
        for name, value in ({"finished": 0} | metrics).items()
    ]
    check = {
        "expr": f"sum by (node) ({panels['Progress']['targets'][0]['expr']})",
        "exp_samples": [] if shown is None else [{"labels": '{node="a"}', "value": shown}],
    }
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
    (tmp_path / "test.yml").write_text(json.dumps({"tests": [test]}))
    subprocess.run(["promtool", "test", "rules", tmp_path / "test.yml"], check=True)
