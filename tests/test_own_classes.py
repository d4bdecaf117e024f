"""A user's own methods and compressors, from the job file to the nodes."""

import asyncio
import json
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import msgspec
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from cednode.errors import Malformed
from cednode.job import load_job
from cednode.job.rewrite import describe_compression_section, describe_method, rewrite_job
from cednode.lab.bench import Bench, Setting
from cednode.lab.simulate import Simulation
from cednode.peer.set_up import stages
from cednode.peer.streams.framing import message_wire_length
from cednode.results.summary import Overview
from tests import outside
from tests.cluster import train_in_this_process
from tests.faults import World
from tests.support import (
    assert_as_simulated,
    cednode,
    make_job,
    refusal,
    run_in_memory,
    summary,
    write_job,
)

EXAMPLE = Path(__file__).parents[1] / "examples/mylab"
WIDE = {"kind": "least-squares", "synthetic": {"rows": 20, "features": 1100}, "batch": 8}
CLIPPED = {"name": "tests.outside:Clipped", "gain": 0.02, "norm": "max"}
THRESHOLD = {"kind": "tests.outside:Threshold", "share": 0.6}


def bits(agents):
    return [agent.x.tobytes() for agent in agents]


def in_new_process(*arguments):
    """Where no earlier test has imported anything."""
    command = [sys.executable, "-m", "cednode", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("problem", [{}, {"problem": WIDE}])
@pytest.mark.parametrize(
    ("name", "subclass", "keys"),
    [
        ("choco", "SameChoco", {}),
        ("beer", "SameBeer", {}),
        ("ced-ef", "SameCedEf", {}),
        ("ced-ef", "SameCedEf", {"local_steps": 2, "lag": 1, "rule": "brisk"}),
    ],
)
def test_an_empty_subclass_gives_the_bits_of_its_base(name, subclass, keys, problem):
    ours = make_job(method={"name": name, **keys}, rounds=20, **problem)
    theirs = make_job(
        method={"name": f"tests.outside:{subclass}", **keys},
        compression={"kind": "tests.outside:SameTopK", "keep": 2},
        rounds=20,
        **problem,
    )
    expected = run_in_memory(ours).agents
    assert bits(run_in_memory(theirs).agents) == bits(expected)
    *_, (_, x) = Bench(theirs).run(Setting.of(theirs), [0], 20)
    np.testing.assert_allclose(x[0], [agent.x for agent in expected], atol=1e-10)


def test_keys_reach_the_classes_and_the_neighbors_compare_them():
    job = make_job(method=CLIPPED, compression=THRESHOLD)
    learner = Overview(job).agents[0].learner
    assert (learner.method.parameters["gain"], learner.method.order) == (0.02, np.inf)
    assert learner.compressor.share == 0.6
    own = {"method.gain": "0.02", "method.norm": "max", "compression.share": "0.6"}
    assert own.items() < job.settings().items()


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"method": CLIPPED | {"nrom": 1}}, "method: unknown key 'nrom'; did you mean 'norm'?"),
        ({"method": CLIPPED | {"eta": 1}}, "Clipped has no such parameter; it has alpha, gamma"),
        ({"method": CLIPPED | {"gain": 11}}, "method.gain: expected a number above 0 and at most"),
        ({"method": CLIPPED | {"norm": "l7"}}, "Clipped: __init__() failed at "),
        ({"method": CLIPPED | {"lag": 1}}, "Clipped cannot run with this; only ced-ef can"),
        ({"method": "tests.outside:Absent"}, "importing it failed: AttributeError"),
        ({"method": "absent:Dsgd"}, "method: absent:Dsgd: importing it failed: ModuleNotFound"),
        ({"method": "../a:B"}, "expected package.module:Class"),
        ({"method": "tests.outside:Threshold"}, "is not a subclass of cednode.Method"),
        ({"method": "cednode:Method"}, "has no method absorb()"),
        ({"method": "chocco"}, "unknown value 'chocco'; did you mean 'choco'?"),
        ({"method": {"name": "choco", "folder": "."}}, "method.folder: only a class that is"),
        ({"method": "tests.outside:Counting"}, "`state` needs count as a flat array of floats"),
        ({"method": "tests.outside:Bare"}, "propose() must return a list of 1"),
        ({"method": "tests.outside:Broken"}, "Broken: absorb() failed at "),
        ({"compression": THRESHOLD | {"shar": 1}}, "unknown key 'shar'; did you mean 'share'?"),
        ({"compression": THRESHOLD | {"keep": 1}}, "Threshold` has no use for this"),
        ({"compression": "tests.outside:Long"}, "its payload_bytes allows 5"),
        ({"compression": "tests.outside:Unreadable"}, "encoded: an index is out of range"),
    ],
)
def test_a_mistake_gets_one_clear_line(tmp_path, section, cause):
    job = write_job(tmp_path, **section)
    assert cause in refusal("simulate", job, "--out", tmp_path / "out")
    assert cause in refusal("check", job)


@pytest.mark.parametrize("field", ["method", "kind"])
def test_a_plan_from_the_wire_imports_nothing(tmp_path, monkeypatch, field):
    (tmp_path / "uninvited.py").write_text("from tests.outside import SameCedEf, SameTopK")
    monkeypatch.syspath_prepend(tmp_path)
    start = msgspec.msgpack.decode(Overview(make_job()).agreed[2])
    if field == "method":
        start["plan"]["method"] = "uninvited:SameCedEf"
    else:
        start["plan"]["coding"]["kind"] = "uninvited:SameTopK"
    with pytest.raises(Malformed, match="there is no"):
        stages.check(2, msgspec.msgpack.encode(start))
    assert "uninvited" not in sys.modules


BEER_LEARNER = Overview(make_job(method="beer", compression=THRESHOLD)).agents[0].learner


@given(st.binary(max_size=200))
def test_any_payload_is_sound_or_malformed(payload):
    try:
        updates = BEER_LEARNER.decode(payload).updates
    except Malformed:
        return
    assert [np.isfinite(update.dense(6)).sum() for update in updates] == [6, 6]


def test_dense_sparse_and_empty_messages_mix_in_a_wide_model():
    agents = Overview(make_job(problem=WIDE, method="choco", compression=THRESHOLD)).agents
    learner, vectors = agents[1].learner, [np.eye(1100)[3], np.ones(1100), np.zeros(1100)]
    for chosen in (vectors, [vectors[0], vectors[2], np.eye(1100)[:5].sum(0)]):
        before = learner.method.r.copy()
        learner.absorb(0, [learner.decode(learner.compressor.encode(v, None)) for v in chosen])
        expected = (2 * chosen[0] - chosen[1] - chosen[2]) / 3
        np.testing.assert_allclose(learner.method.r - before, expected, atol=1e-15)


@pytest.mark.parametrize("method", [CLIPPED, "tests.outside:Rebinding", "beer"])
def test_the_bytes_counted_are_those_sent_also_over_a_resume(cluster, method):
    keys = {"method": method, "compression": THRESHOLD, "tolerance": 1e-12}
    for rounds in (7, 20):
        job = load_job(path := cluster.job(rounds=rounds, **keys))
        asyncio.run(train_in_this_process(job, cluster.out))
    assert_as_simulated(path, cluster.out)

    agents, lengths = Overview(job).agents, []
    propose = agents[1].learner.propose
    agents[1].learner.propose = lambda *a: lengths.append(len(sent := propose(*a))) or sent
    simulation = Simulation(agents)
    while not simulation.at_end:
        simulation.step()
    assert len(set(lengths)) > 2
    real = json.loads((cluster.out / "n1/history.jsonl").read_text().splitlines()[-1])
    simulated = summary(cluster.out.with_name("out-simulated"))["nodes"]["n1"]
    assert real["payload_bytes"] == simulated["payload_bytes"] == 2 * sum(lengths)
    framed = [message_wire_length(k, bytes(length)) for k, length in enumerate(lengths)]
    assert simulated["wire_bytes"] == 2 * sum(framed)


@pytest.mark.parametrize(
    "keys", [{"method": CLIPPED}, {"method": "motef"}, {"method": {"lag": 2, "local_steps": 2}}]
)
def test_faults_change_neither_the_bits_nor_the_count(keys):
    job = make_job(compression=THRESHOLD, rounds=9, **keys)
    simulation = Simulation(agents := Overview(job).agents)
    while not simulation.at_end:
        simulation.step()
    for seed in range(8):
        (world := World(job, seed)).run(faults=6)
        assert bits(machine.agent for machine in world.machines.values()) == bits(agents)
        counts = [machine.peer.payload_bytes_sent for machine in world.machines.values()]
        assert counts == [simulation.record(agent).payload_bytes for agent in agents]


def test_experiments_give_each_node_its_own_norm_and_count_real_bytes():
    job = make_job(method=CLIPPED, compression=THRESHOLD, rounds=30)
    simulation = Simulation(agents := Overview(job).agents)
    while not simulation.at_end:
        simulation.step()
    bench = Bench(job)
    *_, (_, x) = bench.run(Setting.of(job), [7, 0], 30)
    np.testing.assert_allclose(x[1], [agent.x for agent in agents], atol=1e-10)
    sent = [simulation.record(agent) for agent in agents]
    mean = round(np.mean([record.payload_bytes / record.messages for record in sent]))
    assert bench.wire_bytes(Setting.of(job)) == message_wire_length(30, bytes(mean))


def test_a_rewritten_job_keeps_text_as_text(tmp_path):
    job = load_job(write_job(tmp_path, method=CLIPPED | {"norm": "2"}, compression=THRESHOLD))
    changes = {
        "method": describe_method(job.method),
        "compression": describe_compression_section(job.compression),
    }
    (tmp_path / "new.yaml").write_text(rewrite_job(job, tmp_path, changes))
    assert Setting.of(load_job(tmp_path / "new.yaml")) == Setting.of(job)


def test_a_tuned_job_finds_the_module_from_another_folder(tmp_path):
    shutil.copy(outside.__file__, tmp_path / "beside.py")
    method = CLIPPED | {"name": "beside:Clipped"}
    job = write_job(tmp_path, method=method, compression="beside:Threshold")
    in_new_process("tune", job, "--out", tuned := tmp_path / "far/tuned.yaml", "--trials", 2)
    assert yaml.safe_load(tuned.read_text())["method"]["norm"] == "max"
    assert "beside:Threshold" in in_new_process("check", tuned)


def install_example(site, is_from_index):
    (record := site / "mylab-1.0.dist-info").mkdir(parents=True)
    shutil.copy(EXAMPLE / "mylab.py", site)
    files = {
        "METADATA": "Name: mylab\nVersion: 1.0\n",
        "RECORD": "mylab.py,,\n",
        "INSTALLER": "pip\n",
        "entry_points.txt": "[cednode.methods]\ndsgd = mylab:Dsgd\n"
        "[cednode.compressors]\nzipped = mylab:Zipped\n",
    } | ({} if is_from_index else {"direct_url.json": "{}"})
    for name, text in files.items():
        (record / name).write_text(text)


@pytest.mark.parametrize("is_from_index", [True, False])
def test_deploy_installs_a_released_package_and_copies_another(
    tmp_path, monkeypatch, is_from_index
):
    install_example(site := tmp_path / "site", is_from_index)
    job = write_job(tmp_path, method="dsgd", compression={"kind": "zipped", "level": 1})
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(site), prepend=":")
        in_new_process("deploy", "systemd", job, "--out", tmp_path / "out", "--no-tls")
    node = tmp_path / "out/nodes/node-n0"
    if is_from_index:
        assert (node / "requirements.txt").read_text() == "mylab==1.0\n"
        assert not (node / "code").exists()
    else:
        assert not (node / "requirements.txt").exists()
        assert "mylab:Dsgd with" in in_new_process("check", node / "job.yaml")


def test_a_deployed_node_has_the_module_and_those_that_it_imports(tmp_path):
    (home := tmp_path / "home").mkdir()
    shutil.copy(outside.__file__, home / "inner.py")
    (home / "outer.py").write_text("from inner import Clipped, Threshold")
    job = write_job(home, method="outer:Clipped", compression={"Kind": "outer:Threshold"})
    cednode("deploy", "compose", job, "--out", tmp_path / "out", "--no-tls")
    shutil.rmtree(home)
    assert "outer:Clipped with" in in_new_process("check", tmp_path / "out/nodes/node-n0/job.yaml")


@pytest.mark.parametrize("listed", ["", "click>=1\n"])
def test_a_deployed_module_gets_its_packages_at_the_listed_version(tmp_path, listed):
    (tmp_path / "needy.py").write_text("import click\nfrom cednode.methods.choco import Choco")
    (tmp_path / "listed.txt").write_text(listed)
    job, out = write_job(tmp_path, method="needy:Choco"), tmp_path / "out"
    options = ["--no-tls", "--requirements", tmp_path / "listed.txt"]
    in_new_process("deploy", "systemd", job, "--out", out, *options)
    needs = (out / "nodes/node-n0/requirements.txt").read_text()
    assert needs == (listed or f"click=={metadata.version('click')}\n")


def test_a_node_with_built_in_classes_looks_for_no_entry_points(monkeypatch):
    monkeypatch.delattr("importlib.metadata.entry_points")
    assert make_job(method="Choco", compression="sign").method.name == "choco"
