"""What a user's code imports and starts, found by reading it. None of it is run."""

import ast
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from cednode.text import open_text


class Code:
    def __init__(self) -> None:
        self.files: set[Path] = set()  # and folders
        self.homes: list[Path] = []  # where its imports are looked for
        self.names: set[str] = set()  # of the attributes, keywords and variables in its Python
        self.shell_words: set[str] = set()
        self._imports: set[str] = set()

    @property
    def foreign_imports(self) -> set[str]:
        """Dotted names that are neither the user's own nor Python's."""
        own = (path for path in self.files if path.suffix == ".py" or any(path.rglob("*.py")))
        known = {path.stem for path in own} | sys.stdlib_module_names
        return {name for name in self._imports if name.partition(".")[0] not in known}

    def add_commands(self, text: str, folder: Path = Path()) -> None:
        """Takes the scripts that shell commands name, but no other file: it may be one node's."""
        for module in re.findall(r"(?:python[\d.]*|run|launch)\s(?:-\S+\s+)*-m\s+([\w.]+)", text):
            self._imports.add(module)
            self.homes.append(Path())
        for word in re.findall(r"[\w./-]+", re.sub(r"\$\w+", " ", text)):
            self.shell_words.add(word)
            # The second finds "$HERE/train.py".
            for path in (Path(word), folder / word.lstrip("/")):
                if _is_script(path) and path not in self.files:
                    self.homes += [path.parent] * (not _is_shell(path))
                    self.add(path)
                    break

    def add(self, path: Path) -> None:
        """A script, a module, or a folder of modules."""
        self.files.add(path)
        if _is_shell(path):
            with open_text(path) as shell:
                text = re.sub(r"(?m)(^|\s)#.*", "", shell.read())
            self.add_commands(text, path.parent)
        else:
            for file in path.rglob("*.py") if path.is_dir() else [path]:
                self._read_python(file)

    def follow_imports(self) -> None:
        """Adds the user's modules that the code imports, and theirs."""
        while new := set(_modules(self.homes or [Path()], self._imports)) - self.files:
            for path in new:
                self.add(path)

    def _read_python(self, file: Path) -> None:
        with suppress(SyntaxError, ValueError, OSError):  # running it will tell
            for node in ast.walk(ast.parse(file.read_bytes())):
                self._imports.update(_imported(node))
                match node:
                    case ast.Attribute(attr=name) | ast.Name(id=name) | ast.alias(name=name):
                        self.names.add(name)
                    case ast.keyword(arg=str(name)):
                        self.names.add(name)


def is_program(content: bytes) -> bool:
    """A script that names its interpreter, or a Linux binary."""
    return content.startswith((b"#!", b"\x7fELF"))


def _imported(node: ast.AST) -> list[str]:
    match node:
        case ast.Import(names=aliases):
            return [alias.name for alias in aliases]
        case ast.ImportFrom(module=str(module), names=aliases, level=0):
            return [f"{module}.{alias.name}" for alias in aliases]
        case ast.Call(
            func=ast.Name(id=called) | ast.Attribute(attr=called),
            args=[ast.Constant(value=str(module)), *_],
        ) if called in ("import_module", "__import__") and module[:1].isidentifier():
            return [module]
    return []


def _modules(homes: Iterable[Path], imports: Iterable[str]) -> Iterator[Path]:
    names = {name.partition(".")[0] for name in imports}
    for top in (home / name for home in homes for name in names if name.isidentifier()):
        if top.with_suffix(".py").is_file():
            yield top.with_suffix(".py")
        elif any(top.glob("*.py")) and top.name != "cednode":
            yield top


def _is_script(path: Path) -> bool:
    """Whether it is one, and in the current folder."""
    with suppress(OSError):  # such as for a word that is too long for a name
        if not path.is_absolute() and ".." not in path.parts and path.is_file():
            return path.suffix in (".py", ".sh") or bool(_interpreter(path))
    return False


def _is_shell(path: Path) -> bool:
    return path.is_file() and (
        path.suffix == ".sh" or bool(re.search(rb"sh\b", _interpreter(path)))
    )


def _interpreter(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:  # copying it will tell
        return file.readline() if file.read(2) == b"#!" else b""
    return b""
