"""Whole runs on very slow links, with default settings, against the time that their bytes need.

It needs root and iproute2. The runs mostly wait, so they run side by side, but start one by one.
"""

import itertools
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from hosts import Namespaces, run_nodes

RATES = (32, 128, 1000)  # kbit/s
ROUNDS = {1: 60, 30: 4, 120: 2}  # by the seconds that a message takes
QUEUES = ("50ms", "5s")
# Where the queue is, and who fills it: at a router, TCP learns of it only by losing packets.
PATHS = {"at the sender, BBR": ("sent", "bbr"), "at a router, CUBIC": ("received", "cubic")}


def ratio(kbit, seconds, rounds, queue, path, cut_every=None, *, begun):
    """From the start of the processes to their exit, over the time of the payloads alone.

    It adds to `begun` a file that will exist once set-up is over.
    """
    features = kbit * 1000 * seconds // 16
    job = f"problem: {{kind: least-squares, synthetic: {{rows: 1, features: {features}}}}}\n"
    job += f"compression: none\nrounds: {rounds}\n"
    limited, congestion = PATHS[path]
    hosts = Namespaces(2, f"{kbit}kbit", queue=queue, limits=[limited], congestion=congestion)
    over = threading.Event()

    def keep_cutting():
        while cut_every and not over.wait(cut_every):
            hosts.cut()

    with closing(hosts), tempfile.TemporaryDirectory() as folder:
        (cutter := threading.Thread(target=keep_cutting)).start()
        begun.append(Path(folder, "n0/history.jsonl"))
        started = time.monotonic()
        try:
            last = run_nodes(hosts, Path(folder), job)[0]
            return (time.monotonic() - started) / (8 * last["payload_bytes"] / (1000 * kbit))
        finally:
            over.set()
            cutter.join()


def main():
    cells = [
        (kbit, seconds, ROUNDS[seconds], queue, path)
        for seconds, kbit, queue, path in itertools.product(reversed(ROUNDS), RATES, QUEUES, PATHS)
    ]
    cells += [(kbit, 60, 2, *rest, 20) for kbit, *rest in itertools.product(RATES, QUEUES, PATHS)]
    with ThreadPoolExecutor(len(cells)) as pool:
        running = {}
        for cell in cells:
            running[cell] = pool.submit(ratio, *cell, begun=(begun := []))
            while not (running[cell].done() or (begun and begun[0].exists())):
                time.sleep(0.1)
            time.sleep(1)  # for its first gradient
        for (kbit, seconds, _, queue, path, *cut), future in running.items():
            print(f"{kbit:>5} kbit/s, {seconds:>3} s a message, {queue:>4} queue {path}", end="")
            print(", cut every 20 s" * bool(cut), end=": ")
            print(
                f"failed: {future.exception()}" if future.exception() else f"{future.result():.2f}"
            )


if __name__ == "__main__":
    main()
