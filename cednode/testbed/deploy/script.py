"""A user's script as each node: its command, its files, and the packages that it needs."""

import logging
import re
import sysconfig
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from cednode.errors import BadInput
from cednode.problems.spec import NODE_PLACEHOLDER
from cednode.testbed.deploy.code import Code, is_program
from cednode.testbed.deploy.packages import listed_packages, used_packages
from cednode.text import open_bytes

log = logging.getLogger(__name__)

FOLDER = "script"  # in a node's bundle


class Script:
    def __init__(self, command: Sequence[str], more: Sequence[Path], requirements: Path | None):
        """Paths count from the current folder, here and on the nodes."""
        self.paths = {_inside(path, "--file") for path in more}  # any may have {node} in it
        self.command = [self._take_program(command[0]), *map(self._take_argument, command[1:])]
        words = takewhile(lambda each: each != "-c", self.command)  # what follows is code
        named = [each for each in words if each.endswith(".py")][:1]
        if named and Path(named[0]) not in self.paths:
            raise BadInput(f"{named[0]}: no such file in the current folder")
        code = Code()
        code.homes += [Path(name).parent for name in named]
        code.add_commands(" ".join(self.command))
        for path in self.paths - code.files:
            if path.suffix in (".py", ".sh") or path.is_dir():
                code.add(path)
        code.follow_imports()
        self.paths |= code.files
        found = (home / "requirements.txt" for home in (*code.homes[:1], Path()))
        listed = requirements or next(filter(Path.exists, found), None)
        self.requirements = listed_packages(listed) if listed else used_packages(code)

    def _take_program(self, program: str) -> str:
        """This environment's programs are others on a node, where they are on the PATH."""
        path = Path(program)
        if re.fullmatch(r"python[\d.]*", path.name):
            return "python"
        if path.parent.resolve() == Path(sysconfig.get_path("scripts")).resolve():
            return path.name
        if "/" not in program:
            return self._take_argument(program)
        if path.is_absolute() and not path.resolve().is_relative_to(Path.cwd().resolve()):
            return self._take_argument(program)
        with open_bytes(path) as file:
            if not is_program(file.read(4)):
                raise BadInput(
                    f"{program} cannot be started: it has no first line such as #!/bin/sh"
                )
        taken = self._take_argument(program)
        return taken if "/" in taken else f"./{taken}"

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


def _inside(path: Path, origin: str) -> Path:
    if path.is_absolute() or ".." in path.parts:
        if not path.resolve().is_relative_to(Path.cwd().resolve()):
            raise BadInput(f"{origin}: {path} is outside the current folder")
        path = path.resolve().relative_to(Path.cwd().resolve())
    if NODE_PLACEHOLDER not in str(path) and not path.exists():
        raise BadInput(f"{path}: no such file")
    return path
