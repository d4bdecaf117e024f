"""Emulated links against their settings, the prediction, and real delay and rate limits.

The real links need root, iproute2, vde-switch and vde-wirefilter.
"""

import tempfile
from contextlib import closing
from pathlib import Path

from hosts import Namespaces, run_nodes
from runs import SMALL, summary

# 10,000 fp16 values: 20 kB a message
LARGE = "problem: {kind: least-squares, synthetic: {rows: 4, features: 10000}}\ncompression: none\n"


def emulated(job, links, nodes=2):
    """Seconds a round, as measured and as predicted, and the bits a second on a link."""
    topology = f"{{graph: ring, nodes: {nodes}, links: {links}}}"
    real, simulated = (
        summary(command, f"{job}topology: {topology}") for command in ("launch", "simulate")
    )
    rate = 8 * real["nodes"]["n0"]["wire_bytes"] / min(2, nodes - 1) / real["seconds"]
    return real["seconds"] / real["rounds"], simulated["predicted_seconds"] / real["rounds"], rate


def between_namespaces(folder, job, **link):
    """Seconds a round, and the bytes sent by n0's count and by its interface's."""
    with closing(Namespaces(2, **link)) as hosts:
        last = run_nodes(hosts, Path(tempfile.mkdtemp(dir=folder)), job)[0]
        return last["seconds"] / last["round"], last["wire_bytes"], hosts.sent_bytes(0)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        delayed, capped = SMALL + "rounds: 400\n", LARGE + "rounds: 50\n"
        for nodes in (4, 2):
            latency, predicted, _ = emulated(delayed, "{latency: 20ms}", nodes)
            print(
                f"20 ms, {nodes} nodes: a round takes {latency / 0.02:.3f} times the latency;",
                end=" ",
            )
            print(f"predicted / real {predicted / latency:.3f}")
        cap, predicted, rate = emulated(capped, "{bandwidth: 1Mbit}")
        print(f"1 Mbit/s: measured {rate / 1e6:.3f} Mbit/s; predicted / real {predicted / cap:.3f}")
        for label, job, link, emulation in [
            ("20 ms", delayed, {"delay_ms": 20}, latency),
            ("1 Mbit/s", capped, {"rate": "1mbit"}, cap),
        ]:
            real, counted, on_interface = between_namespaces(folder, job, **link)
            print(f"{label}: emulated / real {emulation / real:.3f};", end=" ")
            print(f"wire_bytes {counted:,}, interface {on_interface:,}")


if __name__ == "__main__":
    main()
