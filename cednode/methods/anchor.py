"""Where the steps of an attached optimizer start from in each round.

Whatever a node has yet to send, or its neighbors have yet to apply, is zero at the optimum. So is
the momentum. The anchor may thus count any share of them, and the optimum stays where it is.

Nesterov's momentum m on the rounds is a delay: the anchor is m² of the way from x back to a mean of
earlier ones. So the messages hold no momentum, and are as sparse as without it.

A gain on the mean adds to each step of that point. All nodes move by the same, so none sends it.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from cednode import kernel
from cednode.methods.ced_ef import CedEf
from cednode.methods.local_steps import sum_of
from cednode.methods.outlook import Outlook
from cednode.methods.whitening import Shape, length_of, surplus
from cednode.vectors import Update, Vector, blocks

_NEAR = 0.03  # of the squared lengths of all messages so far


class Anchor:
    def __init__(
        self,
        method: CedEf,
        outlook: Outlook,
        lag: int,
        rank: int,
        previews: bool = False,
        shapes: Sequence[Shape] = (),
    ) -> None:
        self._method, self._outlook, self._rank, self._shapes = method, outlook, rank, shapes
        x, is_common = method.x, outlook.is_common
        # Unlike x, this is summed in the order of the nodes, so all have the same bits.
        self._base = x.copy() if is_common else x
        self._travel = np.zeros(1)  # the sum of the squared lengths of this node's messages
        self._of_pending = outlook.pending - (not is_common) if lag else 0.0
        self._pending = np.zeros_like(x) if self._of_pending else None
        self._trailing = x.copy() if outlook.momentum else None
        is_base = not (self._of_pending or outlook.error or outlook.momentum or previews)
        self.point = self._base if is_base else x.copy()

    def follow(self, sent: Update, due: Sequence[Update]) -> None:
        """After the method has absorbed them. This node's own comes first in `due`."""
        beta = self._method.parameters["beta"]
        if self._pending is not None:
            sent.add_to(self._pending, beta)
            for own in due[:1]:
                own.add_to(self._pending, -beta)
        if self._outlook.is_common:
            self._travel += beta**2 * np.square(sent.values).sum()
            in_order = (*due[1 : self._rank + 1], *due[:1], *due[self._rank + 1 :])
            for update in in_order:
                update.add_to(self._base, beta / len(due))
            if self._outlook.mean_gain > 1 and due:
                self._amplify(in_order, beta / len(due))

    def shift(self, own: Update, difference: Update, vector: Vector) -> None:
        """Moves a vector as far as these messages will move the anchor."""
        parameters = self._method.parameters
        at_once = parameters["beta"] * (1 - self._outlook.momentum**2)
        own.add_to(vector, at_once * (1 - self._outlook.pending))
        difference.add_to(vector, -at_once * parameters["gamma"])

    def forget_past(self) -> None:
        if self._trailing is not None:
            self._trailing[:] = self._base

    def close_round(self) -> None:
        if self._trailing is not None:
            _combine(self._trailing, self._behind(self._outlook.momentum))

    def renew(self) -> None:
        """Call between two rounds, unless steps have been taken from `point` and not yet sent."""
        if self.point is self._base:
            return
        method, delayed = self._method, self._outlook.momentum**2
        terms, at_once = self._behind(delayed), 1 - delayed
        if self._pending is not None:
            terms.append((at_once * self._of_pending, self._pending))
        if error := self._outlook.error:
            terms.append((at_once * error * method.parameters["beta"], method.e))
        _combine(self.point, terms)

    def common_near(self, weights: Vector) -> Vector | None:
        """The model that all nodes have, if these weights lead it by little of the way so far."""
        if not self._outlook.is_common:
            return None
        common = self._base
        if self._trailing is not None:
            _combine(common := np.empty_like(common), self._behind(self._outlook.momentum**2))
        lead = sum(
            np.square(weights[: common.size][b] - common[b]).sum() for b in blocks(common.size)
        )
        return common if lead <= _NEAR * self._travel[0] else None

    def arrays(self) -> dict[str, Vector]:
        arrays = {"pending": self._pending, "trailing": self._trailing}
        if self._outlook.is_common:
            arrays |= {"common": self._base, "travel": self._travel}
        if self.point is not self._base:
            arrays["anchor_point"] = self.point
        return {name: array for name, array in arrays.items() if array is not None}

    def _amplify(self, due: Sequence[Update], weight: float) -> None:
        """Call once the base holds these messages."""
        momentum = self._outlook.momentum
        step = self._base - (self._base if self._trailing is None else self._trailing)
        step *= momentum * (1 - momentum)
        for update in due:
            update.add_to(step, weight * (1 - momentum))
        extra = surplus(step, self._base, self._shapes, self._outlook.mean_gain)
        self._travel += length_of(extra) ** 2
        for vector in (self._method.x, self._base, self._trailing):
            if vector is not None:
                vector += extra

    def _behind(self, share: float) -> list[tuple[float, Vector]]:
        """A share of the way back to the trailing mean. An entry at rest keeps its very bits."""
        if self._trailing is None:
            return [(1.0, self._base)]
        return [(share, self._trailing), (-share, self._base), (1.0, self._base)]


def _combine(out: Vector, terms: Sequence[tuple[float, Vector]]) -> None:
    """The first vector may be `out`."""
    if not (kernel.compiled and kernel.compiled.combine(out, *chain(*terms))):
        for block in blocks(out.size):
            out[block] = sum_of(terms, block)
