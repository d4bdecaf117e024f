"""A user's own loop."""

import asyncio
import os
import shutil
import subprocess
import sys
import textwrap
import time
from functools import partial
from itertools import count

import numpy as np
import pytest

import cednode
from cednode.daemon.storage import saver
from cednode.peer.in_rounds import exchange
from tests.support import models, refusal, summary

HEAD = """\
import asyncio, os, sys
import numpy as np
import cednode
start = np.random.default_rng().random(4)
"""


def script(cluster, body, **settings):
    cluster.job(**{"nodes": 2, "problem": None, "rounds": None} | settings)
    (cluster.folder / "train.py").write_text(HEAD + textwrap.dedent(body))
    return cluster.launch("--", sys.executable, cluster.folder / "train.py")


def test_importing_cednode_starts_nothing():
    code = "import os; os.chdir('/proc/self'); bare = len(os.listdir('task'))\n"
    code += "import cednode; print(len(os.listdir('task')) - bare, *os.listdir('fd'))"
    threads, *descriptors = subprocess.check_output([sys.executable, "-c", code]).split()
    assert (int(threads), len(descriptors)) == (0, 4)  # three standard ones, and the listing's


def test_a_blocking_loop_survives_a_crash_and_a_changing_rate(cluster):
    body = """
    marker = os.environ["CEDNODE_OUT"] + "/crashed"
    with cednode.join(start) as member:
        x = member.x
        for step in range(member.round, 400):
            if step == 250 and member.rank == 1 and not os.path.exists(marker):
                open(marker, "w").close()
                os._exit(9)
            x = member.step(x - 2 * member.rank, lr=0.2 if step < 390 else 0.02, loss=1.5)
    """
    assert "restart 1 of 5" in script(cluster, body, checkpoint_every="50ms").ends_with(0)
    np.testing.assert_allclose(list(models(cluster.out).values()), 1, atol=1e-9)
    assert summary(cluster.out)["rounds"] == 400
    assert "only a script of your own" in refusal("launch", cluster.job_file, "--out", cluster.out)


def test_asyncio_members_share_a_process_and_stop_at_a_tolerance(cluster):
    job = cluster.job(problem=None, method={"lr": 0.2}, tolerance=1e-7, rounds=None)
    body = f"""
    async def train(node):
        async with cednode.join_async(start, job="{job}", node=node, out="{cluster.out}") as member:
            while not member.done:
                await member.step(member.x - member.rank)
            return member.round
    async def main():
        print(*await asyncio.gather(*map(train, ["n0", "n1", "n2"])))
    asyncio.run(main())
    """
    plain = {name: value for name, value in os.environ.items() if name != "GRPC_VERBOSITY"}
    program = cluster.spawn(sys.executable, "-c", HEAD + textwrap.dedent(body), env=plain)
    rounds = program.ends_with(0).split()
    assert len(rounds) == 3 > len(set(rounds)) == 1
    np.testing.assert_allclose(list(models(cluster.out).values()), 1, atol=1e-6)


def test_a_script_that_never_closes_still_finishes_cleanly(cluster):
    body = """
    member = cednode.join(start, lr=0.1)
    for _ in range(20):
        member.step(member.x)
    """
    script(cluster, body).ends_with(0)
    assert summary(cluster.out)["rounds"] == 20


def test_good_runs_print_nothing_and_their_members_are_freed(cluster):
    body = """
    import gc, weakref, grpc
    environment, alive = dict(os.environ), []
    for run in range(4):
        with cednode.join(start, out=f"{sys.argv[1]}/{run}", lr=0.1) as member:
            member.step(member.x)
        alive += map(weakref.ref, (member, member._session.run.prepared.learner))
    del member
    gc.collect()
    print(sum(each() is not None for each in alive), environment == os.environ)
    """
    job = cluster.job(nodes=2, problem=None, rounds=None)
    plain = {name: value for name, value in os.environ.items() if name != "GRPC_VERBOSITY"}
    command = [sys.executable, "-c", HEAD + textwrap.dedent(body), cluster.out]
    nodes = [
        cluster.spawn(*command, env=plain | {"CEDNODE_JOB": str(job), "CEDNODE_NODE": node})
        for node in ("n0", "n1")
    ]
    assert [node.ends_with(0) for node in nodes] == ["0 True\n"] * 2


def test_a_script_has_a_session_of_its_own_and_so_no_terminal_to_wait_for(cluster):
    body = """
    with cednode.join(start, lr=0.1):
        print("found", os.getsid(0) == os.getpid(), os.sched_getscheduler(0))
    """
    script(cluster, body).ends_with(0)
    assert f"found True {os.sched_getscheduler(0)}" in (cluster.out / "n1/node.log").read_text()


def test_a_script_under_launch_can_join_again_and_extend_its_run(cluster):
    body = """
    for steps in (5, 5, 9):
        with cednode.join(start, lr=0.1) as member:
            while member.round < steps:
                member.step(member.x)
    print("ended at", member.round)
    """
    assert "restart" not in script(cluster, body).ends_with(0)
    log = (cluster.out / "n1/node.log").read_text()
    assert (log.count("had finished after 5 steps"), "ended at 9" in log) == (1, True)


def test_loops_of_different_lengths_are_told_so(cluster):
    body = """
    with cednode.join(start, lr=0.1) as member:
        for _ in range(10 + member.rank):
            member.step(member.x)
    """
    assert "n0 finished after 10 rounds, but n1 goes on" in script(cluster, body).ends_with(4)


def test_different_learning_rates_stop_the_run(cluster):
    body = """
    with cednode.join(start) as member:
        while True:
            member.step(member.x, lr=0.05 if member.rank == 2 and member.round > 6 else 0.1)
    """
    assert "different learning rates in round 7" in script(cluster, body, nodes=3).ends_with(2)


def test_a_script_that_fails_before_it_joins_is_not_restarted(cluster):
    output = script(cluster, "import tensorflwo").ends_with(2)
    assert "before it joined the run: ModuleNotFoundError" in output
    assert "restart" not in output


def test_a_caught_error_still_fails_the_launch(cluster):
    body = """
    try:
        with cednode.join(start, lr=0.1) as member:
            member.step(np.full(4, np.nan))
    except cednode.Diverged:
        pass
    """
    assert "diverged in round 0" in script(cluster, body).ends_with(3)


def in_this_process(cluster, *loops, **settings):
    """Each loop is one node. Returns what each returned or raised."""
    job = cluster.job(nodes=len(loops), problem=None, rounds=None, **settings)

    async def main():
        joins = (
            partial(cednode.join_async, job=job, node=f"n{i}", out=cluster.out, lr=0.1)
            for i in count()
        )
        running = (loop(join) for loop, join in zip(loops, joins, strict=False))
        return await asyncio.wait_for(asyncio.gather(*running, return_exceptions=True), 100)

    return asyncio.run(main())


def test_a_cancelled_step_is_not_tried_again_and_errors_keep_their_cause(cluster):
    over = asyncio.Event()

    async def impatient(join):
        try:
            async with join(np.zeros(3)) as member:
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(member.step(np.ones(3)), 0.2)
                with pytest.raises(cednode.BadInput, match="cancelled") as caught:
                    await member.step(np.ones(3))
                raise KeyError from caught.value
        finally:
            over.set()

    async def idle(join):
        async with join(np.zeros(3)):
            await over.wait()
            raise EOFError

    error, _ = in_this_process(cluster, impatient, idle)
    assert isinstance(error, KeyError)
    assert isinstance(error.__cause__, cednode.BadInput)


def test_under_evict_a_node_that_has_finished_is_called_again(cluster):
    gone, last = asyncio.Event(), []

    async def stays(join):
        async with join(np.zeros(3)) as member:
            await member.step(member.x - 1)
            await gone.wait()
            while not last or member.round < last[0]:
                await member.step(member.x - 1)
            return member.covers

    async def finishes_and_returns(join):
        async with join(np.zeros(3)) as member:
            await member.step(member.x)
        gone.set()
        shutil.rmtree(cluster.out / "n1")
        async with join(np.zeros(3)) as member:
            while not last or member.round < last[0]:
                await member.step(member.x)
                if len(member.covers) == 2 and not last:
                    last.append(member.round + 30)
            return member.covers

    settings = {"on_peer_loss": "evict", "checkpoint_every": 0}
    assert in_this_process(cluster, stays, finishes_and_returns, **settings) == [["n0", "n1"]] * 2


def test_under_evict_neither_a_wrong_newcomer_nor_a_slow_disk_stops_the_run(cluster, monkeypatch):
    write = saver.write_checkpoint
    monkeypatch.setattr(saver, "write_checkpoint", lambda *what: time.sleep(0.05) or write(*what))
    monkeypatch.setattr(exchange, "MAX_WINDOW", 4)
    last = []

    async def stays(join):
        async with join(np.zeros(3)) as member:
            while not last or member.round < last[0]:
                await member.step(member.x - 1)
            return member.covers

    async def comes_and_goes(join):
        async with join(np.zeros(3)) as member:
            for _ in range(20):
                await member.step(member.x)
        shutil.rmtree(cluster.out / "n1")
        with pytest.raises(cednode.BadInput, match="starting model"):
            async with join(np.zeros(4)):
                pass
        async with join(np.zeros(3)) as member:
            while not last or member.round < last[0]:
                await member.step(member.x)
                if len(member.covers) == 2 and member.round > 20 and not last:
                    last.append(member.round + 30)
            return member.covers

    covers = in_this_process(
        cluster, stays, comes_and_goes, on_peer_loss="evict", checkpoint_every=0
    )
    assert covers == [["n0", "n1"]] * 2
