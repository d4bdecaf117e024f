"""Checkpoints of formats 1 to 7, as today's.

All have one layout, but each adds what an older reader would skip: 2 the rule for default
parameters, 3 the plan, 4 an attached optimizer's state and a schedule's boost, 5 that optimizer's
anchor, 6 its whitening, 7 the gain on the nodes' mean, and 8 a script's tensors by name, the
model's name, one array for each record, and the tally's outages, round trips and losses.
"""

from collections.abc import Mapping
from zlib import crc32

import numpy as np

from cednode.vectors import Vector

_ANCHORS = ["anchor_point", "common", "x"]
_RECORDS = {"steps": ("taken", "pace_sum"), "ballot": ("rate_sum", "vote", "agreed")}


def upgraded_arrays(stored: Mapping[str, Vector]) -> tuple[dict[str, Vector], list[str]]:
    """Returns them, and the names of those whose sum is the model."""
    arrays = dict(stored)
    for record, fields in _RECORDS.items():
        if all(field in arrays for field in fields):
            arrays[record] = np.concatenate([arrays.pop(field) for field in fields])
    if "rates" in arrays:  # with one step a round, it was worked out each time
        arrays.setdefault("rate_checksum", np.array([crc32(arrays["rates"].tobytes())], float))
    if "moves" not in arrays:
        return arrays, ["x"]
    model = [name for name in _ANCHORS if name in arrays][:1]
    if "kept.edits" in arrays:
        arrays["edits"] = arrays.pop("kept.edits")
        model.append("edits")
    return arrays, model


def comparable_settings(stored: Mapping[str, str]) -> dict[str, str]:
    """The last release neither stored nor sent MoTEF's momentum, so it cannot be compared."""
    is_motef = stored.get("method.name") == "motef"
    return {k: v for k, v in stored.items() if not (is_motef and k == "method.momentum")}


def is_placeholder(name: str, array: Vector) -> bool:
    """`CedEF` stored an empty array for its momentum while it had none."""
    return name.startswith("kept.") and not array.size
