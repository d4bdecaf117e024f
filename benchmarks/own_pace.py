"""Own pace against rounds on a9a, where a node is slow, a link is thin and a node sleeps.

python benchmarks/own_pace.py [virtual | real | busy | follow | growth]...
"""

import json
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from hiding import AUTO, LOOP, a9a_job, launched, loaded
from hosts import Namespaces, shell
from prometheus_client.parser import text_string_to_metric_families
from runs import CEDNODE
from threadpoolctl import threadpool_limits

from cednode.daemon.storage.checkpoint import read_checkpoint
from cednode.daemon.storage.exporting import model_in
from cednode.errors import BadInput
from cednode.lab.bench import Bench
from cednode.lab.clock import predict_run
from cednode.lab.fleet import Fleet
from cednode.lab.simulate import Simulation
from cednode.lab.simulate_own import start
from cednode.peer.streams.framing import message_wire_length
from cednode.results.summary import Overview

STEP = 0.005  # seconds
LINK = {"latency": f"{8 * STEP}s", "bandwidth": "22.8kbit"}  # 12 entries in four steps
THIN = {"bandwidth": "1.14kbit"}
NAP = 100 * STEP
WITHIN = 3e-3
METRICS = "127.0.0.1:9101"
RESTLESS = f"""
import itertools, sys, time, numpy as np, cednode
job, out, node = sys.argv[1:]
goals = np.random.default_rng().random((50, 100_000), np.float32)
with cednode.join(np.zeros_like(goals[0]), lr=0.01, job=job, node=node, out=out) as member:
    for goal in itertools.cycle(goals):
        time.sleep({STEP})
        member.step(member.x - goal)
"""
FLEETS = {
    "even": (),
    "slow node": ("slow",),
    "thin link": ("thin",),
    "sleeper": ("sleeper",),
    "all three": ("slow", "thin", "sleeper"),
}


def ring(count, troubles):
    """n0 may be ten times slower, and its edge to n1 twenty times thinner."""
    hosts = {
        f"n{rank}": {"address": f"127.0.0.1:{7001 + rank}", "delay": STEP} for rank in range(count)
    }
    edges = [{"between": [f"n{rank}", f"n{(rank + 1) % count}"]} for rank in range(count)]
    hosts["n0"]["delay"] *= 10 if "slow" in troubles else 1
    edges[0] |= THIN if "thin" in troubles else {}
    return {"nodes": hosts, "edges": edges, "links": LINK}


def job_for(count, split, troubles, seed=0):
    return a9a_job("ring", count, split, LINK) | {"topology": ring(count, troubles), "seed": seed}


def is_near(overview, target):
    return all(overview.loss(agent.x) <= target for agent in overview.agents)


def at_own_pace(job, target, sleeps):
    overview = Overview(loaded(job | {"pace": "own", "duration": "1d"}))
    fleet = Fleet(overview.job, overview.agreed)
    for agent in overview.agents:
        start(fleet, agent)
    for nap in range(1000 * sleeps):
        fleet.at((2 * nap + 1) * NAP, partial(fleet.sleep, "n2", NAP))
    seconds = 40 * STEP
    while not is_near(overview, target) and seconds < 300:
        fleet.run(seconds := seconds * 1.05)
    return seconds


def in_rounds(job, target):
    """They are spared the sleep, which is more than `evict` could do for them."""
    overview = Overview(loaded(job | AUTO | {"rounds": 10**6}))
    simulation, rounds = Simulation(overview.agents), 1
    while not is_near(overview, target):
        rounds = max(rounds + 1, round(rounds * 1.05))
        while simulation.round < rounds:
            simulation.step()
    length = message_wire_length(rounds, bytes(overview.agents[0].learner.payload_bytes))
    return predict_run(overview.job, rounds, length, 0.0, 0), rounds, overview.choice


def target_of(job):
    return Bench(loaded(job)).best_loss + WITHIN


def virtual():
    for split in ("iid", "sorted"):
        for name, troubles in FLEETS.items():
            rounds, own = [], []
            for seed in (1, 2, 3):
                target = target_of(job := job_for(8, split, troubles, seed))
                rounds.append(in_rounds(job, target)[0])
                own.append(at_own_pace(job, target, "sleeper" in troubles))
            ratios = np.divide(rounds, own)
            print(
                f"{split}, {name}: rounds {np.median(rounds):.3g} s, own pace {np.median(own):.3g} "
                f"s; {np.median(ratios):.2f} times ({ratios.min():.2f} to {ratios.max():.2f})",
                flush=True,
            )


def real_seconds(job, target):
    """Until all nodes' checkpoints have such a model. n2 is stopped for every other nap."""
    overview = Overview(loaded(job))
    with tempfile.TemporaryDirectory() as folder:
        keys = {"checkpoint_every": "200ms", "peer_timeout": "10min"}
        (path := Path(folder, "job.yaml")).write_text(yaml.safe_dump(job | keys))
        names, run = overview.job.graph.nodes, [*CEDNODE, "run", path, "--out", folder, "--node"]
        nodes = [subprocess.Popen([*run, name], stderr=subprocess.DEVNULL) for name in names]
        try:
            while all(node.poll() is None for node in nodes):
                time.sleep(NAP)
                with suppress(BadInput):  # there are none during set-up
                    saved = [read_checkpoint(Path(folder, name, "checkpoint")) for name in names]
                    nodes[2].send_signal(signal.SIGSTOP)
                    wakes = time.monotonic() + NAP
                    if all(overview.loss(model_in(each)) <= target for each in saved):
                        return max(each.header.tally.seconds for each in saved)
                    time.sleep(max(0, wakes - time.monotonic()))
                    nodes[2].send_signal(signal.SIGCONT)
            raise RuntimeError("a node has ended")
        finally:
            for node in nodes:
                node.kill()
                node.wait()


def real():
    for split in ("iid", "sorted"):
        target = target_of(job := job_for(4, split, FLEETS["all three"]))
        rounds, own = in_rounds(job, target)[0], at_own_pace(job, target, sleeps=True)
        print(f"{split}, in virtual time: rounds {rounds:.3g} s, own pace {own:.3g} s")
        own = real_seconds(job | {"pace": "own", "duration": "1d"}, target)
        rounds = real_seconds(job | AUTO | {"rounds": 10**6}, target)
        print(f"{split}: rounds {rounds:.3g} s, own pace {own:.3g} s; {rounds / own:.1f} times")


def busy():
    """n0 is ten times slower. The others' loops are those of hiding.py."""
    for size in (1000, 100_000):
        links = {"latency": "25ms", "bandwidth": "1Mbit"}
        topology = {"graph": "ring", "nodes": 4, "links": links, "delay": {"n0": 9 * STEP}}
        loop = LOOP.replace("member.step, 1000)", "member.step, 1000 if member.rank else 1)")
        loop = loop.replace(
            'print("share"', '    while not member.done: member.step(noise)\nprint("share"'
        )
        job = {"topology": topology, "pace": "own", "duration": "10s"}
        logs, _ = launched(job, "--", sys.executable, "-c", loop, str(size))
        shares = sorted(float(log.split("share ")[1].split()[0]) for log in logs)[1:]
        print(f"{size:,} parameters: the fast nodes compute {shares[0]:.1%} to {shares[-1]:.1%}")


def watch(hosts, seconds):
    """Moments, and at each host 0's bytes so far, its last message's length, and its round trip."""
    started, rows = time.monotonic(), []
    while (moment := time.monotonic() - started) < seconds:
        text = shell(f"{shlex.join(hosts.inside(0))} curl --silent {METRICS}/metrics")
        found = {m.name: s.value for m in text_string_to_metric_families(text) for s in m.samples}
        length, round_trip = found["cednode_message_bytes"], found["cednode_rtt_seconds"]
        rows.append((moment, hosts.sent_bytes(0), length, round_trip))
        time.sleep(0.25)
    return np.transpose(rows)


def report_changes(hosts):
    """The messages have followed once their length is nearer the new median than the old."""
    old = np.median(watch(hosts, 10)[2])
    for kbit in (200, 2000) * 3:
        hosts.set_rate(f"{kbit}kbit")
        moments, sent, lengths, round_trips = watch(hosts, 30)
        new = np.median(lengths[(late := moments > 15)])
        is_nearer = abs(np.log(lengths / new)) < abs(np.log(lengths / old))
        use = 8 * np.ptp(sent[late]) / np.ptp(moments[late]) / (1000 * kbit)
        seconds, round_trip = moments[is_nearer][0], np.median(round_trips[late])
        print(
            f"to {kbit} kbit/s: from {old:,.0f} to {new:,.0f} bytes in {seconds:.1f} s; "
            f"then {use:.0%} of the link, and round trips of {round_trip:.2f} s",
            flush=True,
        )
        old = new


def follow():
    """Two loops with 100,000 parameters, on a link that tbf shapes."""
    with closing(Namespaces(2, "2000kbit")) as hosts, tempfile.TemporaryDirectory() as folder:
        topology = json.loads(hosts.topology(is_complete=True))
        topology["nodes"]["n0"]["metrics"] = METRICS
        job = {"topology": topology, "pace": "own", "duration": "1d", "tls": "off"}
        (path := Path(folder, "job.yaml")).write_text(yaml.safe_dump(job))
        run = [sys.executable, "-c", RESTLESS, path, folder]
        nodes = [subprocess.Popen([*hosts.inside(n), *run, f"n{n}"]) for n in (0, 1)]
        try:
            time.sleep(10)
            report_changes(hosts)
        finally:
            for node in nodes:
                node.kill()
                node.wait()


def growth():
    costs = []
    for nodes in (10, 100, 1000):
        topology = {"graph": "ring", "nodes": nodes, "links": {"latency": "10ms"}}
        problem = {"kind": "least-squares", "synthetic": {"rows": 20}, "batch": 4}
        overview = Overview(loaded({"topology": topology, "problem": problem, "pace": "own"}))
        fleet = Fleet(overview.job, overview.agreed)
        sites = [start(fleet, agent) for agent in overview.agents]
        started = time.process_time()
        fleet.run(0.25)
        costs.append((time.process_time() - started) / sum(s.peer.pace.steps for s in sites))
        print(f"{nodes:,} nodes: {1e6 * costs[-1]:.0f} µs a step, {costs[-1] / costs[0]:.2f} times")


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or ["virtual", "real", "busy", "follow", "growth"]:
            globals()[part]()
