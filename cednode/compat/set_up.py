"""The summaries of set-up, between today's records and the fields that every release reads."""

from collections.abc import Sequence
from functools import reduce
from typing import Any
from zlib import crc32

Fields = dict[str, Any]


def outgoing(fields: Fields) -> Fields:
    """Of a survey or a start. Today's fields stay, since an older node skips them."""
    if "rule" in fields:
        return fields | {"brisk": fields["rule"] == "brisk"}
    plan = fields["plan"]
    return fields | {"plan": plan | older_plan_fields(plan)} if plan else fields


def incoming(fields: object) -> object:
    if not isinstance(fields, dict):
        return fields
    if "shapes" in fields:  # format 1 has neither a rule's name nor its flag
        return {"rule": "brisk" if fields.get("brisk") else "safe"} | fields
    plan = fields.get("plan")
    if not isinstance(plan, dict) or "transforms" in plan:
        return fields
    outlook = {**plan.get("outlook", {})}
    keys = {key: plan[key] for key in ("gain",) if key in plan}
    keys |= {key: outlook[key] for key in ("momentum", "mean_gain") if key in outlook}
    keys |= {"whiten": 1.0} if plan.get("whitens") else {}
    return fields | {"plan": plan | {"transforms": [*keys.items()], "lookahead": outlook}}


def older_plan_fields(plan: Fields) -> Fields:
    """Before 0.2.0, each transform was a field."""
    keys = dict(plan["transforms"])
    on_rounds = {"momentum": keys.get("momentum", 0.0), "mean_gain": keys.get("mean_gain", 1.0)}
    outlook = plan["lookahead"] | on_rounds
    return {"gain": keys.get("gain", 1.0), "whitens": bool(keys.get("whiten")), "outlook": outlook}


def ready_checksums(
    agreed: Sequence[bytes],
    rule: str,
    is_restart: bool,
    has_new_defaults: bool,
    is_by_tensor: bool,
) -> list[int]:
    """This node's, and then those of older releases that would run the same set-up otherwise.

    A release skips the fields of set-up that it does not know. So each field that changes the run
    also adds a word to the checksum, which that release then cannot match.
    """
    words = [b"brisk"] * (rule == "brisk") + [b"restart"] * is_restart
    words += [b"plan"] * has_new_defaults + [b"tensors"] * is_by_tensor
    checksum = reduce(lambda crc, body: crc32(body, crc), agreed, 0)
    return [crc32(b"".join(words[:count]), checksum) for count in range(len(words), -1, -1)]
