"""What a job's `pace` means for its other keys."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

from cednode.compress import Compression
from cednode.job.budget import Budget
from cednode.job.document import Value
from cednode.job.method import MethodSpec, written_in
from cednode.methods.attached.transforms import TRANSFORMS

_FOR_BOTH = (
    "name",
    "lr",
    "schedule",
    "timed_steps",
    *(key for key, kind in TRANSFORMS.items() if not kind.needs_rounds),
)
_LONGEST_SCHEDULE = 10**10  # one that is a share of a run without limit is longer
_BUDGET = "a budget needs `pace: own`; in rounds, it would hold up all nodes"
_FOR_ROUNDS = "this is for `pace: rounds`; at own pace, the links choose for themselves. Remove it"


def at_its_pace(given: dict[str, Any], fields: dict[str, Value]) -> dict[str, Any]:
    """Takes and returns the arguments of a `Job`."""
    if given.get("pace") != "own":
        if "duration" in fields:
            fields["duration"].fail(
                "this needs `pace: own`; a run in rounds ends after its `rounds`"
            )
        if getattr(given.get("problem"), "follow", False):
            fields["problem"].fail(
                "`follow` needs `pace: own`; rounds must repeat on the same rows"
            )
        topology = given["topology"]
        if "budget" in fields:
            fields["budget"].fail(_BUDGET)
        if topology.budgets or any(host.budget != Budget() for host in topology.hosts.values()):
            fields["topology"].fail(_BUDGET)
        return given
    method, compression = given.get("method", MethodSpec()), given.get("compression", Compression())
    if method.name != MethodSpec.name:
        fields["method"].fail(f"{method.name} needs `pace: rounds`")
    if compression.kind != Compression.kind:
        fields["compression"].fail(f"`pace: own` sends with topk; {compression.kind} needs rounds")
    for key, field in written_in(fields["method"]).items() if "method" in fields else ():
        if key not in _FOR_BOTH and key not in given["auto"]:
            field.fail(_FOR_ROUNDS + ", or give lr" * (key == "alpha"))
    if method.schedule and method.schedule.boost > 1:
        fields["method"].fail("a schedule's boost needs `pace: rounds`; remove it")
    if method.schedule and method.schedule.rounds > _LONGEST_SCHEDULE and "problem" in fields:
        fields["method"].fail("the job gives no `rounds`, so its schedule needs its own, in steps")
    chosen = given["written"] - given["auto"]
    compression = replace(
        compression,
        keep=compression.keep if "keep" in chosen else Fraction(1),
        values=compression.values if "values" in chosen else "4bit",
    )
    return {"on_peer_loss": "evict"} | given | {"compression": compression, "auto": frozenset()}
