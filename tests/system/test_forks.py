"""A node whose process forks."""

import os
import signal
import sys
import textwrap
from contextlib import suppress

import pytest

from tests.cluster import is_running, wait_for
from tests.support import assert_as_simulated, summary

LOOP = {"nodes": 2, "problem": None, "rounds": None}


def start(cluster, body, node):
    """Not under `launch`, which would set gRPC's variables."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("GRPC_")}
    ours = {"JOB": cluster.job_file, "NODE": node, "OUT": cluster.out}
    script = "import multiprocessing, os, sys, time, numpy as np\n" + textwrap.dedent(body)
    environment = plain | {f"CEDNODE_{name}": str(value) for name, value in ours.items()}
    return cluster.spawn(sys.executable, "-c", script, env=environment)


def test_500_children_exit_with_status_0_whether_or_not_grpc_was_imported(cluster):
    cluster.job(**LOOP, checkpoint_every=0)
    body = """
    if os.environ["CEDNODE_NODE"] == "n0":
        import grpc
    import cednode
    statuses = []
    with cednode.join(np.zeros(4), lr=0.1) as member:
        for step in range(250):
            member.step(member.x - member.rank)
            if step % 10 == 1:  # this one runs the exit hooks
                (child := multiprocessing.get_context("fork").Process()).start()
                child.join()
                statuses.append(child.exitcode)
                continue
            if not (child := os.fork()):
                time.sleep(0.005)
                # The first leaves the `with` block, and shuts the interpreter down.
                sys.exit() if step % 10 == 0 else os._exit(0)
            statuses.append(os.waitpid(child, 0)[1])
    print(statuses.count(0))
    """
    nodes = [start(cluster, body, node) for node in ("n0", "n1")]
    assert [node.ends_with(0) for node in nodes] == ["250\n"] * 2


def test_a_killed_node_restarts_while_its_children_live(cluster):
    cluster.job(**LOOP)
    body = """
    import cednode
    with cednode.join(np.zeros(4), lr=0.1) as member:
        for step in range(member.round, 20):
            marker = f"{os.environ['CEDNODE_OUT']}/{member.node}.child"
            if step == 10 and not os.path.exists(marker):
                if child := os.fork():
                    print(child, file=open(marker, "w"), flush=True)
                    os.kill(os.getpid(), 9)
                time.sleep(200)
            member.step(member.x - member.rank)
    """
    script = "import os, time, numpy as np\n" + textwrap.dedent(body)
    try:
        output = cluster.launch("--", sys.executable, "-c", script).ends_with(0)
        assert output.count("restart 1 of 5") == 2
        assert [is_running(int(p.read_text())) for p in cluster.out.glob("*.child")] == [True] * 2
    finally:
        for marker in cluster.out.glob("*.child"):
            with suppress(ProcessLookupError):
                os.kill(int(marker.read_text()), signal.SIGKILL)
    assert summary(cluster.out)["rounds"] == 20


def test_a_child_is_told_that_it_cannot_step_or_join(cluster):
    cluster.job(**LOOP | {"nodes": 1})
    body = """
    import cednode
    with cednode.join(np.zeros(4), lr=0.1) as member:
        if not os.fork():
            for attempt in (lambda: member.step(member.x), lambda: cednode.join(member.x)):
                try:
                    attempt()
                except cednode.BadInput as error:
                    print(error)
            sys.exit()
        os.wait()
    """
    stepping, joining = start(cluster, body, "n0").ends_with(0).splitlines()
    assert "only the process that joined" in stepping
    assert "fork before joining" in joining


def test_children_that_are_forked_before_any_join_can_join(cluster):
    cluster.job(**LOOP)
    body = """
    from cednode import join
    def train(node):
        with join(np.zeros(4), node=node, lr=0.1) as member:
            return member.step(member.x - 1).any()
    print(sum(multiprocessing.get_context("fork").Pool(2).map(train, ["n0", "n1"], 1)))
    """
    assert start(cluster, body, "").ends_with(0) == "2\n"


@pytest.mark.parametrize("under_launch", [False, True])
def test_a_program_that_used_grpc_first_is_warned_unless_launch_covers_it(cluster, under_launch):
    cluster.job(**LOOP | {"nodes": 1})
    body = """
    import os, grpc, cednode
    channel = grpc.insecure_channel("127.0.0.1:1")  # never called, so it connects to nothing
    with cednode.join([0.0], lr=0.1):
        os.wait() if os.fork() else os._exit(0)
    """
    if under_launch:
        cluster.launch("--", sys.executable, "-c", textwrap.dedent(body)).ends_with(0)
        assert (cluster.out / "n0/node.log").read_text() == ""
    else:
        assert "GRPC_ENABLE_FORK_SUPPORT=0" in start(cluster, body, "n0").ends_with(0)


def test_an_objective_may_start_and_terminate_workers(cluster):
    (cluster.folder / "pooled.py").write_text(
        textwrap.dedent("""
        import multiprocessing, time, numpy as np
        class Pooled:
            smoothness = 1.0
            def __init__(self, context): self.rank = context.rank
            def initial(self): return np.zeros(3)
            def loss(self, x): return 0.0
            def gradient(self, x, rng):
                context = multiprocessing.get_context("fork")
                started = context.Event()
                worker = context.Process(target=lambda: (started.set(), time.sleep(200)))
                worker.start(), started.wait(), worker.terminate(), worker.join()
                return x - self.rank
        """)
    )
    job = cluster.job(nodes=2, problem={"kind": "pooled:Pooled"}, rounds=5)
    nodes = cluster.run_all(2)
    wait_for(lambda: all(node.poll() is not None for node in nodes))
    assert all("finished 5 rounds" in node.ends_with(0) for node in nodes)
    assert_as_simulated(job, cluster.out)


def test_a_child_leaves_its_parents_garbage_alone(cluster):
    """A gRPC call that is collected in a child may wait there for a lock of the parent's."""
    script = """
    import gc, os, numpy as np, cednode

    class Call:
        def __del__(self):
            print("collected in the", "parent" if os.getpid() == parent else "child", flush=True)

    with cednode.join(np.zeros(1), lr=0.1):
        gc.set_threshold(10**9)
        parent, call = os.getpid(), Call()
        call.cycle = call
        del call
        if child := os.fork():
            os.waitpid(child, 0)
        gc.collect()
        print("collecting:", gc.isenabled(), flush=True)
        child or os._exit(0)
    """
    cluster.job(nodes=1, problem=None, rounds=None)
    cluster.launch("--", sys.executable, "-c", textwrap.dedent(script)).ends_with(0)
    lines = (cluster.out / "n0/node.log").read_text().splitlines()
    assert lines == ["collecting: True", "collected in the parent", "collecting: True"]
