"""What a script says of its own training."""

import math
from collections.abc import Mapping

from msgspec import Struct

MAX_FIGURES = 32
_LONGEST_NAME = 64


class Figures(Struct, omit_defaults=True):
    """Threads share it, so `named` is replaced and never changed."""

    steps: int | None = None
    share_done: float | None = None  # of the script's loop, where that is known
    named: dict[str, float] = {}  # the latest of each, the loss aside
    share_averaged: float | None = None  # while the final average is under way

    def update(self, figures: Mapping[str, float]) -> None:
        """A figure that is not finite is no longer shown."""
        for name in figures:
            if not (
                isinstance(name, str) and 0 < len(name) <= _LONGEST_NAME and name.isprintable()
            ):
                raise ValueError(
                    f"a figure's name is 1 to {_LONGEST_NAME} printable characters, not {name!r}"
                )
        named = {k: v for k, v in {**self.named, **figures}.items() if math.isfinite(v)}
        if len(named) > MAX_FIGURES:
            raise ValueError(f"a script can report at most {MAX_FIGURES} different figures")
        self.named = named

    @classmethod
    def of_all(cls, nodes: "list[Figures]") -> "Figures":
        """The slowest node's progress, and each figure's mean over the nodes that have it."""
        values: dict[str, list[float]] = {}
        for node in nodes:
            for name, value in node.named.items():
                values.setdefault(name, []).append(value)
        averaged = [node.share_averaged for node in nodes if node.share_averaged is not None]
        return cls(
            min((node.steps for node in nodes if node.steps is not None), default=None),
            min((node.share_done for node in nodes if node.share_done is not None), default=None),
            {name: sum(each) / len(each) for name, each in values.items()},
            sum(averaged) / len(averaged) if averaged else None,
        )
