"""Who may open a stream, and what a bad neighbor can do with one."""

import contextlib
import queue
import re
import shutil
import stat
import threading
import time

import grpc
import pytest

from cednode.daemon.links.tls import certified_name, load_identity, read_identity
from cednode.errors import BadInput
from cednode.job import load_job
from cednode.peer.peer import Peer
from cednode.peer.streams import framing
from cednode.peer.streams.frames import Message, Piece, Stop
from tests.cluster import wait_for
from tests.support import assert_as_simulated, cednode, make_job, refusal, write_job


def exchange(channel, *frames):
    """Sends frames or bytes, and returns what came back once the node ends the stream."""
    outbox = queue.Queue()
    for frame in frames:
        outbox.put(frame if isinstance(frame, bytes) else next(framing.serialize(frame)))
    try:
        call = channel.stream_stream("/cednode.v1.Node/Exchange")(
            iter(outbox.get, None), timeout=30
        )
        return list(map(framing.parse, call))
    finally:
        outbox.put(None)
        channel.close()


def hello(job, node, to):
    return Peer(job, node).hello(to)


def test_strangers_are_refused_and_the_run_goes_on(cluster):
    job_file = cluster.job(rounds=1500, tls="certs")
    cednode("certs", job_file)
    cednode("certs", job_file, "--out", cluster.folder / "foreign")
    job, nodes = load_job(job_file), cluster.run_all(3)
    cluster.reach(10)
    assert "training" in cednode("status", job_file).stdout

    address, authority = f"127.0.0.1:{cluster.ports[1]}", (job.tls / "ca.crt").read_bytes()

    def channel(folder=None, node=None, server="n1"):
        identity = folder and read_identity(folder, node)
        keys = [identity.key, identity.certificate] if identity else []
        options = [("grpc.ssl_target_name_override", certified_name(server))]
        return grpc.secure_channel(address, grpc.ssl_channel_credentials(authority, *keys), options)

    unavailable, denied = grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.PERMISSION_DENIED
    as_n0 = hello(job, "n0", "n1")
    for connection, greeting, code in [
        (grpc.insecure_channel(address), as_n0, unavailable),
        (channel(), as_n0, unavailable),
        (channel(cluster.folder / "foreign", "n0"), as_n0, unavailable),
        (channel(job.tls, "n0", server="n2"), as_n0, unavailable),
        (channel(job.tls, "n2"), as_n0, denied),
        (channel(job.tls, "n2"), hello(job, "n2", "n1"), denied),
        (channel(job.tls, "n0"), b"\xff", denied),
    ]:
        with pytest.raises(grpc.RpcError) as caught:
            exchange(connection, greeting)
        assert caught.value.code() == code
    for node in nodes:
        assert "link to" not in node.ends_with(0)
    assert "the certificate is not that of node 'n0'" in nodes[1].output
    assert_as_simulated(job_file, cluster.out)


def test_malformed_frames_are_logged_and_counted_and_the_node_lives(cluster):
    job = load_job(cluster.job(nodes=2))
    node = cluster.run("n1")
    wait_for(lambda: "listening" in node.output)
    address, greeting = f"127.0.0.1:{cluster.ports[1]}", hello(job, "n0", "n1")
    bad = [
        b"\xff\xff",
        b"",
        Message(0, b"early"),
        Piece(b"\xff", True),
        Stop(0),
        Stop(77),
        greeting,
    ]
    for frame in bad:
        exchange(grpc.insecure_channel(address), greeting, frame)
    assert cluster.metrics(1)["cednode_malformed_frames_total", "n0"] == len(bad)
    with pytest.raises(grpc.RpcError) as caught:
        exchange(grpc.insecure_channel(address), greeting, bytes(2 * framing.PIECE_BYTES))
    assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    cluster.run("n0").ends_with(0)
    assert "refused a malformed frame: a frame is not valid protobuf" in node.ends_with(0)
    assert_as_simulated(job.path, cluster.out)


def test_a_neighbor_that_only_sends_nonsense_counts_as_lost(cluster):
    job = load_job(cluster.job(nodes=2, peer_timeout="2s"))
    node = cluster.run("n1")

    def offend():
        while node.returncode is None:
            with contextlib.suppress(grpc.RpcError):
                channel = grpc.insecure_channel(f"127.0.0.1:{cluster.ports[1]}")
                exchange(channel, hello(job, "n0", "n1"), b"\xff")
            time.sleep(0.02)

    # gRPC's blocking client can hang past its deadline when the server goes away under a call.
    threading.Thread(target=offend, daemon=True).start()
    assert "malformed" in node.ends_with(4).splitlines()[-1]


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "pi.example"])
def test_listening_beyond_loopback_needs_tls_or_consent(host):
    topology = {"nodes": {"a": {"address": f"{host}:7001"}}}
    with pytest.raises(BadInput, match="beyond loopback, without TLS"):
        load_identity(make_job(topology=topology), "a")
    assert load_identity(make_job(topology=topology, tls="off"), "a") is None


def test_certs_adds_new_nodes_and_replaces_nothing(tmp_path):
    cednode("certs", write_job(tmp_path, tls="keys"))
    before = {path: path.read_bytes() for path in (tmp_path / "keys").rglob("*.*")}
    assert {stat.S_IMODE(path.stat().st_mode) for path in before if path.suffix == ".key"} == {
        0o600
    }
    job = write_job(tmp_path, tls="keys", topology={"graph": "ring", "nodes": 4})
    assert "Made certificates for n3." in cednode("certs", job).stdout
    assert all(path.read_bytes() == data for path, data in before.items())
    assert read_identity(tmp_path / "keys", "n3").authority == before[tmp_path / "keys/ca.crt"]


@pytest.mark.parametrize(
    ("copies", "message"),
    [
        ({"certs/nodes/n1.key": "n0.key"}, "key values mismatch"),
        (
            {"certs/nodes/n1.key": "n0.key", "certs/nodes/n1.crt": "n0.crt"},
            "belongs to another node",
        ),
        ({"other/nodes/n0.key": "n0.key", "other/nodes/n0.crt": "n0.crt"}, "issuer|signature"),
        ({"job.yaml": "n0.crt"}, "pem"),
    ],
)
def test_wrong_certificate_files_are_named_before_any_node_starts(cluster, copies, message):
    job = cluster.job(tls="certs")
    assert "`cednode certs` makes this file" in refusal("launch", job, "--out", cluster.out)
    cednode("certs", job)
    cednode("certs", job, "--out", cluster.folder / "other")
    for source, target in copies.items():
        shutil.copy(cluster.folder / source, cluster.folder / "certs/nodes" / target)
    assert re.search(f"n0.crt.*({message})", refusal("launch", job, "--out", cluster.out))
