"""Checkpoints, written by a thread while the rounds go on."""

import asyncio
import copy
import time
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

from cednode.daemon.checkpoint import Checkpoint, Header, Tally, stage_checkpoint, write_checkpoint
from cednode.daemon.folder import StateFolder
from cednode.errors import CednodeError
from cednode.job import Job
from cednode.peer.peer import Peer
from cednode.vectors import Vector

# A larger state is not copied, which would double it, but goes straight to the page cache.
_MOST_COPIED = 16 << 20

Work = Callable[[], None]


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
        self._failure: CednodeError | None = None

    def is_due(self, now: float) -> bool:
        return self._writing is None and (now >= self._due or self._peer.exchange.needs_checkpoint)

    async def start(self) -> None:
        """Returns once the state may change again."""
        self._due = time.monotonic() + self._interval
        ledger, tally = self._peer.ledger.copy(), copy.deepcopy(self._tally)
        header = Header(self._peer.node, self._settings, self._data, ledger, tally)
        path, jumps = self._folder.checkpoint, self._peer.exchange.jumps
        if sum(array.nbytes for array in self._arrays.values()) <= _MOST_COPIED:
            copies = Checkpoint(
                header, {name: array.copy() for name, array in self._arrays.items()}
            )
            self._writing = asyncio.create_task(
                self._write(partial(write_checkpoint, path, copies), ledger.round, jumps)
            )
            return
        staging = asyncio.create_task(
            asyncio.to_thread(stage_checkpoint, path, Checkpoint(header, dict(self._arrays)))
        )
        self._writing = asyncio.create_task(self._write(staging, ledger.round, jumps))
        await asyncio.wait([staging])

    async def save(self) -> None:
        await self.idle()
        await self.start()
        await self.idle()
        if self._failure:
            raise self._failure

    async def idle(self) -> None:
        # Unlike `await`, `wait` passes on no cancellation, which could not stop the thread anyway.
        if self._writing:
            await asyncio.wait([self._writing])

    async def _write(self, work: Work | Awaitable[Work], round: int, jumps: int) -> None:
        try:
            await asyncio.to_thread(work if callable(work) else await work)
        except CednodeError as error:
            self._failure = error
            self._on_failure(error)
        else:
            self._peer.exchange.mark_saved(round, jumps)
            self._on_saved()
        finally:
            self._writing = None
