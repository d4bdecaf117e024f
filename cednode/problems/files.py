"""The files that `data` or `test` names: by a path, a pattern, a folder, or a list of those."""

import glob
import os.path
import re
from collections.abc import Iterator
from pathlib import Path
from stat import S_ISDIR
from typing import NamedTuple
from urllib.parse import unquote

from cednode.errors import BadInput
from cednode.problems.spec import Source, entries_of, path_for

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class DataFile(NamedTuple):
    path: Path
    # Folders like site=north, in which Spark and pyarrow keep a column that the file then lacks
    partitions: tuple[str, ...] = ()

    @property
    def constants(self) -> dict[str, str]:
        pairs = (folder.replace(_NO_PARTITION, "").split("=", 1) for folder in self.partitions)
        return {unquote(name): unquote(cell) for name, cell in pairs}


def source_for(source: Source, node: str) -> Source:
    if isinstance(source, Path):
        return path_for(source, node)
    return tuple(path_for(entry, node) for entry in source)


def find_files(source: Source) -> list[DataFile]:
    """In the list's order, and then by name. One that is named twice comes once."""
    files: dict[str, DataFile] = {}
    for entry in entries_of(source):
        if not (found := list(_files_in(entry))):
            what = "no file matches" if is_pattern(entry) else "no such file"
            what = "the folder has no files" if os.path.lexists(entry) else what
            raise BadInput(f"{entry}: {what}")
        for file in found:
            files.setdefault(os.path.realpath(file.path), file)
    return list(files.values())


def paths_at_hand(source: Source) -> set[Path]:
    return {file.path for entry in entries_of(source) for file in _files_in(entry)}


def is_at_hand(source: Source) -> bool:
    return all(map(paths_at_hand, entries_of(source)))


def is_pattern(entry: Path) -> bool:
    return bool(re.search(r"[*?[]", _split(entry)[1]))


def _split(entry: Path) -> tuple[Path, str]:
    """The part that exists, in which [ and * are only letters, and the rest."""
    root = next(filter(os.path.lexists, [entry, *entry.parents]), Path())
    return root, str(entry.relative_to(root))


def _files_in(entry: Path) -> Iterator[DataFile]:
    root, found = look_up(entry)
    for name in sorted(map(Path, found), key=by_number):
        yield DataFile(root / name, partitions_in(name))


def look_up(entry: Path) -> tuple[Path, dict[str, os.stat_result | None]]:
    """A folder, and the files below it that `entry` names. It is quick enough to poll with."""
    root, rest = _split(entry)
    if rest == "." and not root.is_dir():
        return entry.parent, {entry.name: status_of(str(entry))}
    found = {name: status_of(f"{root}/{name}") for name in _glob(rest, root)}
    for folder in [name for name, status in found.items() if _is_folder(status)]:
        below = (os.path.normpath(f"{folder}/{name}") for name in _glob("**", root / folder))
        found |= {name: status_of(f"{root}/{name}") for name in below}
    # Spark leaves _SUCCESS and _temporary beside the parts.
    takes_all = "/_" in f"/{rest}"
    return root, {
        name: status
        for name, status in found.items()
        if not _is_folder(status) and (takes_all or "/_" not in f"/{name}")
    }


def status_of(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)  # noqa: PTH116 - a Path would take several times as long
    except OSError:
        return None


def partitions_in(name: Path) -> tuple[str, ...]:
    return tuple(part for part in name.parent.parts if "=" in part[1:])


def is_empty_folder(entry: Path) -> bool:
    """Or a pattern that starts in one."""
    root, rest = _split(entry)
    is_named = rest == "." or is_pattern(root / Path(rest).parts[0])
    return is_named and root.is_dir() and not _glob("*", root)


def _is_folder(status: os.stat_result | None) -> bool:
    return status is not None and S_ISDIR(status.st_mode)


def _glob(pattern: str, folder: Path) -> list[str]:
    """Unlike Path.glob, this leaves out hidden files."""
    return glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207


def by_number(name: Path) -> tuple[list[str], Path]:
    """So that 9.csv comes before 10.csv."""
    return [re.sub("[0-9]+", lambda n: n[0].zfill(30), part) for part in name.parts], name
