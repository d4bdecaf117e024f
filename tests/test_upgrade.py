"""What an earlier release stored. Never rewrite these fixtures; add a folder for each format."""

import asyncio
import json
import shutil
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from zlib import crc32

import msgspec
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import cednode
from cednode.compat import plans
from cednode.job import Job, load_job
from cednode.library.asynchronous import Parts
from cednode.methods import METHODS, Conditions, Curvature, Schedule
from cednode.peer.peer import Peer
from cednode.peer.plans import planner
from cednode.peer.plans.plan import Defaults
from cednode.peer.set_up import preparation
from cednode.peer.set_up.trainer import ProblemPreparation
from cednode.peer.streams.frames import Ready
from cednode.results.summary import Overview
from tests import stored_runs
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
    safe = run_in_memory(replace(job, method=replace(job.method, rule="safe")))
    np.testing.assert_allclose(found, [agent.x for agent in safe.agents], rtol=1e-9)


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


@pytest.fixture
def other_defaults(monkeypatch):
    """As a later release might have them."""
    usual = planner.CURRENT_DEFAULTS

    def parameters(*question):
        return {name: 0.75 * value for name, value in usual.parameters(*question).items()}

    other = Defaults(parameters, lambda *_: Schedule("sqrt", 7), lambda hops, delta: hops + 3)
    monkeypatch.setattr(preparation, "CURRENT_DEFAULTS", other)


WITHOUT_TORCH = [name for name in stored_runs.JOBS if name != "optimizer"]


@pytest.mark.parametrize(
    ("folder", "name"),
    [("checkpoint-2", name) for name in WITHOUT_TORCH]
    + [("checkpoint-3", name) for name in ("brisk", "evict", "loop", *stored_runs.NEWER_JOBS)]
    + [("checkpoint-8", name) for name in ("safe", "lag", "loop")],
)
def test_a_stored_run_ends_in_its_own_bits_whatever_the_defaults(
    cluster, other_defaults, folder, name
):
    stored, port = STORED.with_name(folder), cluster.ports[0]
    found, expected = stored_runs.resume(stored, name, cluster.folder, port)
    assert found == expected
    shutil.rmtree(cluster.folder / name)
    assert stored_runs.run(name, cluster.folder, stored_runs.LAST_ROUND, port) != expected


def test_a_stored_run_keeps_its_boost(cluster, other_defaults):
    stored = STORED.with_name("checkpoint-4")
    found, expected = stored_runs.resume(stored, "boost", cluster.folder, cluster.ports[0])
    for node, x in expected.items():
        np.testing.assert_allclose(
            *(np.frombuffer(bytes.fromhex(each)) for each in (found[node], x))
        )


@pytest.mark.parametrize("name", WITHOUT_TORCH)
def test_a_new_run_that_names_the_rule_has_the_bits_that_the_release_gave(
    cluster, monkeypatch, name
):
    if "problem" in (job := stored_runs.JOBS[name]):
        monkeypatch.setitem(stored_runs.JOBS, name, {"method": {"rule": "safe"}} | job)
    if name == "cedas":  # its default γ is smaller now, and a rival cannot name a rule
        monkeypatch.setattr(Job, "rule", lambda *_: "safe")
    expected = json.loads(STORED.with_name("checkpoint-2").joinpath("models.json").read_text())
    found = stored_runs.run(name, cluster.folder, stored_runs.LAST_ROUND, cluster.ports[0])
    assert found == expected[name]


@given(
    st.sampled_from(list(METHODS)),
    st.sets(st.sampled_from(["alpha", "lr", "beta", "gamma", "theta", "eta", "momentum"])),
    st.builds(
        Conditions,
        *[st.floats(0.001, 1)] * 3,
        st.builds(Curvature, *[st.floats(0.01, 100)] * 3),
        st.booleans(),
        st.booleans(),
    ),
)
@settings(max_examples=400)
def test_the_released_rules_are_unchanged(method, names, conditions):
    given = {name: 0.1 + len(name) / 11 for name in names & {"lr", *METHODS[method].limits}}
    chosen = plans.RELEASED_DEFAULTS.parameters(method, given, conditions)
    assert list(chosen.items()) == list(METHODS[method].choose(given, conditions).items())


def test_new_defaults_wait_until_every_node_reads_plans(other_defaults):
    overview = Overview(job := make_job())
    root, agreed = ProblemPreparation(job, "n0", overview.agents[0].share), overview.agreed
    survey = msgspec.msgpack.decode(agreed[1])
    del survey["reads_plans"], survey["rule"]  # as an older node passes it on
    mixed = [agreed[0], msgspec.msgpack.encode(survey)]
    etas = [
        dict(root.conclude([*each, root.summarize(each)]).plan.parameters)["eta"]
        for each in (agreed[:2], mixed)
    ]
    assert etas == [0.75 * 0.3, 0.8]

    peer = Peer(job, "n0")
    peer.ledger.agreed += agreed
    peer.begin(overview.agents[0].learner)
    peer.connect(peer.hello("n1"), Peer(job, "n1").hello("n0"))
    with pytest.raises(cednode.BadInput, match="n1 needs a newer cednode"):
        peer.receive("n1", Ready(crc32(b"".join(agreed))))


def test_a_run_that_read_units_as_text_goes_on_so(cluster, tmp_path):
    rows = "".join(f"{row % 9}.5°C,{row % 4}.0,{row % 2}\n" for row in range(40))
    (cluster.folder / "rows.csv").write_text("t,v,y\n" + rows)
    problem = {"kind": "logistic", "data": "rows.csv", "missing": "3.00"}

    def train_literally(rounds, out):
        job = load_job(cluster.job(nodes=2, problem=problem, rounds=rounds))
        spec = replace(job.problem, reading=replace(job.problem.reading, is_literal=True))
        asyncio.run(train_in_this_process(replace(job, problem=spec), out))
        return models(out)["n0"]

    assert train_literally(10, cluster.out).size == 11
    expected = train_literally(20, tmp_path / "at once")
    assert "as it first read them" in cluster.launch().ends_with(0)
    assert models(cluster.out)["n0"].tobytes() == expected.tobytes()
