"""A script's side of set-up: which tensors it has, and where each lies in the flat model."""

from collections.abc import Callable, Sequence

from msgspec.structs import replace

from cednode.compat.tensors import StartByPosition
from cednode.daemon.node import Node
from cednode.library.optimizing import Packed
from cednode.library.starting import take_stored
from cednode.peer.set_up.attached import Layout
from cednode.peer.set_up.stages import manifest_in
from cednode.problems.manifest import UNTRAINED_ROLES, Entry, Manifest, Role
from cednode.torch.homes import home_for
from cednode.torch.inventory import Inventory
from cednode.torch.optimizers import Optimizers
from cednode.torch.parcel import TensorParcel
from cednode.torch.start import Start, manifest_of, travelling
from cednode.vectors import Vector

_MOST_UNSEEN = 1 << 23  # untrained entries; a late node must bring a larger base by itself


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
        restart = node.restart
        stored = manifest_in(restart.good.agreed) if restart.good else None
        sent = self._take_again(node, stored) if stored else []
        own = manifest_of(self._inventory, self._trained, node.name).with_weight(self._weight)
        if restart.ended:
            # For a node that resumes, the others stay listed as the script made them.
            first = manifest_in(restart.ended.agreed) or own.differing_in(own.entries)
            others = [e for e in first.having(*UNTRAINED_ROLES) if e.name not in self._trained]
            own = replace(own, entries=(*own.having(Role.TRAINED), *others))
        # Set-up cannot see what a late node has, or one that is away.
        if node.job.graph.late or (restart.ended and node.job.on_peer_loss == "evict"):
            is_small = not restart.ended and own.size(*UNTRAINED_ROLES) <= _MOST_UNSEEN
            sent += own.entries if is_small else own.having(Role.TRAINED)
        self._own = own = own.differing_in(sent)
        if restart.good:  # whose model is of use only in its own order
            return stored and own.in_order_of(stored)
        return own

    def parcel(self, node: Node, agreed: Manifest) -> TensorParcel:
        self._require_fit(node, agreed)
        return TensorParcel(self._inventory, travelling(agreed, node.peer.generation))

    def arrange(self, node: Node, agreed: Manifest | None) -> tuple[Vector, Layout]:
        inventory, optimizers = self._inventory, self._optimizers
        if agreed is None:
            self.start = StartByPosition(inventory, optimizers)
        else:
            self.start = Start(inventory, agreed, node.peer.generation)
        trained = [inventory.parameters[name] for name in self.start.trained]
        layout = Layout(
            trained=sum(p.numel() for p in trained),
            frozen=self.start.frozen_size,
            shapes=[tuple(p.shape) for p in trained],
            optimizer=optimizers.kind,
            place=home_for(trained).place,
        )
        return self.start.flat(), layout

    def _take_again(self, node: Node, stored: Manifest) -> list[Entry]:
        """A good model was trained beside the untrained tensors that its own set-up sent."""
        parcel, inventory = TensorParcel(self._inventory, travelling(stored, 0)), self._inventory
        sent = [
            entry
            for entry in parcel.lacking()
            if entry.role is not Role.TRAINED
            and entry.name not in self._trained
            and (own := inventory[entry.name]) is not None
            and own.shape == entry.shape
        ]
        take_stored(node, parcel, sent)
        return [entry for entry in parcel.places if entry.role is not Role.TRAINED]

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
