"""A script's side of set-up: which tensors it has, and where each lies in the flat model."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from cednode.compat.tensors import StartByPosition
from cednode.daemon.node import Node
from cednode.library.optimizing import Packed
from cednode.peer.set_up.attached import Layout
from cednode.peer.set_up.stages import MAX_MODEL_BYTES, manifest_in
from cednode.problems.manifest import UNTRAINED_ROLES, Manifest, Role
from cednode.torch.inventory import Inventory
from cednode.torch.optimizers import Optimizers
from cednode.torch.start import Start, manifest_of
from cednode.vectors import Vector

_MOST_BYTES = 32  # in the start, for one entry of a tensor


class Arrangement:
    """Of one generation of the run. The session calls it, while the script waits."""

    start: Start | StartByPosition  # once set-up has named the order

    def __init__(
        self,
        inventory: Inventory,
        optimizers: Optimizers,
        trained: Sequence[str],
        pack: Callable[[], Packed],
        weight: float | None,
    ) -> None:
        self.pack, self._weight = pack, weight
        self._inventory, self._optimizers, self._trained = inventory, optimizers, trained
        self._own: Manifest | None = None

    def manifest(self, node: Node) -> Manifest | None:
        own = manifest_of(self._inventory, self._trained, node.name).with_weight(self._weight)
        restart = node.restart
        if restart.ended:
            # For a node that resumes, the others stay listed as the script made them.
            first = manifest_in(restart.ended.agreed) or own.without_digests()
            others = [e for e in first.having(*UNTRAINED_ROLES) if e.name not in self._trained]
            own = replace(own, entries=(*own.having(Role.TRAINED), *others))
        elif node.job.graph.late and _MOST_BYTES * own.size(*UNTRAINED_ROLES) <= MAX_MODEL_BYTES:
            own = own.without_digests()  # set-up cannot see what a late node has
        self._own = own
        if restart.good:  # whose model is of use only in its own order
            return (stored := manifest_in(restart.good.agreed)) and own.in_order_of(stored)
        return own

    def arrange(self, node: Node, agreed: Manifest | None) -> tuple[Vector, Layout]:
        inventory, optimizers = self._inventory, self._optimizers
        if agreed is None:
            self.start = StartByPosition(inventory, optimizers)
        else:
            self._require_fit(node, agreed)
            self.start = Start(inventory, agreed, node.peer.generation)
        trained = [inventory.parameters[name] for name in self.start.trained]
        layout = Layout(
            trained=sum(p.numel() for p in trained),
            frozen=self.start.frozen_size,
            shapes=[tuple(p.shape) for p in trained],
            optimizer=optimizers.kind,
        )
        return self.start.flat(), layout

    def _require_fit(self, node: Node, agreed: Manifest) -> None:
        """Set-up has not seen a late node, nor the script with which one resumes."""
        if self._own:
            agreed.require_fit(self._own, UNTRAINED_ROLES)
            return
        trained = self._trained
        if node.peer.generation:  # the script has yet to come to where it trains them all
            listed = (entry.name for entry in agreed.having(Role.TRAINED))
            trained = [name for name in listed if name in self._inventory.parameters]
        agreed.require_fit(manifest_of(self._inventory, trained, node.name), [Role.FROZEN])
