"""A sweep's ports, its chart and its report."""

import socket

import numpy as np
import pytest

from cednode.job import load_job
from cednode.lab.sweep_results import Cell, Sweep
from tests.support import cednode, refusal

OPTIONS = ["--keep", "none", "--within", 0.05]


def test_a_sweep_runs_on_the_jobs_ports_and_has_a_report(cluster):
    job, out = cluster.job(nodes=2), cluster.out
    with socket.create_server(("127.0.0.1", taken := cluster.ports[1])):
        assert str(taken) in refusal("sweep", job, "--out", out, *OPTIONS)
        cednode("sweep", job, "--out", out, "--latency", "5ms", *OPTIONS, "--port", taken + 1)
    (own,) = out.glob("*5ms*/job.yaml")
    assert load_job(own).topology.hosts["n0"].address.port == taken + 1
    cednode("report", out)
    page = (out / "report.html").read_text()
    assert "Time to a loss of" in page
    assert f"<td>{own.parent.name}</td>" in page


@pytest.mark.parametrize(
    ("links", "order", "shares"),
    [
        ([(t, "none") for t in ("80ms", "0ms", "20ms")], [1, 2, 0], [0, 0.25, 1]),
        ([("as given", b) for b in ("4kbit", "none", "256kbit")], [1, 2, 0], [0, 0.25, 1]),
    ],
)
def test_the_chart_is_to_scale(links, order, shares):
    cells = [Cell("none", *link, 1, seconds) for seconds, link in enumerate(links)]
    with Sweep(target=1, cells=cells).chart() as sheet:
        x, y = sheet.axes[0].lines[0].get_data()
    assert list(y) == order
    assert (np.array(x) - x[0]) / (x[-1] - x[0]) == pytest.approx(shares)
