"""A node's state folder, held by one process at a time."""

import fcntl
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from cednode.daemon import forks
from cednode.daemon.checkpoint import Checkpoint, read_checkpoint
from cednode.errors import BadInput
from cednode.job import Job
from cednode.peer.peer import describe_differences
from cednode.results.files import CHECKPOINT, LOCK, make_folder, sync_folder, writing

_START_ANEW = "go back to that, or give all nodes a new --out folder"


class StateFolder:
    def __init__(self, out: Path, node: str) -> None:
        self.node = node
        self.path = out / node
        self.checkpoint = self.path / CHECKPOINT
        make_folder(self.path)
        with ExitStack() as stack:
            with writing(self.path / LOCK):
                lock = stack.enter_context((self.path / LOCK).open("a"))
            stack.enter_context(forks.in_children(partial(forks.disown, lock.fileno())))
            try:
                # The kernel drops this lock with the process, so a crash leaves none behind.
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BadInput(f"{self.path} is in use by another cednode process") from None
            stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)  # a new child may still have its copy
            self._held = stack.pop_all()

    def close(self) -> None:
        self._held.close()

    def load(self, job: Job) -> Checkpoint | None:
        if not self.checkpoint.exists():
            return None
        # The last process may have died between renaming the file and syncing its folder.
        with writing(self.path):
            sync_folder(self.path)
        checkpoint = read_checkpoint(self.checkpoint)
        header = checkpoint.header
        if header.node != self.node:
            raise BadInput(f"{self.checkpoint} belongs to node {header.node}, not {self.node}")
        if differences := describe_differences(
            _lasting(header.settings), "there", _lasting(job.settings()), f"in {job.path}"
        ):
            raise BadInput(f"{self.checkpoint} is from another job: {differences}; {_START_ANEW}")
        if (reached := header.ledger.round + header.ledger.proposed) > job.rounds:
            raise BadInput(
                f"{job.path}: rounds is {job.rounds:,}, but {self.checkpoint} has reached "
                f"round {reached:,}; a run can be extended, not shortened"
            )
        return checkpoint

    def require_same_data(self, checkpoint: Checkpoint | None, fingerprint: str) -> None:
        if checkpoint and checkpoint.header.data != fingerprint:
            raise BadInput(f"{self.checkpoint} was trained on other data; {_START_ANEW}")

    def set_aside(self) -> None:
        """After a divergence, so that a corrected job can start in the same folder."""
        if self.checkpoint.exists():
            with writing(self.checkpoint):
                self.checkpoint.replace(self.checkpoint.with_suffix(".diverged"))


def _lasting(settings: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in settings.items() if key != "rounds"}
