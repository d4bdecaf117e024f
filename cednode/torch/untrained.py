"""A model's buffers and frozen parameters as of each step, for a checkpoint that may come later.

PyTorch's version counters miss a write through `.data`, so only the bits show a change. What has
changed once is copied or compared at every step. A frozen base may be far too large for that, and
is read a part at a step, and whole for a checkpoint.
"""

from collections import deque
from collections.abc import Collection, Mapping
from typing import Any

import torch

from cednode.torch.bits import dense, fingerprint, have_same_bits
from cednode.torch.inventory import Inventory, without_wrappers
from cednode.torch.pooling import MEAN, VARIANCE

Copies = dict[str, torch.Tensor]

_ALWAYS_COPIED = 1 << 14  # entries; a larger tensor is compared with its last copy first
_ALWAYS_STORED = 4 << 20  # bytes of frozen parameters; a script must load a larger base by itself
_READ_A_STEP = 16 << 20  # bytes, which take a few milliseconds
_A_CALL = 1 << 16  # bytes that could be read in the time that any tensor costs
_A_WAIT = 4 << 20  # likewise, where the answer must come from a GPU


class Untrained:
    def __init__(
        self, inventory: Inventory, trained: Collection[str], sent: Collection[str]
    ) -> None:
        """Make it once the model has its start. A script cannot make again what was `sent`."""
        self._inventory = inventory
        frozen = {name: p for name, p in inventory.parameters.items() if name not in trained}
        still = frozen | inventory.buffers(is_persistent=False)
        everything = still | inventory.buffers(is_persistent=True)
        self.origins = {name: fingerprint(tensor) for name, tensor in everything.items()}
        self.personal: set[str] = set()  # frozen for the run, but trained by the script
        self._moved: set[str] = set()
        self._stored = {name: still[name] for name in sent if name in still}  # though unchanged
        if sum(p.nbytes for p in frozen.values()) <= _ALWAYS_STORED:
            self._stored |= {name: p.detach().clone() for name, p in frozen.items()}
        self._versions = {name: _version(tensor) for name, tensor in still.items()}
        self._turns, self._credit, self._is_all_read = deque(still), 0, True
        self._copies: Copies = {}
        self._list_buffers()
        self.copy()

    def changed(self) -> list[str]:
        """Those of the `state_dict` that are not as they started."""
        self._read_all()
        frozen = self._moved & self._inventory.parameters.keys()
        now = {name: self._inventory[name] for name in (*self._buffers, *frozen)}
        return [
            n for n, t in now.items() if t is not None and fingerprint(t) != self.origins.get(n)
        ]

    def copy(self) -> Copies:
        """Call at each step."""
        if self._inventory.look_for_buffers():
            self._list_buffers()
        if self._versions:
            self._read_some()
        copies = {}
        for name in (*self._buffers, *self._moved):
            if (tensor := self._inventory[name]) is not None:
                last = self._copies.get(name) if tensor.numel() > _ALWAYS_COPIED else None
                is_same = last is not None and have_same_bits(last, tensor)
                copies[name] = last if is_same else dense(tensor).clone()
                if name not in self._inventory.homes and tensor.grad is not None:
                    self.personal.add(name)
        self._copies = copies
        return copies

    def completed(self, copies: Copies) -> Copies:
        """All that a file must hold. A change that shows only here is taken from memory."""
        self._read_all()
        late = {name: self._inventory[name] for name in self._moved - copies.keys()}
        return self._stored | {n: t for n, t in late.items() if t is not None} | copies

    def heal(self) -> None:
        """A NaN batch has reached BatchNorm's statistics before anyone could see its gradient."""
        statistics = [s for name in self._statistics if (s := self._inventory[name]) is not None]
        if statistics and not torch.cat([s.cpu().view(-1) for s in statistics]).isfinite().all():
            for name in self._statistics:
                self._inventory.put(name, self._copies[name])

    def hand_over(self, trained: Collection[str]) -> None:
        """To the next generation of the run."""
        for name in trained:
            for known in (self._versions, self._stored, self.origins):
                known.pop(name, None)
        self._moved.difference_update(trained)
        self.personal.difference_update(trained)

    def state(self) -> dict[str, Any]:
        return {"origins": self.origins, "moved": {*self._moved}, "personal": {*self.personal}}

    def load(self, state: Mapping[str, Any] | None, copies: Copies) -> None:
        """Formats before 8 have no `state`, and keep the names of wrappers."""
        inventory = self._inventory
        names = {name: name for name in self.origins} | inventory.by_alias()
        for stored, values in copies.items():
            if name := names.get(stored) or names.get(without_wrappers(stored)):
                inventory.put(name, values)
                if name in self._versions and state:
                    self._stored[name] = values
        if state:
            self.origins, self.personal = dict(state["origins"]), set(state["personal"])
            for name in state["moved"]:
                self._notice_move(name)
        self._list_buffers()
        self.copy()

    def _list_buffers(self) -> None:
        homes = self._inventory.homes
        self._buffers = [name for name, home in homes.items() if home.is_persistent]
        self._statistics = [
            name
            for name in self._buffers
            if homes[name].key in (MEAN, VARIANCE) and self._inventory[name] is not None
        ]

    def _read_some(self) -> None:
        inventory, turns = self._inventory, self._turns
        for name in [n for n, known in self._versions.items() if _version(inventory[n]) != known]:
            self._read(name)
        self._credit += _READ_A_STEP
        self._is_all_read = False
        for _ in range(len(turns)):
            if turns[0] not in self._versions or (tensor := inventory[turns[0]]) is None:
                turns.popleft()
            elif (
                cost := max(_A_CALL if tensor.is_cpu else _A_WAIT, tensor.nbytes)
            ) <= self._credit:
                self._credit -= cost
                self._read(turns[0])
                turns.rotate(-1)
            else:
                return
        self._credit, self._is_all_read = 0, True

    def _read_all(self) -> None:
        if not self._is_all_read:
            for name in list(self._versions):
                self._read(name)

    def _read(self, name: str) -> None:
        tensor = self._inventory[name]
        if tensor is not None and fingerprint(tensor) == self.origins.get(name):
            self._versions[name] = _version(tensor)
        else:
            self._notice_move(name)

    def _notice_move(self, name: str) -> None:
        self._moved.add(name)
        self._versions.pop(name, None)
        self._stored.pop(name, None)


def _version(tensor: torch.Tensor | None) -> tuple[int, int] | None:
    """Shows most changes at once."""
    if tensor is None:
        return None
    return tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version
