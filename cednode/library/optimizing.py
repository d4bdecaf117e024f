"""The session of a script whose own optimizer takes the steps. It knows nothing of PyTorch."""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol

from cednode.daemon.node import Node
from cednode.daemon.run import Run
from cednode.daemon.setting_up import Timed
from cednode.library.session import Session
from cednode.library.starting import Parcel, share_start
from cednode.library.timed_steps import TimedSteps
from cednode.methods.attached.moves import Move
from cednode.methods.attached.pieces import Piece, Pieces
from cednode.methods.steps import Source
from cednode.peer.plans.timing import Timing
from cednode.peer.plans.unevenness import Unevenness, sketch
from cednode.peer.set_up import stages
from cednode.peer.set_up.attached import Attached, AttachedPreparation, Layout
from cednode.problems.manifest import Manifest
from cednode.vectors import Vector, norm

log = logging.getLogger(__name__)

Packed = Mapping[str, Vector]

_LOAD = 0.5  # an edit of this share of the weights' length is a load


class Script(Protocol):
    """A framework's side of the session."""

    def manifest(self, node: Node) -> Manifest | None:
        """Its tensors, for set-up."""

    def parcel(self, node: Node, agreed: Manifest) -> Parcel:
        """Raises BadInput unless this script has the run's tensors."""

    def arrange(self, node: Node, agreed: Manifest | None) -> tuple[Vector, Layout]:
        """Its own start, in the order that all nodes have."""

    def pack(self) -> Packed:
        """Its state as of its last step, for a checkpoint."""


class OptimizerSession(Session[Attached]):
    """Its timed steps do move the weights. The first round sends them along with its own."""

    def __init__(self, node: Node, script: Script) -> None:
        super().__init__(node, None)
        self.batches = 0  # in this node's data loader
        self._start: Vector | None = None
        self._is_resumed, self._restored = node.is_resuming, node.restored_arrays
        self._script = script
        self._timed = TimedSteps()
        self._lengths: list[tuple[float, float]] = []  # by piece: of its gradients and its steps
        self._sketches: dict[int, Vector] = {}  # by timed step
        self._has_warned_of_load = False

    @property
    def has_ended(self) -> bool:
        """Whether the run is complete as it stands."""
        return bool(self.run) and not self.node.peer.waits_for_others

    @property
    def is_timing(self) -> bool:
        return not self._is_resumed and len(self._timed.seconds) < self.node.job.timed_steps

    @property
    def scales(self) -> Sequence[float]:
        """By piece, as in the plan. A piece that has none gets its steps corrected instead."""
        return self.run.prepared.plan.scales if self.run and not self.is_timing else ()

    @property
    def weights(self) -> Vector:
        """The node's copy of the script's. All its state lies where this does."""
        return self._tracker.w

    def take_start(self) -> Vector:
        """The model that the nodes agreed on. Call it once, after joining."""
        start, self._start, self._timed = self._start, None, TimedSteps()
        assert start is not None
        return start

    def take_restored(self) -> Packed:
        """What `pack` gave for the checkpoint, if there is one. Call it once, after joining."""
        restored, self._restored = self._restored, {}
        return restored

    async def join(self) -> None:
        node = self.node
        self._preparation = preparation = await self._prepare()
        self._tracker = preparation.tracker
        if not node.is_resuming:
            self._start = await node.agree_on_start(preparation)
            self._tracker.w[:] = self._start[: self._tracker.w.size]
            return
        self._start = preparation.start_on_resuming(node.peer.agreed)
        run = await self.begin()
        if node.peer.has_taken_all_steps and node.peer.waits_for_others:
            await run.step(None)  # the rest of that round

    async def begin(self) -> Run[Attached]:
        scales = tuple(g / step if step else 0.0 for g, step in self._lengths)
        unevenness = Unevenness.of([*self._sketches.values()])
        shown = Timing(batches=self.batches, scales=scales, unevenness=unevenness)
        # These steps also make the optimizer's state and are measured, so the faster ones count.
        faster = sorted(self._timed.seconds)[: len(self._timed.seconds) // 2 + 1]
        return await self._set_up(Timed(faster, shown), packed=self._packed)

    def before_step(self, pieces: Pieces) -> bool:
        """Keeps the script's edits, and brings in the last round. True if the pieces changed."""
        self.node.network.raise_if_halted()
        self.require_another_round()
        self._notice_edits(pieces)
        if not self.run:
            return False
        self.run.notice_move()  # first, so that Ctrl-C cannot save a model that is half renewed
        return self.run.prepared.moves.go_on(pieces)

    def bring_in(self, pieces: Pieces) -> bool:
        """The same, where no step follows."""
        self.node.network.raise_if_halted()
        self._notice_edits(pieces)
        return self.run.prepared.moves.go_on(pieces) if self.run else False

    def note_gradient(self, number: int, gradient: Vector) -> None:
        """In a timed step."""
        step = len(self._timed.seconds)
        self._sketches[step] = self._sketches.get(step, 0) + sketch(gradient, number)

    def measure(self, number: int, piece: Piece, gradient_norm: float, rate: float) -> None:
        """After a timed step, for a piece whose optimizer wants y in its gradient."""
        self._lengths += [(0.0, 0.0)] * (number + 1 - len(self._lengths))
        step = norm(piece.entries - self._tracker.w[piece.where]) / rate
        gradients, steps = self._lengths[number]
        if math.isfinite(gradient_norm + step):
            self._lengths[number] = gradients + gradient_norm, steps + step

    def room_for_gradients(self) -> Vector | None:
        assert self.run
        return self.run.prepared.moves.room_for_gradients()

    def correct_gradients(self, gradients: Pieces, scales: Sequence[float], out: Vector) -> None:
        assert self.run
        self.run.prepared.moves.correct_gradients(gradients, scales, out)

    def take_part_of_step(self, pieces: Pieces, shares: Sequence[float]) -> None:
        """For an optimizer that others follow within one step."""
        if self.run and not self.is_timing:
            self.run.prepared.moves.correct(pieces, shares)
        else:
            self._tracker.follow(pieces)

    def take_timed_step(self, pieces: Pieces) -> None:
        self._tracker.follow(pieces)
        self._timed.note_step()

    def source_of(self, move: Move) -> Source:
        assert self.run
        return self.run.prepared.source_of(move)

    def after_step(self, pieces: Pieces) -> None:
        if self.run:
            self.run.prepared.moves.after_step(pieces)

    def hold(self, pieces: Pieces) -> None:
        """The script has taken its last step."""
        self._notice_edits(pieces)
        if self.run:
            self.run.prepared.moves.hold()

    def write_weights(self, pieces: Pieces) -> None:
        """As of the checkpoint."""
        assert self.run
        self.run.prepared.moves.write(pieces)

    async def _prepare(self) -> AttachedPreparation:
        node, script, restart = self.node, self._script, self.node.restart
        if node.is_resuming:
            agreed = stages.manifest_in(node.peer.agreed)
        else:
            own = await node.worker.run_aside(partial(script.manifest, node))
            agreed = await node.agree_on_tensors(own)
        if agreed:
            parcel = await node.worker.run_aside(partial(script.parcel, node, agreed))
            await share_start(node, parcel)
        if restart.good and not _suits(stages.manifest_in(restart.good.agreed), agreed):
            restart = restart._replace(good=None)  # its numbers would mean something else
        start, layout = await node.worker.run_aside(partial(script.arrange, node, agreed))
        return AttachedPreparation(node.job, node.name, start, layout, restart, node.restored_state)

    def _notice_edits(self, pieces: Pieces) -> None:
        if self.run:
            share = self.run.prepared.moves.notice_edits(pieces)
        else:
            share = self._tracker.notice_edits(pieces, self._tracker.w)
        if share > _LOAD and not self._has_warned_of_load:
            self._has_warned_of_load = True
            log.warning(
                "the script has replaced the weights, and this node goes on from them. Do the same "
                "on every node, or do it before `attach`, which gives all nodes the first one's"
            )

    def _packed(self) -> Packed:
        return self._restored or self._script.pack()  # the script may not have got it back yet


def _suits(stored: Manifest | None, agreed: Manifest | None) -> bool:
    return stored.suits(agreed) if stored and agreed else stored is agreed
