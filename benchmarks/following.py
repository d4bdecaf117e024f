"""What it costs to follow logs: a start, a look at files without news, and new rows."""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from cednode.problems.census import Census
from cednode.problems.logs.follower import Follower
from cednode.problems.spec import ProblemSpec, Window

sys.path.append(str(Path(__file__).parent.parent))
from tests.cluster import peak_memory

HEADER = ",".join(f"f{place}" for place in range(20)) + ",site,state\n"


def lines(rows):
    cells = np.random.default_rng().normal(size=(rows, 20)).round(3).tolist()
    return "".join(f"{str(row)[1:-1]},s{n % 5},{row[0] > 0}\n" for n, row in enumerate(cells))


def milliseconds(work, times=1):
    started = time.process_time()
    for _ in range(times):
        work()
    return f"{1000 * (time.process_time() - started) / times:,.1f} ms"


def measure(folder, window):
    for day in range(1000):
        (folder / f"{day}.csv").write_text(HEADER + lines(500))
    spec = ProblemSpec("logistic", folder / "*.csv", follow=True, window=Window(window))
    follower, before = Follower(spec, spec.data, 0), peak_memory(os.getpid())
    print("start", milliseconds(lambda: follower.objective(Census.merge([follower.census()]))))
    follower.keep_stable(follower.present.objective.curvature())
    x = follower.present.objective.initial()

    def poll(text=""):
        with (folder / "999.csv").open("a") as file:
            file.write(text)
        list(follower.poll(x))

    row, many = lines(1), lines(10_000)
    print("nothing new", milliseconds(poll, 50))
    print("one row", milliseconds(lambda: poll(row), 50))
    print("10,000 rows", milliseconds(lambda: poll(many)))
    print(f"memory {(peak_memory(os.getpid()) - before) / 2**20:.0f} MiB more at its peak")
    print(f"in a checkpoint {len(follower.bookmark):,} B")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        measure(Path(name), int(sys.argv[1]) if sys.argv[1:] else Window().rows)
