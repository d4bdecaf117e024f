"""Gives a script the first node's tensors, where its own differ. They pass through a file."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Protocol

import msgspec

from cednode.daemon.node import Node
from cednode.daemon.setting_up import telling_all
from cednode.daemon.storage.start_file import StartFile, Write
from cednode.errors import BadInput, listing
from cednode.peer.set_up.handout import Read
from cednode.problems.manifest import Entry
from cednode.results.files import reading

log = logging.getLogger(__name__)


class Parcel(Protocol):
    """A framework's side: the tensors in which some nodes differ, end to end as bytes."""

    places: dict[Entry, range]

    def lacking(self) -> list[Entry]:
        """Those of which this script has other bits than the first node's."""

    def own_bytes(self, entry: Entry) -> Iterator[memoryview]: ...

    def take(self, entry: Entry, read: Read) -> bool:
        """Returns False, and changes nothing, if the bytes do not have its digest."""


async def share_start(node: Node, parcel: Parcel) -> None:
    """A node that resumes has its tensors in its checkpoint, and only serves others."""
    if not parcel.places:
        return
    file = _file_of(node, parcel)
    if not node.is_resuming:
        with telling_all(node.network):
            lacking = await node.worker.run_aside(parcel.lacking)
            if not file.is_there:
                await _fill(node, file, parcel, lacking)
            await node.worker.run_aside(partial(_take, file, parcel, lacking))
    if file.is_there:
        node.peer.handout.offer(file.read, _size_of(parcel))
        node.network.wake_links()


def take_stored(node: Node, parcel: Parcel, wanted: Sequence[Entry]) -> None:
    """From an earlier set-up in this folder, if its file is still there."""
    if (file := _file_of(node, parcel)).is_there:
        _take(file, parcel, wanted)


async def _fill(node: Node, file: StartFile, parcel: Parcel, lacking: Sequence[Entry]) -> None:
    peer, network, aside = node.peer, node.network, node.worker.run_aside
    if lacking and node.name == node.job.graph.root and not peer.have_all_started:
        raise BadInput("this node's starting model is not the one that it had at set-up")
    handout, ranges = peer.handout, [parcel.places[entry] for entry in lacking]
    if lacking:
        names = listing([entry.name for entry in lacking], 3)
        log.info("fetching %s bytes of the first node's %s", f"{sum(map(len, ranges)):,}", names)
    with ExitStack() as stack:
        write = stack.enter_context(file.writing())
        await aside(partial(_write_own, write, parcel, set(lacking)))
        handout.want(ranges)
        network.wake_links()
        while handout.arrived or not handout.is_complete:
            await network.until(lambda: bool(handout.arrived))
            while handout.arrived:
                part = handout.arrived.popleft()
                write(part.offset, part.data)
        await aside(stack.pop_all().close)  # which waits for the disk


def _write_own(write: Write, parcel: Parcel, lacking: set[Entry]) -> None:
    for entry, place in parcel.places.items():
        at = place.start
        for data in () if entry in lacking else parcel.own_bytes(entry):
            write(at, data)
            at += data.nbytes


def _take(file: StartFile, parcel: Parcel, entries: Sequence[Entry]) -> None:
    with reading(file.path, "remove it, and start this node again"):
        for entry in entries:
            if not parcel.take(entry, file.read):
                raise ValueError(f"{entry.name!r} is not the first node's, here or at a neighbor")


def _file_of(node: Node, parcel: Parcel) -> StartFile:
    return StartFile(node.folder.path, msgspec.msgpack.encode([*parcel.places]), _size_of(parcel))


def _size_of(parcel: Parcel) -> int:
    return sum(map(len, parcel.places.values()))
