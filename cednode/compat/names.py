"""Forwards the module names that a release offered to where their code is today."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# By today's package, the modules that were in the one above it
_ROOMS = {
    "peer.plans": "choice plan timing unevenness",
    "peer.set_up": "agreement attached loop preparation trainer",
    "peer.learning": "boost elastic ending learner step_size trailers",
    "peer.in_rounds": "averaging exchange joining ledger membership message_log rounds",
    "peer.streams": "frames framing handshake pipe stall",
    "daemon.links": "dialer emulation link liveness network options probing resolver server "
    "sockets tls",
    "daemon.storage": "checkpoint divergence exporting fallbacks folder saver",
    "daemon.watching": "measures metrics recorder state status stopwatch",
    "methods.attached": "anchor moves pieces",
}
MOVED = {
    f"{room.partition('.')[0]}.{name}": f"{room}.{name}"
    for room, names in _ROOMS.items()
    for name in names.split()
} | {
    "daemon.aftermath": "daemon.storage.recovery",
    "daemon.strangers": "daemon.links.admission",
    "dice": "rngs",
    "methods.local_steps": "methods.steps",
    "methods.outlook": "methods.attached.lookahead",
    "methods.trail": "methods.attached.edits",
    "methods.whitening": "methods.attached.transforms.whitening",
    "peer.agent": "peer.set_up.assembly",
    "peer.gradients": "peer.learning.health",
    "peer.legacy": "compat.plans",
    "peer.planning": "peer.plans.planner",
    "peer.setup": "peer.set_up.stages",
    "peer.tape": "peer.in_rounds.message_log",
}
# What such a module offered beside that, which is in compat/retired.py
RETIRED = {
    "dice": "Dice",
    "methods.anchor": "Anchor",
    "methods.moves": "Moves",
    "methods.outlook": "Outlook",
    "methods.trail": "Trail",
    "peer.agent": "Agent",
    "peer.choice": "settle",
    "peer.tape": "Tape",
}


class Forwarder:
    """A finder and loader for `sys.meta_path`. It comes last, so a module that exists wins."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        is_moved = package == "cednode" and inner in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        inner = module.__name__.partition(".")[2]
        today = import_module(f"cednode.{MOVED[inner]}")
        if name := RETIRED.get(inner):
            offered = {key: each for key, each in vars(today).items() if not key.startswith("__")}
            vars(module).update(offered)
            setattr(module, name, getattr(import_module("cednode.compat.retired"), name))
        else:
            sys.modules[module.__name__] = today
