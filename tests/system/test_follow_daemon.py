"""`follow` with real gRPC, in this process."""

import asyncio

import numpy as np

from cednode.daemon.node import open_node
from cednode.daemon.training import train
from cednode.job import load_job
from cednode.problems.model_file import load_model
from tests.cluster import train_in_this_process
from tests.logs import FEATURES, HEADER, append, as_lines, predictions, readings
from tests.support import cednode

OWN = {"pace": "own", "compression": None, "rounds": None}
LOGS = {"kind": "logistic", "data": "logs/{node}/*.csv", "follow": True, "window": 300}


def test_nodes_learn_what_is_appended_and_go_on_after_a_restart(cluster):
    rng, truth, nodes = np.random.default_rng(0), np.full(FEATURES, 2.0), {}

    def write(rows, truth):
        for name in ("n0", "n2"):
            lines = as_lines(*readings(rng, rows, truth))
            append(cluster.folder / f"logs/{name}/1.csv", lines, HEADER)

    async def run(job, name):
        async with open_node(job, name, cluster.out) as nodes[name]:
            await train(nodes[name])

    async def drift(job):
        running = asyncio.gather(*(run(job, name) for name in job.graph.nodes))
        while not (
            running.done() or (len(nodes) == 3 and all(n.peer.round > 200 for n in nodes.values()))
        ):
            await asyncio.sleep(0.01)
        write(300, -truth)
        await running

    write(400, truth)
    asyncio.run(drift(load_job(cluster.job(**OWN, problem=LOGS, duration="1.5s"))))
    state = nodes["n0"].state
    assert state.readings["rows_total"][1]() == 600
    assert state.script.named["fresh_accuracy"] < 0.3

    write(100, -truth)
    job = load_job(cluster.job(**OWN, problem=LOGS, duration="2s"))
    asyncio.run(train_in_this_process(job, cluster.out))
    cednode("export", job.path, "--node=n1", "--out", cluster.out, "--to", cluster.out / "hub.npz")
    test = readings(rng, 500, -truth)
    append(cluster.folder / "test.csv", as_lines(*test), HEADER)
    for model in ("n0/model.npz", "hub.npz"):
        found = predictions(load_model(cluster.out / model), cluster.folder / "test.csv")
        assert np.mean((found == "alarm") == test[2]) > 0.85
