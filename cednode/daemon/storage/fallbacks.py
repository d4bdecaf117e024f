"""The older checkpoints that a node keeps, as hard links, for when the newest proves to be bad.

`checkpoint.good` is the last one at which the gradient was calm. A run that blows up goes on from
the latest such model of any node.

`checkpoint.confirmed` is for loops, where one node may use a wrong learning rate. Its neighbors
notice at once, but a node d edges further runs on for d rounds. So a checkpoint is confirmed only
that many rounds later. Until then the last confirmed one is kept, and the neighbors hear of no
other: going back to it is the same to them as a crash. An empty file stands for the run's start.
Where checkpoints come faster than they are confirmed, `checkpoint.next` is the one next in line.
"""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cednode.daemon.storage.checkpoint import read_checkpoint
from cednode.errors import BadInput
from cednode.peer.in_rounds.ledger import Ledger
from cednode.results.files import replacing, sync_folder, writing


@dataclass
class Snapshot:
    """What there is to know of a checkpoint without reading it."""

    round: int
    step: int = 0
    proposed: bool = False
    jumps: int = 0
    is_good: bool | None = None  # None until the gradient at its model is known

    @classmethod
    def of(cls, ledger: Ledger, jumps: int = 0) -> "Snapshot":
        return cls(ledger.round, ledger.step, ledger.proposed, jumps)

    @property
    def rounds_begun(self) -> int:
        return self.round + bool(self.proposed or self.step)


class Fallbacks:
    """Its methods wait for the disk. Call one at a time."""

    def __init__(self, checkpoint: Path) -> None:
        self.good_file = checkpoint.with_suffix(".good")
        self.newest: Snapshot | None = None
        self.next: Snapshot | None = None
        self.confirmed: Snapshot | None = None  # None: the newest is confirmed
        self._newest_file = checkpoint
        self._next_file = checkpoint.with_suffix(".next")
        self._confirmed_file = checkpoint.with_suffix(".confirmed")

    def resume(self, ledger: Ledger) -> None:
        self.newest = Snapshot.of(ledger)
        with suppress(OSError, BadInput):  # without it, the newest has to do
            is_start = not self._confirmed_file.stat().st_size
            older = Ledger({}) if is_start else read_checkpoint(self._confirmed_file).header.ledger
            if older.round <= ledger.round:
                self.confirmed = Snapshot.of(older)

    def make_way(self, confirmed_at_once: bool) -> None:
        """Call before a checkpoint replaces the newest."""
        self.keep_if_good()
        if self.newest is None:
            self._remove(self._confirmed_file, self._next_file)
        if confirmed_at_once:
            return
        if self.confirmed is None and self.newest is None:
            with replacing(self._confirmed_file):
                self.confirmed = Snapshot(0)
        elif self.confirmed is None:
            _link(self._newest_file, self._confirmed_file)
            self.confirmed = self.newest
        elif self.next is None:
            _link(self._newest_file, self._next_file)
            self.next = self.newest

    def keep_if_good(self) -> None:
        if self.newest and self.newest.is_good:
            _link(self._newest_file, self.good_file)

    def confirm(self, snapshot: Snapshot) -> None:
        """Takes `newest` or `next`. Afterwards the neighbors may hear of it."""
        if snapshot is self.newest:
            self._remove(self._confirmed_file, self._next_file)
            self.confirmed = None
        else:
            self._move(self._next_file, self._confirmed_file)
            self.confirmed = snapshot
        self.next = None

    def roll_back(self, round: int) -> bool:
        """Leaves no checkpoint that has begun this round. Returns False if one must stay."""
        if self.newest is None or self.newest.rounds_begun <= round:
            return True
        if self.next and self.next.rounds_begun <= round:
            self._move(self._next_file, self._newest_file)
            self.newest, self.next = self.next, None
        elif self.confirmed:
            with writing(self._confirmed_file):
                is_start = not self._confirmed_file.stat().st_size
            if is_start:
                self._remove(self._newest_file, self._confirmed_file)
            else:
                self._move(self._confirmed_file, self._newest_file)
            self.newest, self.confirmed = None if is_start else self.confirmed, None
        return self.newest is None or self.newest.rounds_begun <= round

    def _move(self, source: Path, target: Path) -> None:
        with writing(target):
            source.replace(target)
            source.unlink(missing_ok=True)  # a rename leaves both names of one file in place
            sync_folder(target.parent)

    def _remove(self, *paths: Path) -> None:
        for path in filter(Path.exists, paths):
            with writing(path):
                path.unlink()
                sync_folder(path.parent)


def _link(source: Path, target: Path) -> None:
    partial = target.with_name(target.name + ".partial")
    with writing(target):
        partial.unlink(missing_ok=True)
        try:
            os.link(source, partial)
        except OSError:  # FAT, as on many memory cards, has no links
            with source.open("rb") as old, replacing(target) as new:
                shutil.copyfileobj(old, new)
        else:
            partial.replace(target)
            partial.unlink(missing_ok=True)
