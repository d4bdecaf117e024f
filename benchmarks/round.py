"""A round of a small model on a 4-node ring, beside bare gRPC and gloo; and its framing."""

import os
import subprocess
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

from runs import SMALL, summary
from timing import in_turn, ratio, spread

sys.path.append(str(Path(__file__).parent.parent))
from tests.relay import Relay

ROUNDS = 1000


def rival(kind):
    script = [sys.executable, Path(__file__).with_name("swap.py"), kind]
    quiet = os.environ | {
        "GRPC_VERBOSITY": "NONE",
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    processes = [
        subprocess.Popen(
            [*script, str(rank), "7400", str(ROUNDS)], stdout=subprocess.PIPE, env=quiet
        )
        for rank in range(4)
    ]
    return max(float(process.communicate()[0]) for process in processes)


def cednode():
    topology = "topology: {graph: ring, nodes: 4, port: 7410, metrics_port: 7420}\n"
    return (
        summary("launch", f"{SMALL}{topology}rounds: {ROUNDS}\ncheckpoint_every: 1s")["seconds"]
        / ROUNDS
    )


def overhead(links, rounds):
    """All that TCP carries between two nodes, set-up included, less the payloads, a message."""
    nodes = (
        "{a: {address: '127.0.0.1:7430'}, b: {address: '127.0.0.1:7432', listen: '127.0.0.1:7431'}}"
    )
    topology = f"topology: {{nodes: {nodes}, edges: [[a, b]], links: {links}}}\n"
    with closing(Relay(7432, ("127.0.0.1", 7431))) as relay:
        sent = summary("launch", f"{SMALL}{topology}rounds: {rounds}")["nodes"].values()
    return (relay.carried - sum(node["payload_bytes"] for node in sent)) / (2 * rounds)


def main():
    measures = {
        "cednode": cednode,
        "gRPC swap": partial(rival, "grpc"),
        "gloo": partial(rival, "gloo"),
    }
    times = in_turn(measures, 3)
    for name, figures in times.items():
        print(f"{name:<16}{spread(figures, 1000, ' ms')}")
    print(f"cednode / swap  {ratio(times['cednode'], times['gRPC swap'])}")
    print(f"gloo / cednode  {ratio(times['gloo'], times['cednode'])}")
    print(f"bytes beyond the payload: {overhead('{}', 2000):.1f} a message on loopback,", end=" ")
    print(f"{overhead('{latency: 20ms}', 500):.1f} with 20 ms links")


if __name__ == "__main__":
    main()
