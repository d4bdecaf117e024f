"""Which files are which, as they grow and are renamed, copied, compressed, emptied and deleted.

A name says little of that, and an inode is used again. So a file is known by its contents: the
first of them, and those just before the place that has been read up to.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from stat import S_ISREG
from typing import IO, Any, NamedTuple
from zlib import crc32

from msgspec import Struct

from cednode.errors import BadInput
from cednode.problems.files import by_number, look_up, partitions_in, status_of
from cednode.problems.logs.lines import size_of
from cednode.problems.spec import Source, entries_of
from cednode.text import open_bytes

_HEAD_BYTES, _TAIL_BYTES = 4096, 1024  # the former after the first line
_RECENT = 8  # files that are held open, and remembered when they are gone
_STRAY_SECONDS = 60.0  # in which a writer learns that its file was moved away
_SLACK = 2.0  # seconds; FAT keeps times no finer
_NEVER = 2**62  # the offset in an old compressed file, which is not unpacked to learn its size

_Found = dict["Stamp", tuple[str, tuple[str, ...]]]  # each file's path and partitions


class Stamp(NamedTuple):
    inode: int
    size: int
    modified: float


class Place(Struct, frozen=True, array_like=True):
    """How far a file has been read."""

    offset: int = 0
    line: int | None = 0  # None if nobody has counted
    head_bytes: int = 0
    head: int = 0  # checksums
    tail: int = 0

    @classmethod
    def in_file(cls, file: IO[bytes], offset: int, line: int | None) -> "Place":
        file.seek(0)
        head = (file.readline(_HEAD_BYTES << 8) + file.read(_HEAD_BYTES))[:offset]
        return cls(offset, line, len(head), crc32(head), _tail(file, offset))

    def starts(self, head: bytes) -> bool:
        return 0 < self.head_bytes <= len(head) and crc32(head[: self.head_bytes]) == self.head


@dataclass(eq=False, slots=True)
class Log:
    path: str
    stamp: Stamp
    place: Place = field(default_factory=Place)
    partitions: tuple[str, ...] = ()
    is_unread: bool = True  # whether it may have more
    is_unreadable: bool = False
    stray_since: float | None = None  # if the pattern no longer finds it
    held: IO[bytes] | None = None
    dialect: Any = None  # the reader's

    @property
    def way_in(self) -> Path:
        """One that lasts through renaming and deletion, if there is one."""
        is_open = self.held and (descriptor := Path(f"/dev/fd/{self.held.fileno()}")).exists()
        return descriptor if is_open else Path(self.path)

    def let_go(self) -> None:
        if self.held:
            self.held.close()
        self.held = self.dialect = None


class Tracker:
    def __init__(self, source: Source, now: Callable[[], float]) -> None:
        self.logs: dict[Stamp, Log] = {}
        self.forgotten_until = 0.0  # an unknown file that was last written by then is an old one
        self._source, self._now = source, now
        self._gone: deque[Log] = deque(maxlen=_RECENT)
        self._active: dict[Log, None] = {}
        self._scanned: float | None = None

    def in_order(self, logs: Iterable[Log]) -> list[Log]:
        """The oldest first."""
        return sorted(logs, key=lambda log: (log.stamp.modified, by_number(Path(log.path))))

    def scan(self) -> list[Log]:
        """Returns those that may have more, the oldest first."""
        found, known, now = self._listing(), dict(self.logs), self._now()
        self.logs = {stamp: known.pop(stamp) for stamp in found.keys() & known.keys()}
        for stamp, log in self.logs.items():
            (log.path, log.partitions), log.stray_since = found.pop(stamp), None
        lost = [log for log in known.values() if not self._find_by_inode(log, found)]
        for log in lost:
            if not (self._find_among(log, found) or self._find_astray(log, now)):
                self._gone.extend([log] * bool(log.place.offset))
                self._active.pop(log, None)
                log.let_go()
        for log in self.in_order(Log(path, s, partitions=p) for s, (path, p) in found.items()):
            with suppress(BadInput):  # whoever reads it will say why
                self._place_new(log, now)
            self.logs[log.stamp] = log
        self._scanned = now
        return self.in_order(log for log in self.logs.values() if log.is_unread)

    def pass_over_all(self) -> None:
        """What the files have now is not new."""
        self.forgotten_until = math.inf
        self.scan()
        self.forgotten_until = 0.0

    def forget(self, logs: Iterable[Log]) -> None:
        """A later process will know these only by their age."""
        latest = max((log.stamp.modified for log in logs), default=0.0)
        self.forgotten_until = min(max(self.forgotten_until, latest), self._now())

    def hold(self, log: Log) -> bool:
        """Call before reading. False if its path is another file's by now."""
        self._active[log] = self._active.pop(log, None)
        if len(self._active) > _RECENT:
            del self._active[oldest := next(iter(self._active))]
            oldest.let_go()
        with suppress(OSError):
            log.held = log.held or Path(log.path).open("rb", buffering=0)  # noqa: SIM115
        if log.held and os.fstat(log.held.fileno()).st_ino != log.stamp.inode:
            log.let_go()
            return False
        return True

    def close(self) -> None:
        for log in self._active:
            log.let_go()

    def _listing(self) -> _Found:
        found = {}
        for entry in entries_of(self._source):
            root, files = look_up(entry)
            for name, status in files.items():
                if stamp := _stamp(status):
                    partitions = partitions_in(Path(name)) if "=" in name else ()
                    found[stamp] = os.path.join(root, name), partitions  # noqa: PTH118
        return found

    def _find_by_inode(self, log: Log, found: _Found) -> bool:
        same = {stamp: found[stamp] for stamp in found if stamp.inode == log.stamp.inode}
        return self._find_among(log, same) and bool(found.pop(log.stamp))

    def _find_among(self, log: Log, found: _Found) -> bool:
        for stamp, (path, partitions) in found.items():
            if self._goes_on_in(log, path, stamp):
                log.partitions, log.stray_since = partitions, None
                del found[stamp]
                return True
        return False

    def _find_astray(self, log: Log, now: float) -> bool:
        """Where the pattern does not look: under a name like log.csv.1, or moved, or deleted."""
        if not log.place.offset or (log.stamp.modified < self.forgotten_until and not log.held):
            return False
        if (stamp := _stamp(status_of(way_in := str(log.way_in)))) == log.stamp and log.stray_since:
            if is_kept := now < log.stray_since + _STRAY_SECONDS:
                self.logs[log.stamp] = log
            return is_kept
        ways = [*_siblings(Path(log.path), log.stamp), (way_in, stamp)]
        for path, each in ways:
            name = log.path if path == way_in else path
            if each and each not in self.logs and self._goes_on_in(log, path, each):
                log.path, log.stray_since = name, now
                return True
        return False

    def _goes_on_in(self, log: Log, path: str, stamp: Stamp) -> bool:
        """If so, it is now that file."""
        place, is_same = log.place, stamp.inode == log.stamp.inode
        try:
            with open_bytes(Path(path)) as file:
                if not place.starts(file.read(place.head_bytes)):
                    return False
                if place.offset != _NEVER and _tail(file, place.offset) != place.tail:
                    if not (is_same and place.head_bytes > _HEAD_BYTES):
                        return False
                    # A power cut has taken its last lines.
                    log.place = Place.in_file(file, min(place.offset, size_of(file)), None)
        except BadInput:
            return False
        if not is_same:
            log.let_go()
        log.path, log.stamp, log.is_unread = path, stamp, place.offset != _NEVER
        self.logs[stamp] = log
        return True

    def _place_new(self, log: Log, now: float) -> None:
        modified = log.stamp.modified
        # After the clock was set back, a file that is just being written would look old.
        is_fresh = self._scanned is not None and self._scanned - _SLACK <= modified <= now
        with open_bytes(Path(log.path)) as file:
            if modified <= self.forgotten_until and not is_fresh:
                is_plain = hasattr(file, "raw")
                log.place = Place.in_file(file, log.stamp.size if is_plain else _NEVER, None)
                log.is_unread = False
                return
            head = file.readline(_HEAD_BYTES << 8) + file.read(_HEAD_BYTES)
            for other in (*self.logs.values(), *self._gone):
                if other.place.starts(head) and _take_over(log, file, other):
                    return


def _take_over(log: Log, file: IO[bytes], other: Log) -> bool:
    """From a file that starts alike. A mere copy of it, even an unfinished one, has nothing new."""
    size, place = size_of(file), other.place
    if size < place.offset:
        log.is_unread = place.offset != _NEVER and not _are_kin(log.path, other.path)
        return not log.is_unread
    if _tail(file, place.offset) != place.tail:
        return False
    if size <= max(place.offset, other.stamp.size * other.is_unread):
        log.is_unread = False
    else:
        log.place = place
    return True


def _tail(file: IO[bytes], offset: int) -> int:
    if offset == _NEVER:
        return 0
    start = max(0, offset - _TAIL_BYTES)
    file.seek(start)
    return crc32(file.read(offset - start))


def _stamp(status: os.stat_result | None) -> Stamp | None:
    if status is None or not S_ISREG(status.st_mode):
        return None
    return Stamp(status.st_ino, status.st_size, status.st_mtime)


def _are_kin(one: str, other: str) -> bool:
    """As log.csv and log.csv.1, or log-2030-01-01.csv."""
    shorter, longer = sorted(
        (each.rpartition(os.sep)[2].partition(".")[0] for each in (one, other)), key=len
    )
    return longer.startswith(shorter)


def _siblings(path: Path, stamp: Stamp) -> Iterator[tuple[str, Stamp]]:
    """The files beside it that it may have become."""
    with suppress(OSError), os.scandir(path.parent) as entries:
        for each in list(entries):
            is_same = each.inode() == stamp.inode
            other = (is_same or _are_kin(path.name, each.name)) and _stamp(status_of(each.path))
            if other and other.modified >= stamp.modified - _SLACK:
                yield each.path, other
