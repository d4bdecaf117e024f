"""Kills real nodes at random, and starts them again."""

import random
import time

from tests.cluster import wait_for


def run_with_kills(cluster, count, kills, seed):
    """Returns, for each kill in mid-run, the seconds from the restart to the first new round."""
    rng = random.Random(seed)
    nodes, delays = cluster.run_all(count), []
    for kill in range(kills):
        time.sleep(rng.uniform(0, 0.4))
        reached = max(cluster.round(rank) for rank in range(count))
        victims = rng.sample(range(count), [1, count, 1, 2, 1][kill % 5])
        for rank in victims:
            assert nodes[rank].poll() is None, nodes[rank].output
            nodes[rank].kill()
        for rank in victims:
            nodes[rank].wait()
        reached = max(reached, *(cluster.round(rank) for rank in range(count)))
        restarted = time.monotonic()
        for rank in victims:
            nodes[rank] = cluster.run(f"n{rank}")
        if kill % 4 == 0:  # the next kill finds these starting, or in set-up
            time.sleep(rng.uniform(0.3, 1.5))
        else:
            wait_for(lambda: cluster.round(victims[0]) > reached + count)  # noqa: B023
            delays.append((len(victims), time.monotonic() - restarted))
    return nodes, delays
