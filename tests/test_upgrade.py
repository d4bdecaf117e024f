"""What an earlier release stored. Never rewrite these fixtures; add a folder for each format."""

import asyncio
import shutil
from contextlib import nullcontext
from pathlib import Path
from zlib import crc32

import numpy as np
import pytest
import yaml

import cednode
from cednode.job import load_job
from cednode.library.asynchronous import Parts
from cednode.peer.frames import Ready
from cednode.peer.peer import Peer
from cednode.results.summary import Overview
from tests.cluster import train_in_this_process
from tests.support import make_job, models, run_in_memory

STORED = Path(__file__).parent / "fixtures/checkpoint-1"


def stored_job(cluster, name):
    """Each was run for 30 rounds."""
    shutil.copytree(STORED, cluster.folder, dirs_exist_ok=True)
    job = yaml.safe_load((STORED / f"{name}.yaml").read_text())
    job["topology"]["port"] = cluster.ports[0]
    cluster.job_file.write_text(yaml.safe_dump(job | {"rounds": 60}))
    return cluster.job_file


async def loop(job, out, rule):
    """Returns the rounds that the nodes started at, and their models."""

    async def train(node):
        joining = cednode.join_async(
            np.zeros(8), job=job, node=node, out=out, lr=0.05, parts=Parts([8], rule=rule)
        )
        async with joining as member:
            first = member.round
            while not member.done:
                await member.step(member.x - np.arange(8) ** member.rank)
            return first, member.x

    return zip(*await asyncio.gather(train("n0"), train("n1")), strict=True)


def test_a_daemon_goes_on_from_format_1(cluster):
    job = load_job(stored_job(cluster, "daemon"))
    asyncio.run(train_in_this_process(job, cluster.folder / "daemon"))
    # The stored history is kept only by a node that resumes.
    for name in ("n0", "n1"):
        stored, now = (
            (folder / "daemon" / name / "history.jsonl").read_text()
            for folder in (STORED, cluster.folder)
        )
        assert now.startswith(stored)
    found = list(models(cluster.folder / "daemon").values())
    np.testing.assert_allclose(found, [agent.x for agent in run_in_memory(job).agents], rtol=1e-9)


def test_a_loop_of_format_1_keeps_the_safe_rule_where_a_new_one_would_be_brisk(cluster):
    job = stored_job(cluster, "loop")
    starts, resumed = asyncio.run(loop(job, cluster.folder / "loop", "brisk"))
    _, safe = asyncio.run(loop(job, cluster.folder / "safe", "safe"))
    _, brisk = asyncio.run(loop(job, cluster.folder / "brisk", "brisk"))
    assert starts == (30, 30)
    np.testing.assert_allclose(resumed, safe, rtol=1e-9)
    assert np.array(resumed) != pytest.approx(np.array(brisk), rel=1e-3)


def test_naming_the_safe_rule_resumes_a_safe_run_and_refuses_a_brisk_one(cluster):
    job = stored_job(cluster, "loop")
    asyncio.run(loop(job, cluster.folder / "brisk", "brisk"))
    job.write_text(job.read_text() + "method: {rule: safe}\n")
    starts, _ = asyncio.run(loop(job, cluster.folder / "loop", "brisk"))
    assert starts == (30, 30)
    with pytest.raises(cednode.BadInput, match="began with the brisk rule"):
        asyncio.run(loop(job, cluster.folder / "brisk", "brisk"))


@pytest.mark.parametrize("rule", ["safe", "brisk"])
def test_a_node_that_knows_no_rules_can_join_only_a_safe_run(rule):
    job = make_job(method={"rule": rule})
    overview = Overview(job)
    peer = Peer(job, "n0")
    peer.ledger.agreed += overview.agreed
    peer.begin(overview.agents[0].learner)
    peer.connect(peer.hello("n1"), Peer(job, "n1").hello("n0"))
    refused = pytest.raises(cednode.BadInput, match="n1 needs a newer cednode")
    with refused if rule == "brisk" else nullcontext():
        peer.receive("n1", Ready(crc32(b"".join(overview.agreed))))
    assert peer.exchange.is_ready("n1") == (rule == "safe")


def test_a_run_that_blew_up_goes_on_from_its_stored_note(cluster):
    shutil.copytree(STORED.with_name("divergence-1"), cluster.folder / "out")
    starts, _ = asyncio.run(loop(stored_job(cluster, "loop"), cluster.folder / "out", "safe"))
    assert starts == (20, 20)
