"""A user's script as each node: its command, its files, and the packages that it needs."""

import ast
import logging
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from cednode.errors import BadInput, listing, quoted
from cednode.problems.spec import NODE_PLACEHOLDER
from cednode.text import open_text

log = logging.getLogger(__name__)

FOLDER = "script"  # in a node's bundle
_ITSELF = re.compile(r"cednode(?![\w.-])(\[.*torch.*\])?", re.IGNORECASE)
_LOCAL = re.compile(r"-[rce]\b|--(?:requirement|constraint|editable)|[./~]")


class Script:
    def __init__(self, command: Sequence[str], more: Sequence[Path], requirements: Path | None):
        """Paths count from the current folder, here and on the nodes."""
        is_python = re.fullmatch(r"python[\d.]*", Path(command[0]).name)
        self.command = ["python", *command[1:]] if is_python else list(command)
        self.paths = {_inside(path, "--file") for path in more}  # any may have {node} in it
        for place, argument in enumerate(self.command):
            self.command[place] = self._take_argument(argument)
        if "-m" in self.command[1:3]:
            self.paths.update(_module(Path(), self.command[self.command.index("-m") + 1 :][:1]))
        sources = [path for path in self.paths if path.suffix == ".py" or path.is_dir()]
        named = [each for each in self.command if each.endswith(".py")][:1]
        if named and Path(named[0]) not in self.paths:
            raise BadInput(f"{named[0]}: no such file in the current folder")
        home = Path(*named).parent
        packages = self._follow_imports(sources, home)
        found = (
            path for path in (home / "requirements.txt", Path("requirements.txt")) if path.exists()
        )
        listed = requirements or next(found, None)
        self.requirements = _read_requirements(listed) if listed else _installed(packages)

    def _take_argument(self, argument: str) -> str:
        option, equals, value = (
            argument.partition("=") if argument[:1] == "-" else ("", "", argument)
        )
        with suppress(OSError, ValueError):  # it is no path, then
            if value not in ("", ".", "python") and (path := Path(value)).exists():
                if not path.resolve().is_relative_to(Path.cwd().resolve()) and (
                    path.is_absolute() or ".." in path.parts
                ):
                    log.warning("%s is outside the current folder, so it is not copied", value)
                elif path.is_dir():  # it may hold every node's data
                    log.warning("the folder %s is copied only if --file names it", value)
                else:
                    self.paths.add(path := _inside(path, "the command"))
                    return option + equals + (str(path) if value.startswith("/") else value)
        return argument

    def _follow_imports(self, sources: list[Path], home: Path) -> set[str]:
        """Adds the modules that are beside the script. Returns the names of the others."""
        names: set[str] = set()
        for source in sources:
            for file in source.rglob("*.py") if source.is_dir() else [source]:
                for name in set(_imported(file)) - names:
                    names.add(name)
                    sources += _module(home, [name])
        self.paths.update(sources)
        local = {source.stem for source in sources}
        return names - local - sys.stdlib_module_names - {"cednode"}


def _inside(path: Path, origin: str) -> Path:
    if path.is_absolute() or ".." in path.parts:
        if not path.resolve().is_relative_to(Path.cwd().resolve()):
            raise BadInput(f"{origin}: {path} is outside the current folder")
        path = path.resolve().relative_to(Path.cwd().resolve())
    if NODE_PLACEHOLDER not in str(path) and not path.exists():
        raise BadInput(f"{path}: no such file")
    return path


def _module(home: Path, names: Sequence[str]) -> list[Path]:
    tops = [home / name.partition(".")[0] for name in names if name[:1].isidentifier()]
    files = [top.with_suffix(".py") for top in tops if top.with_suffix(".py").is_file()]
    return files or [top for top in tops if any(top.glob("*.py")) and top.name != "cednode"]


def _imported(file: Path) -> Iterator[str]:
    with suppress(SyntaxError, ValueError, OSError):  # running it will tell
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def _read_requirements(path: Path) -> list[str]:
    with open_text(path) as file:
        lines = [
            re.sub(r"(^|\s)#.*", "", line).strip()
            for line in file.read().replace("\\\n", " ").splitlines()
        ]
    needs = []
    for line in filter(None, lines):
        if match := _ITSELF.match(line):  # the nodes get the very cednode that is running
            needs += ["torch"] * bool(match[1])
        elif _LOCAL.match(line):
            raise BadInput(f"{path}: {quoted(line)} names a file; list the packages themselves")
        else:
            needs.append(line)
    return needs


def _installed(names: set[str]) -> list[str]:
    """At the versions that are here."""
    providers = metadata.packages_distributions()
    if unknown := sorted(names - providers.keys()):
        log.warning("no package here provides %s; name it in a requirements.txt", listing(unknown))
    packages = sorted({providers[name][0] for name in names & providers.keys()})
    return [f"{name}=={metadata.version(name).partition('+')[0]}" for name in packages]
