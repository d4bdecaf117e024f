"""Checkpoints, written by a thread while the rounds go on."""

import asyncio
import copy
import time
from collections.abc import Callable, Mapping

from cednode.daemon.checkpoint import Checkpoint, Header, Tally, write_checkpoint
from cednode.daemon.folder import StateFolder
from cednode.errors import CednodeError
from cednode.job import Job
from cednode.peer.peer import Peer
from cednode.vectors import Vector


class Saver:
    """Call its methods only between the halves of a round, when the arrays are at rest."""

    def __init__(
        self,
        job: Job,
        folder: StateFolder,
        peer: Peer,
        arrays: Mapping[str, Vector],
        data: str,
        tally: Tally,
        on_saved: Callable[[], None],
        on_failure: Callable[[CednodeError], None],
    ) -> None:
        self._interval = job.checkpoint_every
        self._settings = job.settings()
        self._folder = folder
        self._peer = peer
        self._arrays = arrays
        self._data = data
        self._tally = tally
        self._on_saved = on_saved
        self._on_failure = on_failure
        self._due = time.monotonic() + self._interval
        self._writing: asyncio.Task[None] | None = None

    def save_if_due(self, now: float) -> None:
        if self._writing is None and (now >= self._due or self._peer.exchange.needs_checkpoint):
            self._due = now + self._interval
            snapshot = self._view()
            snapshot.arrays = {name: array.copy() for name, array in snapshot.arrays.items()}
            self._writing = asyncio.create_task(
                self._write_behind(snapshot, self._peer.exchange.jumps)
            )

    async def save(self) -> None:
        await self.idle()
        await self._write(self._view(), self._peer.exchange.jumps)

    async def idle(self) -> None:
        if self._writing:
            await self._writing

    def _view(self) -> Checkpoint:
        ledger, tally = self._peer.ledger.copy(), copy.deepcopy(self._tally)
        header = Header(self._peer.node, self._settings, self._data, ledger, tally)
        return Checkpoint(header, dict(self._arrays))

    async def _write(self, checkpoint: Checkpoint, jumps: int) -> None:
        await asyncio.to_thread(write_checkpoint, self._folder.checkpoint, checkpoint)
        self._peer.exchange.mark_saved(checkpoint.header.ledger.round, jumps)
        self._on_saved()

    async def _write_behind(self, checkpoint: Checkpoint, jumps: int) -> None:
        try:
            await self._write(checkpoint, jumps)
        except CednodeError as error:
            self._on_failure(error)
        finally:
            self._writing = None
