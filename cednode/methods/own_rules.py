"""The default step at own pace."""

from dataclasses import replace

from cednode.methods.base import Conditions
from cednode.methods.rules import choose_parameters, fitted_decay
from cednode.methods.schedule import Schedule

PARAMETERS = frozenset({"alpha", "drag", "recency"})

_RECENCY = 4.0  # step t counts t³ times, so the mean is about a fifth of the run behind


def choose_own_step(
    given: float | None, known: Conditions, is_stochastic: bool
) -> tuple[dict[str, float], Schedule]:
    """A step that is given stays as it is. A chosen one starts as in rounds with no compression.

    drag: with S steps between two turns of its best edge, a node's step is at most 1/(S·drag). At
        L̄, those steps then cannot take it all the way to its own optimum.
    recency: if not 0, the model is a mean of the node's points, which ends the noise of batches far
        sooner than the decay does.
    """
    if given:
        return {"alpha": given, "drag": 0.0, "recency": 0.0}, Schedule()
    known = replace(known, delta=1.0, keeps_edges=False)
    chosen = choose_parameters({}, known)
    rate, drag = chosen["alpha"] * chosen["beta"], known.require_curvature().mean
    parameters = {"alpha": rate, "drag": drag, "recency": _RECENCY * is_stochastic}
    return parameters, fitted_decay(known, rate, is_stochastic)
