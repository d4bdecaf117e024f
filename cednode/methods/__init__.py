"""The learning methods, each with its rule for default parameters."""

from cednode.methods.base import (
    RULE_FOR_NETWORKS,
    RULE_FOR_NEW_JOBS,
    RULES,
    Conditions,
    Curvature,
    Gradient,
    Method,
)
from cednode.methods.ced_ef import CedEf
from cednode.methods.ced_ef_by_edge import CedEfByEdge
from cednode.methods.cedas import Cedas
from cednode.methods.choco import Choco
from cednode.methods.deepsqueeze import DeepSqueeze
from cednode.methods.ed import ExactDiffusion
from cednode.methods.local_steps import LocalSteps
from cednode.methods.mixing import Mixer
from cednode.methods.motef import Beer, Motef
from cednode.methods.schedule import Schedule

METHODS: dict[str, type[Method]] = {
    "ced-ef": CedEf,
    "ed": ExactDiffusion,
    "cedas": Cedas,
    "beer": Beer,
    "motef": Motef,
    "choco": Choco,
    "deepsqueeze": DeepSqueeze,
}

__all__ = [
    "METHODS",
    "RULES",
    "RULE_FOR_NETWORKS",
    "RULE_FOR_NEW_JOBS",
    "CedEfByEdge",
    "Conditions",
    "Curvature",
    "Gradient",
    "LocalSteps",
    "Method",
    "Mixer",
    "Schedule",
]
