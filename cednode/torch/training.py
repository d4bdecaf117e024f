"""A node around a script's optimizers: what happens before and after each of their steps."""

import logging
import math
from functools import partial
from zlib import crc32

import numpy as np
import torch
from torch.optim import Optimizer

from cednode.errors import BadGradient
from cednode.library.bridge import Bridge
from cednode.library.optimizing import OptimizerSession
from cednode.library.session import Place, open_session
from cednode.methods.pieces import Pieces
from cednode.peer.attached import Layout
from cednode.problems.objective import Arrays
from cednode.results.tensors import named_tensors
from cednode.torch import generators
from cednode.torch.buffers import Buffers
from cednode.torch.gradients import Gradients
from cednode.torch.loops import Loops
from cednode.torch.models import describe_tensors
from cednode.torch.optimizers import Optimizers, wants_corrected_gradients
from cednode.torch.script_state import ScriptState
from cednode.torch.weights import Weights, flat_type, flatten, scatter, views
from cednode.vectors import Vector

log = logging.getLogger(__name__)

_MOST_SKIPPED = 25  # steps in a row; then the model is to blame, and not a batch


class Training:
    def __init__(self, model: torch.nn.Module, optimizers: Optimizers, place: Place) -> None:
        """Returns once all nodes have the same weights, or this one has its checkpoint's."""
        self.steps = 0  # of the script's loop, which after a crash is behind the checkpoint
        self.loops = Loops(self)
        self._optimizers, self._buffers = optimizers, Buffers(model)
        self.state = ScriptState(
            optimizers, self._buffers, describe_tensors(model, optimizers.trained)
        )
        trained = set(optimizers.trained)
        others = dict.fromkeys([*optimizers.frozen, *model.parameters()])
        self._frozen = [p for p in others if p not in trained and p.is_floating_point()]
        self._type = flat_type([*trained, *self._frozen])
        self._weights = Weights(optimizers.trained, self._type)
        self._gradients = Gradients(optimizers, self._type)
        self._stepped: list[Optimizer] = []  # in the step under way
        self._corrected: list[int] = []  # the tensors whose gradient has y in it
        self._gradient_norm = 0.0
        self._is_told = self._is_new = False
        self._skipped_in_a_row = self._skipped = 0
        self._frozen_versions: list[int] = []
        self.bridge = self._join(place)
        self.session = self.bridge.session
        self.session.describe = self._conclude
        with self.bridge.stepping():
            self._take_start(self.session.take_start())
            if restored := self.session.take_restored():
                self.state.unpack(restored)
                self._resume()
            else:
                self.state.take(0, self.loops.position, 0)

    @property
    def done(self) -> bool:
        return self.session.node.peer.is_at_end and not self._is_behind

    @property
    def run_id(self) -> int:
        return crc32(self.session.node.peer.agreed[1])

    @property
    def _is_behind(self) -> bool:
        return self.steps < int(self.state.stored.get("steps", 0))

    @property
    def _is_skipped(self) -> bool:
        return math.isnan(self._gradient_norm)

    def jump_to(self, steps: int) -> None:
        """The script's loop has that many steps behind it."""
        self.steps, self._is_told = steps, True
        if self.state.stored and not self._is_behind:
            self._load()

    def follow_loaded_optimizer(self, steps: int) -> None:
        """A framework has resumed from a checkpoint of its own."""
        if self.state.stored:
            self.steps, self._is_told = steps, True

    def longest_loader(self, own: int) -> int:
        with self.bridge.stepping():
            self.session.batches = self.session.batches or own
            if not self.session.run:
                self.bridge.wait(self.session.begin())
        return self.known_length(own)

    def known_length(self, own: int) -> int:
        """Of a loader with `own` batches, once it is evened out."""
        run = self.session.run
        return max(own, run.prepared.batches) if run and own == self.session.batches else own

    def show_progress(self, share: float | None, is_mid_loop: bool) -> None:
        if share is not None:
            self.session.node.state.script.share_done = share
        self.bridge.in_mid_loop = is_mid_loop

    def before_step(self, optimizer: Optimizer) -> None:
        """Call once the gradients are there."""
        with self.bridge.stepping():
            if self._is_behind:
                self._pass_over(optimizer)
                return
            if not self._is_new:
                self._begin_new_steps()
            self._gradient_norm = self._gradients.read(optimizer)
            if self._is_skipped:
                self._skip(optimizer)
            else:
                self._skipped_in_a_row = 0
            self.bridge.catch_up()
            if self.session.before_step(self._weights.read()):
                self._weights.write()
            self._corrected = []
            if wants_corrected_gradients(optimizer) and not self._is_skipped:
                self._correct_gradients(optimizer)

    def after_step(self, optimizer: Optimizer) -> None:
        """A step ends when all optimizers have had their turn, or one of them has had two."""
        self._gradients.show()
        is_over = optimizer in self._stepped or len(self._stepped) + 1 == len(self._optimizers.all)
        self._stepped = [] if is_over else [*self._stepped, optimizer]
        with self.bridge.stepping():
            if not self._is_behind:
                self._take_step(optimizer, is_over)
            elif is_over:
                self.steps += 1
                if not self._is_behind:
                    self._load()
                    generators.restore(self.state.stored["dice"])

    def save(self) -> None:
        if self.bridge.is_open and (run := self.session.run) and self._is_new:
            with self.bridge.stepping():
                self.bridge.catch_up()
                self.bridge.wait(run.save())

    def close(self, error: BaseException | None) -> None:
        session = self.session
        if self.bridge.is_open and error is None:
            with self.bridge.stepping():
                self._end()
        self.bridge.close(error)
        if session.run and (final := session.run.final_model) is not None:
            scatter(final[: session.run.prepared.x.size], self._optimizers.trained)
            session.run.final_model = None

    def _conclude(self, pooled: Vector) -> Arrays:
        """From another thread, while the script waits in `close`."""
        if pooled.size:
            self._buffers.take_pooled(pooled)
        return named_tensors(self.state.for_model_file(self._buffers.copy()))

    def _join(self, place: Place) -> Bridge[OptimizerSession]:
        optimizers, frozen = self._optimizers, self._frozen
        sizes = [sum(p.numel() for p in each) for each in (optimizers.trained, frozen)]
        start = flatten([*optimizers.trained, *frozen, *self._buffers.floats], self._type)
        if not np.isfinite(start[: sum(sizes)]).all():
            raise ValueError("a model must start with finite numbers")
        np.nan_to_num(start[sum(sizes) :], copy=False, nan=0, posinf=0, neginf=0)
        shapes = [tuple(p.shape) for p in optimizers.trained]
        layout = Layout(
            trained=sizes[0],
            frozen=sizes[1],
            is_adaptive=optimizers.is_adaptive,
            shapes=shapes,
            may_whiten=optimizers.gains_from_whitening,
            is_sgd=optimizers.is_sgd,
        )
        make = partial(OptimizerSession, start=start, layout=layout, pack=self.state.pack)
        choices = {"lr": optimizers.rates, "model": (start.size, start.dtype.name, *sizes)}
        return Bridge(open_session(place, make, choices, is_attached=True))

    def _take_start(self, start: Vector) -> None:
        tensors = [*self._optimizers.trained, *self._frozen, *self._buffers.floats]
        for tensor, agreed in zip(
            tensors, views(np.require(start, None, "W"), tensors), strict=True
        ):
            own = tensor.detach()
            is_kept = (own.to(agreed) == agreed).to(own.device) | ~own.isfinite()
            if not is_kept.all():
                own.copy_(torch.where(is_kept, own, agreed.to(own)))

    def _resume(self) -> None:
        stored, session = self.state.stored, self.session
        self.loops.resume_at, session.batches = self.state.stored_position, stored["batches"]
        session.node.state.script.steps = stored["steps"]
        if not stored["has_ended"]:
            session.after_step(self._weights.read())
        self._load()
        if stored["has_ended"] and session.has_ended:
            session.warn_of_finished_run(stored["steps"])
            self._is_told = True

    def _load(self) -> None:
        self.state.load()
        self.session.write_weights(self._weights.read())
        self._weights.write()

    def _pass_over(self, optimizer: Optimizer) -> None:
        self._gradients.hide(optimizer)
        self.session.node.network.raise_if_halted()
        if not self._is_told:
            self._is_told = True
            log.warning(
                "this node has resumed at step %s, but the script's loop has started from its "
                "beginning, so that many steps are passed over. With `peer.epochs`, `peer.batches` "
                "or `peer.steps`, the loop starts where it stopped",
                f"{self.state.stored['steps']:,}",
            )

    def _begin_new_steps(self) -> None:
        self._is_new, self.loops.resume_at = True, None
        if self.state.stored:
            self.state.go_on()
        self.session.batches = self.session.batches or self.loops.loader_length
        self._frozen_versions = [p._version for p in self._frozen]
        if self.loops.is_in_use and self._optimizers.has_scheduler and not self.state.has_scheduler:
            log.warning(
                "the optimizer has a scheduler, which a crash would set back; pass it to the loop, "
                "as in `peer.epochs(10, scheduler)`"
            )
        if not self.session.run and not self.session.is_timing:
            self.bridge.wait(self.session.begin())

    def _skip(self, optimizer: Optimizer) -> None:
        if getattr(optimizer, "found_inf", None) is not None:
            return  # a GradScaler has told a fused optimizer, which skips the step by itself
        self._skipped, self._skipped_in_a_row = self._skipped + 1, self._skipped_in_a_row + 1
        if self._skipped_in_a_row == _MOST_SKIPPED:
            raise BadGradient(f"its last {_MOST_SKIPPED} gradients are not finite")
        if self._skipped.bit_count() == 1:
            log.warning(
                "step %s is skipped, since its gradient is not finite (%s so far)",
                f"{self.steps:,}",
                f"{self._skipped:,}",
            )
        self._gradients.hide(optimizer)

    def _correct_gradients(self, optimizer: Optimizer) -> None:
        if not (known := self.session.scales):
            return
        scales = [
            (place, known[place] / highest)
            for place, _, highest in self._optimizers.rates_of(optimizer)
            if place < len(known) and known[place] and highest
        ]
        self._gradients.correct(optimizer, scales, self.session.correct_gradients)
        self._corrected = [place for place, _ in scales]

    def _measure(self, optimizer: Optimizer, pieces: Pieces) -> None:
        for place, rate, _ in self._optimizers.rates_of(optimizer):
            gradient = self._optimizers.trained[place].grad
            if gradient is None or gradient.is_sparse:
                continue
            entries = gradient.detach().to("cpu", self._type).numpy()
            self.session.note_gradient(place, entries)
            if rate and wants_corrected_gradients(optimizer):
                length = gradient.detach().norm(dtype=self._type).item()
                self.session.measure(place, pieces[place], length, rate)

    def _take_step(self, optimizer: Optimizer, is_over: bool) -> None:
        session, pieces = self.session, self._weights.read()
        shares, norm = self._optimizers.shares(optimizer), self._gradient_norm
        for place in self._corrected:
            shares[place] = 0.0
        if self._is_skipped:
            shares, norm = [0.0] * len(shares), 0.0
        elif session.is_timing:
            self._measure(optimizer, pieces)
        if not is_over:
            session.take_part_of_step(pieces, shares)
            self._weights.write()
            return
        self._buffers.heal()
        self.steps = session.node.state.script.steps = self.steps + 1
        self.state.take(self.steps, self.loops.position, session.batches)
        if session.is_timing:
            session.take_timed_step(pieces)
            if not session.is_timing and not session.run:
                self.bridge.wait(session.begin())
            return
        self.bridge.step(session.move(pieces, shares, max(self._optimizers.rates), norm))
        session.after_step(pieces)
        self._weights.write()

    def _end(self) -> None:
        session, stored = self.session, self.state.stored
        self.bridge.catch_up()
        if self._is_behind or stored.get("has_ended"):
            self._load()
        if not stored.get("has_ended"):
            steps, position = self.steps, self.loops.position
            if self._is_behind:
                steps, position = stored["steps"], self.state.stored_position
            if stored:
                self.state.go_on()
            self._buffers.heal()
            session.hold(self._weights.read())
            self.state.take(steps, position, session.batches, has_ended=True)
        if session.node.job.finish == "average":
            session.beside = self._buffers.to_pool(self._type)
        if session.node.state.script.share_done is not None:
            session.node.state.script.share_done = 1.0
        if self._is_new and self._frozen_versions != [p._version for p in self._frozen]:
            log.warning(
                "parameters that no attached optimizer trains have changed, so they may differ "
                "between nodes; pass every optimizer to `attach`"
            )
