"""L-BFGS, which evaluates its closure many times in a step, and learns from the differences.

It goes most of the way to the minimum of what it is shown. Shown a node's own loss, it would rest
at the mean of the nodes' own optima, whatever is done to the weights afterwards. So it sees

    loss(w) + c·(w − w₀) + ρ/2·‖w − w₀‖²

as in ADMM. c is the correction that Adam gets too, and w₀ is where the step began. The last term is
zero at rest, and keeps a flat direction from turning c into a long step.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch.optim import LBFGS

from cednode.torch.bits import dense
from cednode.torch.optimizers import parameters_of

_LEFT, _SHIFT = "cednode_left", "cednode_shift"  # in its state: the weights and c − ρ·w₀, last time


class Proximal:
    """For one step."""

    def __init__(
        self, optimizer: LBFGS, terms: Mapping[torch.Tensor, tuple[torch.Tensor, float]]
    ) -> None:
        """`terms` has c and ρ by parameter. Both are negative under `maximize`."""
        self._parameters = parameters_of(optimizer)
        self._state = optimizer.state[self._parameters[0]]
        self._terms = {p: (c, rho, p.detach().clone()) for p, (c, rho) in terms.items()}
        is_ascent = optimizer.param_groups[0].get("maximize")  # it then keeps negated gradients
        shifts = {p: c - rho * start for p, (c, rho, start) in self._terms.items()}
        self._mend_history(self._flat(shifts) * (-1 if is_ascent else 1))

    def add_to(self, loss: Any) -> Any:
        """And to the gradients. Call after each evaluation."""
        with torch.no_grad():
            for p, (c, rho, start) in self._terms.items():
                way = p - start
                loss = loss + torch.sum((c + rho / 2 * way) * way).item()
                p.grad = c + rho * way + (0 if p.grad is None else dense(p.grad))
        return loss

    def close(self) -> None:
        self._state[_LEFT] = self._weights()

    def _mend_history(self, shift: torch.Tensor) -> None:
        """It pairs its last move with the gradient's change, but the round has changed both."""
        state = self._state
        if _LEFT in state and state.get("t") and state.get("prev_flat_grad") is not None:
            state["d"] = state["d"] + (self._weights() - state[_LEFT]) / state["t"]
            state["prev_flat_grad"] = state["prev_flat_grad"] + shift - state[_SHIFT]
        else:
            state["n_iter"] = 0  # what it has learned so far is of the bare loss
        state[_SHIFT] = shift

    def _weights(self) -> torch.Tensor:
        return self._flat({p: p.detach() for p in self._terms})

    def _flat(self, parts: Mapping[torch.Tensor, torch.Tensor]) -> torch.Tensor:
        whole = (parts[p] if p in parts else torch.zeros_like(p) for p in self._parameters)
        return torch.cat([part.reshape(-1) for part in whole])
