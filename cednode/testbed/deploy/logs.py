"""Rows that stay where they are written, since a copy would not grow."""

import os.path
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from cednode.errors import BadInput, quoted
from cednode.problems.files import is_pattern
from cednode.problems.spec import NODE_PLACEHOLDER, Source, entries_of, path_for


class Logs(NamedTuple):
    """A node gets whole folders, as new files appear in them and old ones are renamed."""

    paths: tuple[Path, ...] = ()  # absolute, with {node} still in them

    @classmethod
    def of(cls, source: Source) -> "Logs":
        paths = tuple(Path(os.path.abspath(entry)) for entry in entries_of(source))  # noqa: PTH100
        for path in paths:
            if not str(path).isprintable():
                raise BadInput(f"{quoted(str(path))}: a path to deploy must be printable")
        return cls(paths)

    def folders(self, node: str) -> list[Path]:
        return [path_for(folder, node) for folder in self._folders()]

    def mounts(self, node: str) -> dict[str, Path]:
        """The same folders, by their places in a container."""
        return {str(_mount(node, n)): folder for n, folder in enumerate(self.folders(node))}

    def in_container(self) -> list[Path]:
        folders = self._folders()
        return [
            _mount(NODE_PLACEHOLDER, folders.index(folder)) / path.relative_to(folder)
            for path, folder in zip(self.paths, map(_folder_of, self.paths), strict=True)
        ]

    def _folders(self) -> list[Path]:
        return list(dict.fromkeys(map(_folder_of, self.paths)))


def _mount(node: str, number: int) -> Path:
    return Path("/logs", node, str(number + 1))


def _folder_of(path: Path) -> Path:
    """What is not on this machine counts as a file if it has a suffix."""
    plain: Iterator[Path] = takewhile(lambda p: not is_pattern(p), [*path.parents[::-1], path])
    *_, folder = plain
    is_file = path.is_file() or (bool(path.suffix) and not path.is_dir())
    return path.parent if folder == path and is_file else folder
