"""How fast a node answers `POST /predict` while it trains flat out, and what that costs it."""

import csv
import http.client
import json
import socket
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parent.parent))
from cednode.daemon.serving.body import MOST_ROW_SIZE
from cednode.daemon.serving.query import MOST_SCORES
from cednode.daemon.serving.server import MOST_BODY_BYTES, MOST_CALLERS
from tests.cluster import Cluster, peak_memory, wait_for

SECONDS = 3
BATCH = 1000


def draw_rows(count, numbers, texts):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((count, numbers)).round(4).tolist()
    kinds = rng.integers(10, size=(count, texts)).tolist()
    return [
        {f"sensor{place}": value for place, value in enumerate(own)}
        | {f"part{place}": f"Kind {kind}" for place, kind in enumerate(parts)}
        for own, parts in zip(values, kinds, strict=True)
    ]


def post(connection, body):
    connection.request("POST", "/predict", body)
    answer = connection.getresponse()
    answer.read()
    return answer.status


class Served:
    """One node that never waits for a neighbor."""

    def __init__(self, cluster, rows, pace):
        self.cluster, self.port = cluster, cluster.ports[1]
        with (cluster.folder / "rows.csv").open("w") as file:
            labelled = ([*row.values(), "ok" if row["sensor0"] < 1 else "alarm"] for row in rows)
            csv.writer(file).writerows([[*rows[0], "state"], *labelled])
        places = {"address": 0, "serve": 1, "metrics": 50}
        host = {key: f"127.0.0.1:{cluster.ports[place]}" for key, place in places.items()}
        cluster.job(
            topology={"nodes": {"n0": host}, "edges": []},
            problem={"kind": "logistic", "data": "rows.csv"},
            compression={},
            pace=pace,
            rounds=10**9,
        )
        self.process = cluster.run("n0")
        wait_for(lambda: self.process.poll() or self.post_anew(b"[]") == 200)
        assert self.process.poll() is None, self.process.output

    def connect(self):
        return closing(http.client.HTTPConnection("127.0.0.1", self.port))

    def post_anew(self, body):
        with suppress(OSError, http.client.HTTPException), self.connect() as connection:
            return post(connection, body)

    def repeat(self, ask):
        """The seconds of each request, and the node's steps a second meanwhile."""
        seconds, first, began = [], self.cluster.round(), time.perf_counter()
        while (started := time.perf_counter()) < began + SECONDS:
            assert ask() == 200
            seconds.append(time.perf_counter() - started)
        return seconds, (self.cluster.round() - first) / (time.perf_counter() - began)


def time_requests(node, rows):
    one, batch = json.dumps(rows[:1]).encode(), json.dumps(rows[:BATCH]).encode()
    _, alone = node.repeat(lambda: time.sleep(0.1) or 200)
    with node.connect() as kept:
        for label, ask in {
            "one row, kept alive": lambda: post(kept, one),
            "one row, new connections": lambda: node.post_anew(one),
            f"{BATCH:,} rows": lambda: post(kept, batch),
        }.items():
            seconds, steps = node.repeat(ask)
            median, tail = statistics.median(seconds), statistics.quantiles(seconds, n=100)[-1]
            rate = f", {BATCH * len(seconds) / sum(seconds):,.0f} a second" * (label[0] != "o")
            print(
                f"  {label}: median {1e3 * median:.2f} ms, 99% {1e3 * tail:.2f} ms{rate}; "
                f"training at {steps / alone:.0%} of {alone:,.0f} steps a second"
            )


def weigh(node, rows):
    def peak():
        return f"{peak_memory(node.process.pid) / 2**20:.1f} MiB"

    row = json.dumps([0 if type(c) is float else "" for c in rows[0].values()]).encode()
    largest = b"[%s]" % b",".join([row] * min(MOST_SCORES, MOST_BODY_BYTES // (len(row) + 2)))
    print(f"  peak memory: {peak()}", end="")
    assert node.post_anew(largest) == 200
    print(f"; {peak()} with the largest request", end="", flush=True)
    with ThreadPoolExecutor(4) as callers:
        list(callers.map(node.post_anew, [largest] * 4))
    print(f"; {peak()} with four at once", end="")
    stalled = [socket.create_connection(("127.0.0.1", node.port)) for _ in range(2 * MOST_CALLERS)]
    start = b'POST /predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999\r\n\r\n[{"a":['
    for each in stalled:
        with suppress(OSError):
            each.sendall(start + b"[]," * (MOST_ROW_SIZE // 3 - 10))
    time.sleep(SECONDS)
    assert node.post_anew(b"[%s]" % row) == 200
    print(f"; {peak()} with {len(stalled)} that stall in the largest row")
    for each in stalled:
        each.close()


def main():
    for pace, numbers, texts in (("own", 8, 2), ("rounds", 8, 2), ("own", 16, 4)):
        print(f"pace: {pace}, {numbers} columns of numbers and {texts} of text")
        rows = draw_rows(2000, numbers, texts)
        with tempfile.TemporaryDirectory() as folder, closing(Cluster(Path(folder))) as cluster:
            node = Served(cluster, rows, pace)
            time_requests(node, rows)
            weigh(node, rows)


if __name__ == "__main__":
    main()
