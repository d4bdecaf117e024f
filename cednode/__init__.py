"""Decentralized learning over slow, unreliable networks."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cednode.compat.names import Forwarder
from cednode.errors import BadInput, CednodeError, Diverged, PeerLost
from cednode.version import __version__ as __version__

if TYPE_CHECKING:
    from cednode.compress import Compressor
    from cednode.library.asynchronous import AsyncMember, join_async
    from cednode.library.blocking import Member, join
    from cednode.methods import Method
    from cednode.predicting.model import Model, load_model
    from cednode.problems.custom import Context, Objective
    from cednode.vectors import Update

__all__ = [
    "AsyncMember",
    "BadInput",
    "CednodeError",
    "Compressor",
    "Context",
    "Diverged",
    "Member",
    "Method",
    "Model",
    "Objective",
    "PeerLost",
    "Update",
    "join",
    "join_async",
    "load_model",
]

sys.meta_path.append(Forwarder())

# Loaded on first use: importing cednode must start nothing, and even NumPy starts threads.
_HOMES = {
    "AsyncMember": "library.asynchronous",
    "join_async": "library.asynchronous",
    "Member": "library.blocking",
    "join": "library.blocking",
    "Context": "problems.custom",
    "Objective": "problems.custom",
    "Compressor": "compress",
    "Method": "methods",
    "Update": "vectors",
    "Model": "predicting.model",
    "load_model": "predicting.model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cednode' has no attribute {name!r}")
    return getattr(import_module(f"cednode.{_HOMES[name]}"), name)
