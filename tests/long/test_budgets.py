"""Half an hour within the budgets, by the kernel's counts. CEDNODE_TEST_MINUTES shortens it."""

import os
import time

import numpy as np
import pytest

from tests.system.conftest import hosts, root  # noqa: F401 - fixtures
from tests.system.metered import WINDOW, Metered

SECONDS = 60 * float(os.environ.get("CEDNODE_TEST_MINUTES", "30"))
DAY = 86400
EDGE, WRITES, CPU = 50e6 / DAY, 20e6 / DAY, 0.1  # a second
# A budget by the day holds over each half hour. A shorter run may spend the same savings.
ALLOWED_SECONDS = SECONDS + 0.15 * max(0, 1800 - SECONDS)


@pytest.mark.timeout(SECONDS + 300)
def test_gateways_keep_their_budgets_and_then_idle(cluster, hosts):  # noqa: F811
    budget = {"writes": "20MB/d", "cpu": "10%"}
    fleet = Metered(cluster, hosts, edge="50MB/d", budget=budget)
    carried, started = hosts.carried_bytes(0), time.monotonic()

    def go_on(until, rows_a_second):
        while time.monotonic() < started + until * SECONDS:
            time.sleep(1)
            if rows_a_second:
                fleet.add_rows(rows_a_second)
        return time.monotonic(), hosts.carried_bytes(0), fleet.uses()

    def report(name, before, after):
        seconds, shares = after[0] - before[0], []
        print(f"\n{name}, {seconds:.0f} s: on the link {(after[1] - before[1]) / seconds:.0f} B/s")
        for rank, (old, new) in enumerate(zip(before[2], after[2], strict=True)):
            shares.append((new.processor - old.processor) / seconds)
            print(
                f"  n{rank}: {shares[-1]:.2%} of a core, wrote {new.written - old.written:,} B, "
                f"holds {new.memory / 2**20:.1f} MiB"
            )
        return max(shares)

    for rank in (2, 1, 0):
        fleet.start(rank)
    first = started, carried, fleet.uses()
    warm = go_on(0.2, rows_a_second=5)
    fleet.truth = np.roll(fleet.truth, 1)
    busy = go_on(0.5, rows_a_second=round(8 * WINDOW / SECONDS) + 1)
    trickle = go_on(0.7, rows_a_second=1)
    settled = go_on(0.85, rows_a_second=0)
    last = go_on(1, rows_a_second=0)

    report("start", first, warm)
    assert report("a drift", warm, busy) < CPU
    report("a row a second", busy, trickle)
    assert report("idle", settled, last) < 0.02
    assert report("all", first, last) < CPU
    on_link, written = last[1] - carried, max(use.written for use in last[2])
    print(f"link: {on_link:,} of {EDGE * ALLOWED_SECONDS:,.0f} B")
    print(f"writes: {written:,} of {WRITES * ALLOWED_SECONDS:,.0f} B")
    assert on_link < EDGE * ALLOWED_SECONDS
    assert written < WRITES * ALLOWED_SECONDS
    for early, late in zip(warm[2], last[2], strict=True):
        assert late.memory < min(early.memory + (3 << 20), 80 << 20)
    for node in fleet.nodes.values():
        node.terminate()
        node.wait()
    agreements = [fleet.agreement(rank) for rank in range(3)]
    print("agreement with the truth:", np.round(agreements, 3))
    assert min(agreements) > 0.95
