"""The learning methods, each with its rule for default parameters."""

from collections.abc import Mapping

from cednode.catalog import Catalog, blame
from cednode.errors import BadInput, listing
from cednode.methods.base import (
    RULE_FOR_NETWORKS,
    RULE_FOR_NEW_JOBS,
    RULES,
    Conditions,
    Curvature,
    Gradient,
    Method,
)
from cednode.methods.cadence import Cadence
from cednode.methods.ced_ef import CedEf
from cednode.methods.ced_ef_by_edge import CedEfByEdge
from cednode.methods.cedas import Cedas
from cednode.methods.choco import Choco
from cednode.methods.deepsqueeze import DeepSqueeze
from cednode.methods.ed import ExactDiffusion
from cednode.methods.mixing import Mixer
from cednode.methods.motef import Beer, Motef
from cednode.methods.schedule import Schedule
from cednode.methods.steps import LocalSteps, Steps

METHODS = Catalog[Method](
    Method,
    "cednode.methods",
    {
        "ced-ef": CedEf,
        "ed": ExactDiffusion,
        "cedas": Cedas,
        "beer": Beer,
        "motef": Motef,
        "choco": Choco,
        "deepsqueeze": DeepSqueeze,
    },
)


def parameters_for(name: str, given: Mapping[str, float], known: Conditions) -> dict[str, float]:
    """What a method's `choose` makes of those that are given."""
    kind = METHODS[name]
    try:
        chosen = {key: float(value) for key, value in kind.choose(given, known).items()}
    except Exception as error:
        raise blame(kind, "choose()", error) from error.__cause__
    if chosen.keys() != kind.limits.keys():
        raise BadInput(
            f"{name}: choose() gave {listing(chosen)}, and its limits name {listing(kind.limits)}"
        )
    return chosen


__all__ = [
    "METHODS",
    "RULES",
    "RULE_FOR_NETWORKS",
    "RULE_FOR_NEW_JOBS",
    "Cadence",
    "CedEf",
    "CedEfByEdge",
    "Conditions",
    "Curvature",
    "Gradient",
    "LocalSteps",
    "Method",
    "Mixer",
    "Schedule",
    "Steps",
    "parameters_for",
]
