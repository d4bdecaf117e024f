"""Arguments and attributes that a release offered on classes which have since changed."""

from functools import partial, wraps
from types import SimpleNamespace
from typing import Any, TypeVar

import msgspec

from cednode.compat.set_up import older_plan_fields

C = TypeVar("C", bound=type[Any])

_KEYS = ("gain", "momentum", "whiten", "mean_gain")


def with_transforms_as_fields(method_spec: C) -> C:
    today = method_spec.__init__

    @wraps(today)
    def init(self: Any, *arguments: Any, **named: Any) -> None:
        if fields := {key: named.pop(key) for key in _KEYS if key in named}:
            keys = {**named.get("transforms", {}), **fields}
            named["transforms"] = {key: each for key, each in keys.items() if each is not None}
        today(self, *arguments, **named)

    method_spec.__init__ = init
    for key in _KEYS:
        setattr(method_spec, key, property(partial(_transform, key)))
    return method_spec


def with_older_plan_fields(plan: C) -> C:
    for name in ("gain", "whitens", "outlook"):
        setattr(plan, name, property(partial(_plan_field, name)))
    return plan


def _transform(key: str, method_spec: Any) -> Any:
    return method_spec.transforms.get(key)


def _plan_field(name: str, plan: Any) -> Any:
    field = older_plan_fields(msgspec.to_builtins(plan))[name]
    return SimpleNamespace(**field) if isinstance(field, dict) else field
