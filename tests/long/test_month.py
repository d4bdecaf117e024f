"""Thirty days in virtual time, with rows that keep coming, crashes and outages."""

import gc
from types import FunctionType, ModuleType

import numpy as np

from cednode.results.history import last_recorded
from tests.fleets import UNEVEN, Troubled, own_job

HOUR = 3600


def objects_held_by(peer, besides):
    """How many there are, and the length of all arrays and bytes among them."""
    seen, left, length = set(map(id, besides)), [peer], 0
    while left:
        if id(each := left.pop()) in seen or isinstance(each, type | ModuleType | FunctionType):
            continue
        seen.add(id(each))
        left += gc.get_referents(each)
        length += each.nbytes if isinstance(each, np.ndarray) else 0
        length += len(each) if isinstance(each, bytes) else 0
    return len(seen), length


def test_thirty_days_leave_no_more_state_than_three():
    links = {"latency": "500ms", "budget": "50MB/d"}
    topology = {"graph": "ring", "nodes": 3, "links": links}
    topology["delay"] = {f"n{rank}": "100ms" for rank in range(3)}
    fleet = Troubled(own_job(topology=topology, problem=UNEVEN | {"batch": 8}))
    fleet.disk_losses, days = 0, []
    for day in range(30):
        for hour in range(0, 24, 6):
            fleet.sites[f"n{hour % 3}"].peer.notice_new_rows(0.02)
            fleet.wait(5 * HOUR)
            for node in fleet.sites:
                fleet.save(node)
            if hour == 0:  # n0 lives through it all
                fleet.crash(HOUR * fleet.random.random() ** 3, f"n{1 + day % 2}")
            elif hour == 12:
                fleet.break_link(HOUR * fleet.random.random() ** 3)
            fleet.wait(HOUR)
        peer, (ledger, arrays) = fleet.sites["n0"].peer, fleet.disks["n0"]
        stored = len(ledger) + sum(array.nbytes for array in arrays.values())
        days.append((stored, *objects_held_by(peer, [fleet]), len(fleet._queue), peer.round))
    assert len(fleet.sites["n0"].events) > 20
    assert fleet.error() < 0.01
    early, late = np.max(days[:3], axis=0), np.max(days[-3:], axis=0)
    print(f"\nstored bytes, objects, their bytes, timers, clock: {early}, then {late}")
    assert all((late - early)[:-1] <= (16, 40, 64, 10))

    # The second half of a run adds this many lines to its history, however long it is.

    assert len(set(map(last_recorded, range(late[-1] // 2, late[-1])))) <= 34
