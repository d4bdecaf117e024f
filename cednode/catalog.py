"""Finds methods and compressors by name, be they built in or a user's own."""

import inspect
import re
import sys
import traceback
from collections.abc import Collection, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import TypeVar

from cednode.errors import BadInput, CednodeError, quoted, suggest

T = TypeVar("T")

CLASS_PATH = re.compile(r"\w+(\.\w+)*:\w+")


class Catalog(Mapping[str, type[T]]):
    """Classes by name. It lists the built-in ones, and also knows those that `load` has found.

    Only `load` imports anything. Call it for names from the user's own job or command line, and
    never for one from a neighbor or a checkpoint.
    """

    def __init__(self, base: type, group: str, built_in: Mapping[str, type[T]]) -> None:
        """`group` is that of the entry points."""
        self._base, self._group = base, group
        self._built_in = tuple(built_in)
        self._classes = dict(built_in)
        self.paths: dict[str, str] = {}  # module:class, by each name that was loaded

    def __getitem__(self, name: str) -> type[T]:
        return self._classes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._built_in)

    def __len__(self) -> int:
        return len(self._built_in)

    def load(self, name: str, folder: Path | None = None) -> str:
        """Returns the name as it is known from then on. A module may also lie in `folder`."""
        if ":" in name:
            if not CLASS_PATH.fullmatch(name):
                raise BadInput(f"expected package.module:Class, found {quoted(name)}")
            if folder and (home := str(folder.resolve())) not in sys.path:
                sys.path.append(home)
            path = name
        elif (name := name.lower()) in self._classes:
            return name
        else:
            path = self._entry_point(name)
        module, _, attribute = path.partition(":")
        try:
            found = getattr(import_module(module), attribute)
        except Exception as error:
            raise failure(path, "importing it", error) from error
        self.add(name, found)
        self.paths[name] = path
        return name

    def add(self, name: str, kind: type[T]) -> None:
        if not (isinstance(kind, type) and issubclass(kind, self._base)):
            raise BadInput(f"{name} is not a subclass of cednode.{self._base.__name__}")
        if missing := sorted(getattr(kind, "__abstractmethods__", ())):
            raise BadInput(f"{name} has no method {missing[0]}()")
        self._classes[name] = kind

    def _entry_point(self, name: str) -> str:
        from importlib.metadata import entry_points  # slow, and most nodes never need it

        offered = entry_points(group=self._group)
        paths = {f"{each.module}:{each.attr}" for each in offered if each.name.lower() == name}
        if not paths:
            known = [*self, *sorted(offered.names)]
            raise BadInput(f"unknown value {quoted(name)}; {suggest(name, known)}")
        if len(paths) > 1:
            raise BadInput(f"several packages offer {name}; write {' or '.join(sorted(paths))}")
        return paths.pop()


def keywords(kind: type, written: Collection[str]) -> list[str]:
    """What its constructor takes after the two usual arguments. `**keys` takes all `written`."""
    found: list[str] = []
    for place, argument in enumerate(inspect.signature(kind).parameters.values()):
        if argument.kind is argument.VAR_KEYWORD:
            found += written
        elif argument.kind is argument.KEYWORD_ONLY or (
            place >= 2 and argument.kind is argument.POSITIONAL_OR_KEYWORD
        ):
            found.append(argument.name)
    return found


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("cednode.")


def name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def failure(who: str, what: str, error: Exception) -> BadInput:
    """One line on what a user's code has raised, with the place where that code was entered."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).is_relative_to(Path(__file__).parent)
        and "importlib" not in frame.filename
    ]
    place = f" at {frames[0].filename}:{frames[0].lineno}" if frames else ""
    return BadInput(f"{who}: {what} failed{place}: {type(error).__name__}: {error}")


def blame(kind: type, what: str, error: Exception) -> Exception:
    """What to raise for an error in a class's code. Our own mistakes keep their tracebacks."""
    if isinstance(error, CednodeError) or is_ours(kind):
        return error
    return failure(name_of(kind), what, error)
