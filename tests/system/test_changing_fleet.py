"""Real nodes that are invited, revoked and restarted with other settings while the fleet runs."""

import json
import shutil
import signal
import stat

import grpc
import msgspec
import numpy as np
import pytest
from cryptography.hazmat.primitives import serialization
from msgspec.structs import replace

from cednode.daemon.links.tls import certified_name, load_identity, read_identity
from cednode.job import load_job
from cednode.job.statements import Revocation
from cednode.peer.own_pace.peer import OwnPeer
from cednode.testbed.certs import Authority
from cednode.wire import node_pb2
from tests.cluster import wait_for
from tests.gateways import Gateways, sign
from tests.support import cednode, summary
from tests.test_strangers import exchange

DENIED, UNAVAILABLE = grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.UNAVAILABLE


def status(fleet, *options):
    return json.loads(cednode("status", fleet.job, "--json", *options).stdout)


def assert_all_cover(fleet, nodes):
    covers = {node: "".join(reply["covers"]) for node, reply in status(fleet).items()}
    assert covers == dict.fromkeys(nodes, nodes)


def test_an_invited_node_moves_the_optimum_and_its_revocation_moves_it_back(cluster, caplog):
    fleet = Gateways(cluster, ["ab", "bc"], hidden="c")
    fleet.start()
    fleet.settle("abc")
    founders = dict(fleet.running)
    assert np.abs(fleet.optimum("abc") - fleet.optimum("ab")).max() > 0.01

    fleet.invite("z", "a", "b")
    assert stat.S_IMODE(fleet.files["z"].stat().st_mode) == 0o600
    fleet.start("z")
    fleet.settle("abcz")
    assert_all_cover(fleet, "abcz")
    assert status(fleet, "--node", "z")["z"]["phase"] == "training"
    assert "invited: z" in cednode("status", fleet.job).stdout
    assert "is in use" in fleet.invite("z", "a", options=["--force"], expect=2).stderr
    assert all(process.poll() is None for process in founders.values())

    fleet.kill("z", "a")
    fleet.start("z", "a")
    wait_for(lambda: all("resuming at round" in fleet.running[n].output for n in "za"))
    wait_for(lambda: [n["connected"] for n in status(fleet)["a"]["neighbors"]] == [True, True])
    fleet.settle("abcz")

    fleet.revoke("z")
    assert "split" not in caplog.text
    assert "has revoked node z" in fleet.running["z"].ends_with(2)
    fleet.settle("abc")
    assert_all_cover(fleet, "abc")
    assert "has revoked node z" in fleet.start("z").ends_with(2)

    # With all restarted, and a device that has forgotten its revocation
    fleet.kill(*"abc")
    shutil.rmtree(cluster.out / "z")
    fleet.start()
    assert "has revoked node z" in fleet.start("z").ends_with(2)
    assert "revoked: z" in cednode("status", fleet.job).stdout
    fleet.settle("abc")


def test_a_revocation_spreads_along_the_edges_and_warns_of_a_split(cluster, caplog):
    fleet = Gateways(cluster, ["ab", "bc", "cd", "de"], hidden="ce")
    fleet.start()
    fleet.settle("abcde", within=1e-3)
    fleet.kill("a")
    result = fleet.revoke("c")
    assert "split into (a, b) and (d, e)" in caplog.text
    assert "It reaches a, e along the edges" in result.stdout
    fleet.running["c"].ends_with(2)
    fleet.start("a")
    for node in "ae":
        wait_for((cluster.out / node / "roster.json").exists)
    fleet.settle("ab")
    fleet.settle("de")

    port = cluster.ports[9]
    fleet.invite("bridge", "b", "d", options=["--address", f"127.0.0.1:{port}"])
    fleet.start("bridge")
    wait_for(lambda: "bridge" in status(fleet))
    fleet.invite("0", "bridge")
    fleet.start("0")
    fleet.settle([*"abde0", "bridge"])


def test_all_that_the_authority_has_not_allowed_is_refused(cluster):
    fleet = Gateways(cluster, ["ab", "bc"])
    cednode("certs", fleet.job, "--out", foreign := cluster.folder / "foreign")
    fleet.invite("twin", "b")  # offline, so that it cannot know of the one that follows
    shutil.move(fleet.files["twin"], twin := cluster.folder / "twin.invitation")
    fleet.start()
    fleet.settle("abc", within=1e-3)
    fleet.invite("late", "b", options=["--expires", "1s"])
    for node, via in [("twin", "b"), ("other", "a"), ("gone", "b")]:
        fleet.invite(node, via)
    fleet.revoke("gone")
    fleet.start("twin")
    fleet.settle([*"abc", "twin"], within=1e-3)
    job = load_job(fleet.job)
    member = read_identity(job.tls, "c")

    def channel(identity):
        keys = [identity.key, identity.certificate] if identity else []
        credentials = grpc.ssl_channel_credentials(member.authority, *keys)
        options = [("grpc.ssl_target_name_override", certified_name("b"))]
        return grpc.secure_channel(f"127.0.0.1:{cluster.ports[1]}", credentials, options)

    def caller(file):
        """Its identity, and its hello to b."""
        invited = load_job(file)
        node = invited.invited.node
        return load_identity(invited, node), OwnPeer(invited, node, float).hello("b")

    def refusal(call, *arguments):
        with pytest.raises(grpc.RpcError) as caught:
            call(*arguments)
        return caught.value.code(), caught.value.details()

    other, others_hello = caller(fleet.files["other"])
    members_key = serialization.load_pem_private_key(member.key, None)
    own = load_job(fleet.files["other"]).invited.statements[0].content
    forged = msgspec.msgpack.encode([sign(members_key, replace(own, via=("b",)))])
    for identity in (None, Authority.load(foreign).issue("other", 1)):
        assert refusal(exchange, channel(identity), others_hello)[0] == UNAVAILABLE
    for (identity, hello), reason in [
        ((other, others_hello), "for other neighbors than b"),
        ((other, replace(others_hello, invitations=b"")), "must show its invitation"),
        ((other, replace(others_hello, invitations=forged)), "has not signed it"),
        ((other, replace(others_hello, invitations=b"\x90")), "not for this certificate"),
        ((member, others_hello), "the certificate is not that of node 'other'"),
        (caller(fleet.files["gone"]), "node gone has been revoked"),
        (caller(fleet.files["late"]), "expired unused"),
        (caller(twin), "the id twin is in use"),
    ]:
        code, details = refusal(exchange, channel(identity), hello)
        assert code == DENIED and reason in details, (reason, details)

    def call(identity, method, request=b""):
        with channel(identity) as connection:
            return connection.unary_unary(f"/cednode.v1.Node/{method}")(request, timeout=30)

    for identity in (other, caller(fleet.files["gone"])[0], caller(twin)[0]):
        assert refusal(call, identity, "Status")[0] == DENIED
    assert call(caller(fleet.files["twin"])[0], "Status")
    for key in (members_key, Authority.load(foreign).key):
        statement = sign(key, Revocation("a"))
        request = node_pb2.Statement(**msgspec.structs.asdict(statement)).SerializeToString()
        assert refusal(call, member, "Announce", request) == (
            DENIED,
            "the job's authority has not signed it",
        )

    # The same along an edge, from a member whose node is down
    fleet.kill("c")
    wait_for(lambda: not status(fleet)["b"]["neighbors"][1]["connected"])
    hello = OwnPeer(job, "c", float).hello("b")
    exchange(channel(member), hello, sign(members_key, Revocation("a")))
    assert "the job's authority has not signed it" in fleet.running["b"].output
    assert list(status(fleet)) == [*"abc", "twin"]
    assert fleet.running["a"].poll() is None


def test_nodes_restart_one_by_one_with_other_settings(cluster):
    fleet = Gateways(cluster, ["ab", "bc"], peer_timeout="1h")
    fleet.start()
    fleet.settle("abc")
    batches = fleet.keys["problem"] | {"batch": 8}
    for node, changes in {
        "a": {"method": {"lr": 0.05}, "compression": {"keep": 2, "values": "fp32"}},
        "b": {"compression": {"keep": 1}, "budget": {"cpu": "50%"}},
    }.items():
        fleet.running[node].send_signal(signal.SIGHUP)
        fleet.running[node].wait()
        fleet.files[node] = fleet.rewrite(f"{node}.yaml", **changes)
        process = fleet.start(node)
        wait_for(lambda: "resuming at round" in process.output)  # noqa: B023
    assert "lr 0.05" in fleet.running["a"].output
    wait_for(lambda: all(n["connected"] for n in status(fleet)["b"]["neighbors"]))
    fleet.revoke("c")
    fleet.settle("ab")

    fleet.kill("a")
    fleet.files["a"] = fleet.rewrite("a.yaml", problem=batches)
    process = fleet.start("a")
    wait_for(lambda: "resuming at round" in process.output)
    wait_for(lambda: 1e-6 < fleet.error("ab") < 0.1)


def test_after_a_blow_up_the_members_set_up_again_without_the_revoked(cluster):
    fleet = Gateways(cluster, ["ab", "bc", "ac"])
    fleet.start()
    fleet.invite("z", "c")
    fleet.start("z")
    fleet.settle("abcz", within=1e-3)
    fleet.revoke("a")
    fleet.settle("bcz", within=1e-3)
    fleet.kill("b")
    fleet.files["b"] = fleet.rewrite("hasty.yaml", method={"lr": 50})
    fleet.start("b")
    for node in "bcz":
        fleet.running[node].ends_with(3)
    fleet.files["b"] = fleet.job
    fleet.start(*"bcz")
    fleet.settle("bcz")


def test_launch_goes_on_without_a_revoked_node_also_when_it_resumes(cluster):
    fleet = Gateways(cluster, ["ab", "bc"])
    launch = cluster.launch()
    wait_for(lambda: fleet.error("abc") < 1e-3)
    fleet.revoke("c")
    wait_for(lambda: fleet.error("ab") < 1e-3)
    assert "node c has been revoked; the others go on" in launch.output
    launch.send_signal(signal.SIGINT)
    launch.ends_with(130)
    fleet.rewrite(duration="1s")
    assert "node c has been revoked; the others go on" in cluster.launch().ends_with(0)
    assert summary(cluster.out)["covers"] == ["a", "b"]
