"""Local steps that a script's own optimizer takes, on arrays of its own.

    w = anchor;  H times:  w += (the optimizer's step at w) − s·y/(H·gain)
    Δ = gain·(w − anchor) − P·u

s is the learning rate as a share of its highest so far. Scaling y itself would need all nodes to
do so in the same round. This way their rates may differ, and a step that is skipped has s = 0.

An optimizer such as Adam scales each entry by that node's own gradients, so y could cancel its step
where the gradients do not sum to zero. For it, s = 0, and y is added to the gradient instead.
"""

from collections.abc import Sequence
from enum import IntEnum
from itertools import chain
from typing import Any

import numpy as np

from cednode import kernel
from cednode.methods.anchor import Anchor
from cednode.methods.base import Terms
from cednode.methods.ced_ef import CedEf
from cednode.methods.local_steps import Local, sum_of
from cednode.methods.pieces import Piece, Pieces, fill_from
from cednode.methods.trail import Trail
from cednode.methods.whitening import Shape, whitened
from cednode.vectors import Update, Vector, blocks, cells_of

_ALL = slice(None)


class _Phase(IntEnum):
    AT_W = 0
    AT_ANCHOR = 1  # w is not kept up, which saves a pass
    SENT = 2  # the way to w is in a message, so the script must go on from the next anchor


class Moves(Local):
    advice = "lower the optimizer's learning rate, and if that does not help, method.gain"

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
        """With the `shapes` of the script's tensors, each round's move is whitened."""
        self.trail = trail
        self.is_outrun = False  # whether others have trained on since this node's last step
        self._method, self._anchor = method, anchor
        self._count, self._looks_ahead, self._gain, self._delta = count, looks_ahead, gain, delta
        self._shapes = shapes
        self._preview: tuple[Update, Update] | None = None  # until the step that follows it
        self._counts = np.zeros(3)
        self._phase, self._taken, self._rate_sum = cells_of(self._counts)

    @property
    def point(self) -> Vector:
        return self._anchor.point if self._phase[0] == _Phase.AT_ANCHOR else self.trail.w

    def result(self, is_at_end: bool) -> Vector:
        if self.is_outrun:
            self._anchor.renew()
        return self._start() if self.is_outrun else self.point

    def common_result(self, result: Vector) -> Vector | None:
        return self._anchor.common_near(result) if self.trail.edits is None else None

    def follow(self, sent: Update, due: Sequence[Update]) -> None:
        self._anchor.follow(sent, due)

    def preview(self, own: Update, difference: Update) -> None:
        self._preview = own, difference

    def notice_jump(self) -> None:
        self._anchor.forget_past()

    def notice_edits(self, pieces: Pieces) -> float:
        if share := self.trail.notice_edits(pieces, self.point):
            self._leave_anchor()
        return share

    def hold(self) -> None:
        """Keeps the script's weights, whatever becomes of the anchor."""
        if self._phase[0] == _Phase.AT_ANCHOR:
            self.trail.w[:] = self._anchor.point
            self._leave_anchor()

    def go_on(self, pieces: Pieces) -> bool:
        """Call between two rounds. Returns whether the pieces have been set to the new model."""
        if self._phase[0] != _Phase.SENT:
            return False
        self._anchor.renew()
        if self.trail.edits is None:
            self._phase[0] = _Phase.AT_ANCHOR
        else:
            np.add(self._anchor.point, self.trail.edits, out=self.trail.w)
            self._phase[0] = _Phase.AT_W
        self.write(pieces)
        return True

    def write(self, pieces: Pieces) -> None:
        fill_from(pieces, self.point)

    def correct(self, pieces: Pieces, shares: Sequence[float]) -> None:
        """Call with all pieces after an optimizer has stepped. Each has its own s."""
        self._leave_anchor()
        if not any(shares):
            self.trail.follow(pieces)
            return
        for (where, weights), share in zip(pieces, shares, strict=True):
            w = self.trail.w[where]
            if not share:
                w[:] = weights
                continue
            terms = self._terms(where, share)
            if not (kernel.compiled and kernel.compiled.correct(weights, w, *chain(*terms))):
                for block in blocks(w.size):
                    w[block] = weights[block] = weights[block] - sum_of(terms, block)

    def correct_gradients(self, gradients: Pieces, scales: Sequence[float], out: Vector) -> None:
        """A scale is a gradient's size over its step's, alike at all nodes."""
        shares: Any = np.array(scales) / self._count / self._gain
        if kernel.compiled:
            terms = self._method.correction(shares)
            kernel.compiled.correct_gradients(gradients, out, *chain(*terms))
            return
        for (where, own), scale in zip(gradients, scales, strict=True):
            terms = self._terms(where, scale)
            for block in blocks(own.size):
                out[where][block] = sum_of(terms, block).astype(out.dtype) + own[block]

    def take(self, pieces: Pieces, shares: Sequence[float], rate: float) -> None:
        """In place of `correct`, for what counts as a step of the round."""
        is_last = self._count_step(rate)
        is_in_w = self._looks_ahead or bool(self._shapes) or not is_last
        if is_in_w:
            self.correct(pieces, shares)
        if self._take_preview():
            self.write(pieces)
        if is_last:
            if is_in_w:
                pieces, shares = [Piece(_ALL, self._end())], [0.0]
            start = self._publish_edits()
            for (where, weights), share in zip(pieces, shares, strict=True):
                self._method.propose_move(
                    where, weights, start[where], self._gain, share / self._count
                )
            self._phase[0] = _Phase.SENT

    def rest(self) -> None:
        """In place of `take`, once the script has no more steps. Call `hold` first."""
        self._take_preview()
        if self._count_step(0.0):
            end = self._start() if self._phase[0] == _Phase.SENT else self._end()
            self._method.propose_move(_ALL, end, self._start(), self._gain, 0.0)
            self._phase[0] = _Phase.SENT

    def close(self) -> None:
        self._method.pace = float(self._rate_sum[0]) / self._method.base_rate
        self._taken[0] = self._rate_sum[0] = 0
        self._anchor.close_round()

    def propose(self) -> Sequence[Vector]:
        return (self._method.outgoing,)

    def arrays(self) -> dict[str, Vector]:
        trail, outgoing = self.trail, self._method.outgoing
        own = {"w": trail.w, "fresh": trail.fresh, "outgoing": outgoing, "moves": self._counts}
        return own | self._anchor.arrays()

    def _terms(self, where: slice, share: float) -> Terms:
        (of_y, y), (of_u, u) = self._method.correction(share / self._count / self._gain)
        return (of_y, y[where]), (of_u, u[where])

    def _take_preview(self) -> bool:
        preview, self._preview = self._preview, None
        if preview is None or self._phase[0] == _Phase.SENT:
            return False
        for vector in (self._anchor.point, self.trail.w):
            self._anchor.shift(*preview, vector)
        return True

    def _count_step(self, rate: float) -> bool:
        self._taken[0] += 1
        self._rate_sum[0] += rate
        return bool(self._taken[0] == self._count)

    def _leave_anchor(self) -> None:
        if self._phase[0] == _Phase.AT_ANCHOR:
            self._phase[0] = _Phase.AT_W

    def _start(self) -> Vector:
        anchor, edits = self._anchor.point, self.trail.edits
        return anchor if edits is None else anchor + edits

    def _end(self) -> Vector:
        """Where the round's steps count to."""
        w = self.trail.w
        return whitened(w, self._start(), self._shapes, self._gain) if self._shapes else w

    def _publish_edits(self) -> Vector:
        """Returns where the round's steps count from.

        The trickle is a small part of what a message holds anyway, so that a loaded model is not
        disturbed. It keeps up with edits that recur, as a clamp's do. And it never dries up, so
        that nodes whose edits differ come to agree.
        """
        start, fresh, most = self._start(), self.trail.fresh, self._delta / 4
        if (edits := self.trail.edits) is not None and (length := np.abs(edits).sum()):
            usual = self._method.parameters["beta"] * np.abs(self._method.outgoing).sum()
            share = (most * usual + 2 * fresh.min()) / length
            fresh[:] = 0, fresh[0]
            trickle = edits * float(np.clip(share, most / 250, most))
            edits -= trickle
            start -= trickle / self._gain
        return start
