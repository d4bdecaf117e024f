"""Classes and functions that a release offered, and that nothing here needs any more."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cednode.job import Job
from cednode.methods import Cadence, CedEf
from cednode.methods.attached import anchor, moves
from cednode.methods.attached.edits import EditTracker as Trail
from cednode.methods.attached.lookahead import Lookahead
from cednode.methods.attached.pieces import Pieces
from cednode.methods.attached.transforms import TRANSFORMS, Shape, in_effect
from cednode.peer.in_rounds.message_log import MessageLog as Tape
from cednode.peer.plans.choice import OptimizerKind, choose
from cednode.peer.plans.timing import Timing
from cednode.peer.set_up.trainer import ProblemPreparation, Trainer
from cednode.rngs import Rngs as Dice

__all__ = ["Agent", "Anchor", "Dice", "Moves", "Outlook", "Tape", "Trail", "settle"]


class Agent(ProblemPreparation):
    """After `begin`, it stands for its `Trainer`."""

    _trainer: Trainer | None = None

    def begin(self, agreed: Sequence[bytes], resumed: bool = False) -> None:
        self._trainer = self.conclude(agreed, resumed)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._trainer, name)


def settle(
    job: Job, size: int, timing: Timing, may_whiten: bool = False, is_sgd: bool = False
) -> Job:
    return choose(job, size, timing, OptimizerKind(False, may_whiten, is_sgd)).written_into(job)


@dataclass(frozen=True)
class Outlook:
    pending: float = 1.0
    error: float = 0.0
    momentum: float = 0.0
    is_common: bool = False
    mean_gain: float = 1.0


class Anchor(anchor.Anchor):
    def __init__(
        self,
        method: CedEf,
        outlook: Outlook,
        lag: int,
        rank: int,
        previews: bool = False,
        shapes: Sequence[Shape] = (),
    ) -> None:
        lookahead = Lookahead(outlook.pending, outlook.error, outlook.is_common)
        transforms = {"momentum": outlook.momentum, "mean_gain": outlook.mean_gain}
        cadence = Cadence(2, lag, overlap=int(previews))
        super().__init__(method, lookahead, cadence, rank, transforms, shapes)


class Moves(moves.Moves):
    def __init__(
        self,
        method: CedEf,
        anchor: Anchor,
        trail: Trail,
        count: int,
        looks_ahead: bool,
        gain: float,
        delta: float,
        shapes: Sequence[Shape] = (),
    ) -> None:
        chain, self._method, self.trail = anchor.chain, method, trail
        chain.shapes = shapes or chain.shapes
        for key, value in in_effect({"gain": gain, "whiten": bool(shapes)}).items():
            chain.add(TRANSFORMS[key](value, chain))
        super().__init__(method, anchor, trail, Cadence(count, int(bool(looks_ahead))), delta)

    def take(self, pieces: Pieces, shares: Sequence[float], rate: float) -> None:  # type: ignore[override]
        super().take(moves.Move(pieces, shares, rate))

    def rest(self) -> None:
        super().take(moves.no_move(self.point))
