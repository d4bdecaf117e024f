"""Jobs and runs that need no second process."""

import json
from pathlib import Path

import numpy as np
import yaml
from click.testing import CliRunner

from cednode.cli import cli
from cednode.job.document import parse_document
from cednode.job.job import read_file
from cednode.lab.simulate import Simulation
from cednode.problems.readers import Purpose, read_table
from cednode.problems.spec import Reading
from cednode.results.summary import Overview

TRAJECTORIES = json.loads((Path(__file__).parent / "fixtures/trajectories.json").read_text())

SMALL_JOB = {
    "topology": {"graph": "line", "nodes": 3},
    "problem": {"kind": "least-squares", "synthetic": {"rows": 30, "features": 6}, "batch": 8},
    "compression": {"kind": "topk", "keep": 2},
    "rounds": 60,
}


def write_job(folder, name="job.yaml", **changes):
    (folder / name).write_text(yaml.safe_dump(SMALL_JOB | changes))
    return folder / name


def make_job(**changes):
    return read_file(parse_document(yaml.safe_dump(SMALL_JOB | changes), Path("job.yaml")))


def run_in_memory(job):
    """The overview, with its agents at the last round."""
    overview = Overview(job)
    simulation = Simulation(overview.agents)
    while not simulation.at_end:
        simulation.step()
    return overview


def cednode(*arguments, expect=0):
    """Runs a command in this process."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return result


def refusal(*arguments):
    """The one line with which a command refuses bad input."""
    (line,) = cednode(*arguments, expect=2).stderr.splitlines()
    return line


def read(path, labels="numbers", **reading):
    return read_table(path, Reading(**reading), Purpose(labels))


def write_libsvm(path, features, labels):
    rows = [
        " ".join([repr(label), *(f"{i}:{v!r}" for i, v in enumerate(row, start=1) if v)])
        for row, label in zip(
            np.asarray(features).tolist(), np.asarray(labels).tolist(), strict=True
        )
    ]
    path.write_text("\n".join(rows) + "\n")
    return path


def models(out):
    return {path.parent.name: np.load(path)["x"] for path in sorted(out.glob("*/model.npz"))}


def summary(out):
    return json.loads((out / "summary.json").read_text())


def assert_as_simulated(job, out, *options):
    cednode("simulate", job, "--out", simulated := out.with_name(out.name + "-simulated"), *options)
    expected, found = models(simulated), models(out)
    assert expected
    assert {n: x.tobytes() for n, x in found.items()} == {
        n: x.tobytes() for n, x in expected.items()
    }


def trajectory_job(folder, name, ports, rounds):
    """The five-node problem whose iterates are known."""
    for node, (a, b) in enumerate(zip(TRAJECTORIES["A"], TRAJECTORIES["b"], strict=True)):
        write_libsvm(folder / f"n{node}.txt", a, b)
    return write_job(
        folder,
        topology={
            "nodes": {f"n{i}": {"address": f"127.0.0.1:{port}"} for i, port in enumerate(ports)},
            "edges": [[f"n{a}", f"n{b}"] for a, b in TRAJECTORIES["edges"]],
        },
        problem={
            "kind": "least-squares",
            "data": "{node}.txt",
            "standardize": False,
            "intercept": False,
            "regularization": TRAJECTORIES["regularization"],
            "batch": "full",
        },
        method={"name": name, **TRAJECTORIES["runs"][name]["parameters"]},
        compression={"kind": "none", "values": "fp64"}
        if name == "ed"
        else {"kind": "topk", "keep": 2, "values": "fp64"},
        rounds=rounds,
    )


def with_late(graph, nodes, late, port=7001):
    """A generated topology, written out, in which the nodes of these ranks are late."""
    topology = make_job(topology={"graph": graph, "nodes": nodes}).graph
    hosts = {
        node: {"address": f"127.0.0.1:{port + rank}", "late": rank in late}
        for node, rank in topology.rank.items()
    }
    return {"nodes": hosts, "edges": list(map(list, topology.edges))}
