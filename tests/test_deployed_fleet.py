"""Deployments of a fleet that never stops. tests/system and tests/long run such files."""

import base64
import os
import stat
import subprocess
from pathlib import Path

import pytest
import yaml

from cednode.daemon.links.tls import load_identity
from cednode.daemon.serving.access import Access
from cednode.job import load_job
from cednode.job.rewrite import describe_topology, rewrite_job
from cednode.problems.spec import entries_of, path_for
from tests.support import cednode, refusal, write_job

KINDS = ["compose", "systemd", "kubernetes"]
NODES = {
    "barn": {"serve": "127.0.0.1:8101", "metrics": "0.0.0.0:9100", "budget": {"cpu": "5%"}},
    "hub": {"address": "hub.example:7001", "serve": "0.0.0.0:8101", "token": "secret.txt"},
    "roof": {"address": "roof.example:7001", "serve": "0.0.0.0:8101", "token": "off"},
    "well": {"address": "well.example:7001", "serve": "0.0.0.0:8101"},
}
EDGES = [{"between": ["hub", "barn"], "budget": "50MB/d"}, ["hub", "roof"], ["hub", "well"]]


def fleet(folder, nodes=NODES, edges=EDGES, **changes):
    (folder / "secret.txt").write_text("hush\n")
    usual = {"pace": "own", "duration": "forever", "rounds": None, "budget": {"writes": "20MB/d"}}
    return write_job(folder, topology={"nodes": nodes, "edges": edges}, **usual | changes)


def deploy(kind, job, *options):
    """The folder, and what was printed."""
    out = job.parent / "deployed"
    return out, cednode("deploy", kind, job, "--out", out, *options).stdout


def manifests(out, node):
    found = yaml.safe_load_all((out / f"nodes/node-{node}.yaml").read_text())
    return {each["kind"]: each for each in found}


def services(out):
    return yaml.safe_load((out / "docker-compose.yml").read_text())["services"]


def as_given(out, node):
    """The job, from the files that this node has."""
    folder = out / f"nodes/node-{node}"
    if folder.with_suffix(".yaml").exists():
        secret, *_, workload = manifests(out, node).values()
        for item in workload["spec"]["template"]["spec"]["volumes"][0]["secret"]["items"]:
            (folder / item["path"]).parent.mkdir(parents=True, exist_ok=True)
            (folder / item["path"]).write_bytes(base64.b64decode(secret["data"][item["key"]]))
    return load_job(folder / "job.yaml")


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("kind", KINDS)
def test_nodes_keep_their_budgets_and_get_only_their_own_token(tmp_path, kind):
    out, printed = deploy(kind, job := fleet(tmp_path))
    tokens = {}
    for node in NODES:
        given = as_given(out, node)
        assert given.settings() == load_job(job).settings()
        assert given.budget_of(node) == load_job(job).budget_of(node)
        assert given.topology.budgets == load_job(job).topology.budgets
        host = given.topology.hosts[node]
        assert bool(host.address) == bool(host.listen) == (node != "barn")
        assert host.serve.is_loopback == (kind == "systemd" and node == "barn")
        Access(host, node)
        assert {path.name for path in given.path.parent.glob("tokens/*")} <= {node}
        tokens[node] = host.token.read_text() if isinstance(host.token, Path) else host.token
    assert (tokens.pop("hub"), tokens.pop("roof")) == ("hush\n", "off")
    assert kind != "systemd" or tokens.pop("barn") is None
    deploy(kind, job, "--force")
    assert {path.name: path.read_text() for path in out.glob("tokens/*")} == tokens
    assert len(set(tokens.values())) == len(tokens)
    assert mode_of(out / "tokens/well") == 0o600
    assert f"with the token in {out}/tokens/well" in printed


@pytest.mark.parametrize(("text", "words"), [(None, "no such file"), ("two words", "one word")])
def test_a_token_that_a_node_would_refuse_is_refused(tmp_path, text, words):
    job = fleet(tmp_path)
    (tmp_path / "secret.txt").write_text(text) if text else (tmp_path / "secret.txt").unlink()
    assert words in refusal("deploy", "systemd", job, "--out", tmp_path / "out")


def test_compose_publishes_each_port_on_loopback_alone(tmp_path):
    out, printed = deploy("compose", fleet(tmp_path))
    assert {node: services(out)[f"node-{node}"]["ports"] for node in NODES} == {
        "barn": ["127.0.0.1:8101:8101"],
        "hub": ["127.0.0.1:8102:8101", "127.0.0.1:7001:7001"],
        "roof": ["127.0.0.1:8103:8101", "127.0.0.1:7002:7001"],
        "well": ["127.0.0.1:8104:8101", "127.0.0.1:7003:7001"],
    }
    assert "roof at http://127.0.0.1:8103/predict, with no token" in printed
    operators = load_job(out / "operator.yaml")
    assert str(operators.topology.hosts["roof"].address) == "127.0.0.1:7002"
    assert load_identity(operators, "hub") == load_identity(as_given(out, "hub"), "hub")


def test_the_job_is_not_overwritten(tmp_path):
    job = fleet(tmp_path).rename(tmp_path / "operator.yaml")
    assert "would be overwritten" in refusal("deploy", "systemd", job, "--out", tmp_path, "--force")


def test_a_node_that_only_dials_is_not_probed_or_scraped_at_an_address(tmp_path, caplog):
    out, _ = deploy("kubernetes", job := fleet(tmp_path))
    assert "7001" not in str([each["spec"] for each in [*manifests(out, "barn").values()][1:]])
    deploy("systemd", job, "--force")
    assert "Prometheus is not told of barn" in caplog.text


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({}, "Deployment"),
        ({"duration": "1h"}, "Job"),
        ({"rounds": 100}, "Job"),
        ({"tolerance": 0.001}, "Job"),
    ],
)
def test_only_a_run_that_cannot_end_is_a_deployment(tmp_path, changes, kind):
    out, _ = deploy("kubernetes", fleet(tmp_path, **changes), "--no-tls")
    assert [*manifests(out, "hub")] == ["Secret", "PersistentVolumeClaim", "Service", kind]


@pytest.mark.parametrize("how", ["as written", "as loaded"])
def test_a_rewritten_job_finds_its_tokens(tmp_path, monkeypatch, how):
    monkeypatch.chdir(tmp_path)
    nodes = NODES | {"well": NODES["well"] | {"Token": "/etc/token"}}
    job = load_job(fleet(Path(), nodes))
    changes = {"topology": describe_topology(job.topology)} if how == "as loaded" else {}
    (moved := Path("a/b/job.yaml")).parent.mkdir(parents=True)
    moved.write_text(rewrite_job(job, moved.parent, changes))
    barn, hub, roof, well = (host.token for host in load_job(moved).topology.hosts.values())
    assert (barn, hub.read_text(), roof) == (None, "hush\n", "off")
    assert well.resolve() == Path("/etc/token")


def following(folder, data):
    problem = {"kind": "logistic", "data": data, "follow": True, "window": "7d"}
    for node in NODES:
        (folder / "logs" / node).mkdir(parents=True)
        (folder / "logs" / node / "1.csv").write_text("x,y\n1,0\n2,1\n")
    return fleet(folder, problem=problem)


@pytest.mark.parametrize(
    ("data", "folders", "inside"),
    [
        ("logs/{node}/*.csv", ["logs/hub"], ["1/*.csv"]),
        ("logs/{node}", ["logs/hub"], ["1"]),
        ("logs/{node}/now.csv", ["logs/hub"], ["1/now.csv"]),
        ("logs/*/20??/{node}.csv", ["logs"], ["1/*/20??/{node}.csv"]),
        (
            ["logs/{node}/a*", "old/$1/{node}.csv", "logs/{node}/b*"],
            ["logs/hub", "old/$$1"],
            ["1/a*", "2/{node}.csv", "1/b*"],
        ),
    ],
)
def test_a_container_gets_the_folders_of_its_logs(tmp_path, data, folders, inside):
    (home := tmp_path / "jobs [new]").mkdir()
    out, _ = deploy("compose", following(home, data), "--image", "x")
    _, _, *mounts = services(out)["node-hub"]["volumes"]
    assert [(each["source"], each["target"], each["read_only"]) for each in mounts] == [
        (f"./../{folder}", f"/logs/hub/{number}", True) for number, folder in enumerate(folders, 1)
    ]
    given = entries_of(as_given(out, "hub").problem.data)
    assert given == tuple(Path("/logs/{node}", each) for each in inside)
    assert not list(out.rglob("*.csv"))


def test_a_pod_follows_a_volume_of_its_own(tmp_path):
    out, _ = deploy("kubernetes", following(tmp_path, "logs/{node}/*.csv"))
    claim = yaml.safe_load((out / "claims/node-hub.yaml").read_text())["metadata"]["name"]
    pod = manifests(out, "hub")["Deployment"]["spec"]["template"]["spec"]
    volume, mount = pod["volumes"][-1], pod["containers"][0]["volumeMounts"][-1]
    assert volume["persistentVolumeClaim"] == {"claimName": claim, "readOnly": True}
    assert mount["name"] == volume["name"]
    assert path_for(as_given(out, "hub").problem.data, "hub") == Path(mount["mountPath"], "*.csv")


def test_a_device_follows_the_path_that_it_is_given(tmp_path):
    job = following(tmp_path, "logs/{node}/*.csv")
    out, printed = deploy("systemd", job)
    assert as_given(out, "hub").problem.data == tmp_path / "logs/{node}/*.csv"
    assert f"{tmp_path}/logs/{{node}}/*.csv on the device" in printed
    deploy("systemd", job, "--force", "--data", "/var/log/pumps/*.csv")
    given = as_given(out, "hub")
    assert given.problem.data == Path("/var/log/pumps/*.csv")
    assert given.settings() == load_job(job).settings()


def with_stand_in(folder, script):
    """An environment whose kubectl runs that."""
    (folder / "kubectl").write_text(f"#!/bin/sh\nset -e\n{script}")
    (folder / "kubectl").chmod(0o755)
    return os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}


def test_a_pod_does_not_start_on_the_data_of_an_earlier_job(tmp_path):
    (state := tmp_path / "state").mkdir()
    env = with_stand_in(
        tmp_path,
        f"""[ $1 = exec ] || exec echo pod/node-n0
        shift 8; exec sh -c "$(echo "$1" | sed 's|/state|{state}|g')" """,
    )
    problem = {"kind": "logistic", "data": "{node}*.txt"}
    job = write_job(tmp_path, topology={"graph": "line", "nodes": 1}, problem=problem)
    for label in "01":
        (rows := tmp_path / "n0.txt").write_text(f"{label} 1:1\n" * 40_000)
        out, _ = deploy("kubernetes", job, "--force", "--no-tls")
        (first,) = manifests(out, "n0")["Job"]["spec"]["template"]["spec"]["initContainers"]
        own = env | {each["name"]: each["value"] for each in first["env"]}
        once = first["command"][-1].replace("/state", str(state)).replace("sleep 1", "exit 1")
        assert subprocess.run(["sh", "-c", once], env=own).returncode == 1
        subprocess.run([out / "copy-data.sh"], env=own, check=True)
        subprocess.run(["sh", "-c", once], env=own, check=True)
        assert [path.read_text() for path in state.rglob("*.txt")] == [rows.read_text()]


def invite(job, *options):
    target = job.parent.parent / "shed.yaml"
    cednode("invite", job, "--node", "shed", "--via", "hub", "--to", target, *options)
    return target


@pytest.fixture
def local(cluster):
    """A job whose file of rows is split. It is on loopback, since `invite` calls its nodes."""
    rows = "x,y\n" + "".join(f"{i},{i % 3}\n" for i in range(12))
    for name in ("rows.csv", "shed.csv"):
        (cluster.folder / name).write_text(rows)
    nodes = {"barn": {}, "hub": {"address": f"127.0.0.1:{cluster.ports[0]}"}}
    problem = {"kind": "least-squares", "data": "rows.csv"}
    return fleet(cluster.folder, nodes, [["barn", "hub"]], problem=problem)


def test_an_invitation_becomes_a_unit_that_only_its_owner_reads(local):
    founders, _ = deploy("systemd", local)
    folder = local.parent
    options = "--serve", "0.0.0.0:8105", "--address", "shed.example:7005"
    invitation = invite(founders / "operator.yaml", *options)
    cednode("deploy", "systemd", invitation, "--data", folder / "shed.csv", "--out", folder / "new")
    (own,) = (folder / "new/nodes").iterdir()
    assert not any(mode_of(path) & 0o077 for path in [own, *own.rglob("*")])
    given = load_job(own / "job.yaml")
    assert load_identity(given, "shed") == load_identity(load_job(invitation), "shed")
    assert given.settings() == as_given(founders, "hub").settings()
    host = given.topology.hosts["shed"]
    assert (str(host.listen), host.token.is_file()) == ("0.0.0.0:7005", True)
    assert (own / "data/shed.csv").read_text() == (folder / "shed.csv").read_text()
    unit = (own / "cednode-node-shed.service").read_text()
    assert (
        " join /etc/cednode/node-shed/job.yaml --data=/etc/cednode/node-shed/data/shed.csv" in unit
    )


def test_an_invitation_joins_its_testbed_and_changes_no_other_service(local):
    out, _ = deploy("compose", local)
    before = services(out)
    invitation = invite(out / "operator.yaml", "--serve", "127.0.0.1:8105")
    for _ in range(2):
        cednode("deploy", "compose", invitation, "--data", local.parent / "shed.csv", "--out", out)
    after = services(out)
    assert after.pop("node-shed")["ports"] == ["127.0.0.1:8105:8101"]
    assert after == before
    given = as_given(out, "shed")
    assert given.settings() == as_given(out, "hub").settings()
    assert str(given.topology.hosts["hub"].address) == "node-hub:7001"
    assert given.topology.hosts["shed"].address is None
    assert "node-shed:9101" in (out / "monitoring/prometheus.yml").read_text()


def test_an_invitation_that_cannot_run_is_refused(local):
    local.write_text(local.read_text() + "tls: certs\n")
    out, _ = deploy("compose", local)
    (local.parent / "sub").mkdir()
    invitation, empty = local.parent / "sub/shed.yaml", local.parent / "empty"
    cednode("invite", local, "--node", "shed", "--via", "hub", "--to", invitation)
    data = "--data", local.parent / "shed.csv"
    for words, (kind, *arguments) in {
        "name this one's in --data": ("systemd", "--out", empty),
        "only systemd and compose": ("kubernetes", "--out", empty, *data),
        "needs TLS": ("systemd", "--out", empty, "--no-tls", *data),
        "must be the Compose testbed": ("compose", "--out", empty, *data),
        "operator.yaml": ("compose", "--out", out, *data),
    }.items():
        assert words in refusal("deploy", kind, invitation, *arguments)
    assert "--data is for" in refusal("deploy", "systemd", local, "--out", empty, *data)
    assert not empty.exists()
