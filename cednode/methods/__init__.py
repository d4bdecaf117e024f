"""The learning methods, each with its rule for default parameters."""

from cednode.methods.base import Conditions, Curvature, Gradient, Method
from cednode.methods.ced_ef import CedEf
from cednode.methods.mixing import Mixer
from cednode.methods.schedule import Schedule

METHODS: dict[str, type[Method]] = {"ced-ef": CedEf}

__all__ = ["METHODS", "Conditions", "Curvature", "Gradient", "Method", "Mixer", "Schedule"]
