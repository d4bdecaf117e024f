"""YAML read as a tree of text that knows its lines.

YAML's own typing is not used. It would make `1e-3` a string, a node named `no` false and `010`
eight. Here the key decides how its value is read.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NoReturn

import yaml

from cednode.errors import BadInput, quoted, suggest
from cednode.text import open_text

FORMAT_VERSION = 1
MAX_BYTES = 2 << 20
MAX_NESTING = 16

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Value:
    node: yaml.Node
    file: Path
    key: str = ""  # the path from the top, as in problem.batch

    @classmethod
    def of_option(cls, name: str, text: str) -> "Value":
        """A command-line option, to be read by the same rules as a file's value."""
        return cls(yaml.ScalarNode("", text), Path(), f"--{name}")

    @property
    def line(self) -> int:
        return int(self.node.start_mark.line) + 1

    @property
    def is_scalar(self) -> bool:
        return isinstance(self.node, yaml.ScalarNode)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    @property
    def is_list(self) -> bool:
        return isinstance(self.node, yaml.SequenceNode)

    @property
    def is_null(self) -> bool:
        node = self.node
        plain = isinstance(node, yaml.ScalarNode) and not node.style
        return plain and node.value.lower() in ("", "~", "null")

    def fail(self, message: str) -> NoReturn:
        place = f"{self.file}:{self.line}" if self.node.start_mark else ""
        raise BadInput(": ".join(filter(None, [place, self.key, message])))

    def expected(self, what: str) -> NoReturn:
        found = "a mapping" if self.is_mapping else "a list" if self.is_list else None
        self.fail(f"expected {what}, found {found or quoted(self.node.value)}")

    def text(self, what: str = "text") -> str:
        if not isinstance(self.node, yaml.ScalarNode) or not self.node.value.strip():
            self.expected(what)
        return str(self.node.value).strip()

    def says(self, word: str) -> bool:
        return isinstance(self.node, yaml.ScalarNode) and self.node.value.strip().lower() == word

    def choice(self, options: Collection[str]) -> str:
        word = self.text("a name").lower()
        if word not in options:
            self.fail(f"unknown value {quoted(word)}; {suggest(word, options)}")
        return word

    def flag(self, what: str = "true or false") -> bool:
        if (word := self.text(what).lower()) not in _FLAGS:
            self.expected(what)
        return _FLAGS[word]

    def number(self, what: str = "a number") -> float:
        return self.quantity({"": 1.0}, what)

    def positive(self, most: float = math.inf) -> float:
        what = "a number above 0" + (f" and at most {most:g}" if most < math.inf else "")
        if not 0 < (number := self.number(what)) <= most:
            self.expected(what)
        return number

    def whole(self, least: int, most: int = 2**63 - 1, otherwise: str = "") -> int:
        bounds = f"of at least {least}" if most == 2**63 - 1 else f"from {least} to {most:,}"
        what = f"a whole number {bounds}{otherwise}"
        text = self.text(what).replace("_", "")
        if re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", text):
            self.fail(f"{quoted(text)} is ambiguous; write a whole number without a separator")
        number = int(text) if re.fullmatch(r"[0-9]{1,20}", text) else self.number(what)
        if number != int(number) or not least <= number <= most:
            self.expected(what)
        return int(number)

    def quantity(self, units: Mapping[str, float], what: str) -> float:
        """A finite number followed by one of `units`, times that unit's size."""
        text = self.text(what).replace("_", "").replace("−", "-")
        match = re.fullmatch(rf"({_NUMBER})\s*(\S*)", text) if len(text) < 100 else None
        if not match or (unit := match[2].lower()) not in units:
            self.expected(what)
        if not math.isfinite(number := float(match[1]) * units[unit]):
            self.expected(what)
        return number

    def path(self) -> Path:
        """A path; a relative one starts at this file's folder."""
        text = self.text('a path, in quotes if it starts with "{node}"')
        if not text.isprintable():
            self.expected("a path")
        return self.file.parent / (Path.home() / text[2:] if text.startswith("~/") else text)

    def path_or_off(self) -> Path | Literal["off"]:
        return "off" if self.says("off") or self.says("false") else self.path()

    def items(self) -> list["Value"]:
        if not self.is_list:
            self.expected("a list")
        return [Value(node, self.file, self.key) for node in self.node.value]

    def one_or_more(self) -> list["Value"]:
        return self.items() if self.is_list else [self]

    def plain(self) -> Any:
        """As Python values, typed by how they look, for what has no key to say."""
        if self.is_mapping:
            return {key.text(): value.plain() for key, value in self.entries()}
        if self.is_list:
            return [item.plain() for item in self.items()]
        text = str(self.node.value)
        if getattr(self.node, "style", None):
            return text
        if re.fullmatch(r"[+-]?(0|[1-9][0-9]{0,99})", text):
            return int(text)
        if re.fullmatch(_NUMBER, text) and not text.isdigit():
            return float(text)
        return None if self.is_null else {"true": True, "false": False}.get(text.lower(), text)

    def entries(self) -> list[tuple["Value", "Value"]]:
        """A mapping's keys and values, with those of any `<<: *anchor` filled in."""
        if not self.is_mapping:
            self.expected("a mapping of keys to values")
        own: dict[str, tuple[Value, Value]] = {}
        merged: dict[str, tuple[Value, Value]] = {}
        for key_node, value_node in self.node.value:
            key = Value(key_node, self.file, self.key)
            name = key.text("a name as the key")
            if name in own:
                key.fail(f"{quoted(name)} is given twice, first on line {own[name][0].line}")
            own[name] = key, Value(value_node, self.file, f"{self.key}.{name}".lstrip("."))
        if "<<" in own:
            merge = own.pop("<<")[1]
            for source in reversed(merge.items() if merge.is_list else [merge]):
                merged |= {k.text(): (k, v) for k, v in source.entries()}
        return list((merged | own).values())

    def fields(self, known: Collection[str], required: Iterable[str] = ()) -> dict[str, "Value"]:
        """A mapping with fixed keys, in any letter case. A key without a value is left out."""
        fields: dict[str, Value] = {}
        for key, value in self.entries():
            name = key.text().lower()
            if name not in known:
                key.fail(f"unknown key {quoted(key.text())}; {suggest(name, known)}")
            if name in fields:
                key.fail(f"'{name}' is given twice, first on line {fields[name].line}")
            if not value.is_null:
                fields[name] = value
        for name in required:
            if name not in fields:
                self.fail(f"the key '{name}' is missing")
        return fields


Readers = Mapping[str, Callable[[Value], Any]]


def read_all(fields: Mapping[str, Value], readers: Readers) -> dict[str, Any]:
    return {key: read(fields[key]) for key, read in readers.items() if key in fields}


def read_document(path: Path) -> Value:
    with open_text(path, most_bytes=MAX_BYTES) as file:
        return parse_document(file.read(), path)


def parse_document(text: str, path: Path) -> Value:
    # Text pasted from a web page is often indented with no-break spaces.
    text = text.replace("\xa0", " ")
    try:
        _check_shape(text, path)
        documents = [Value(node, path) for node in yaml.compose_all(text, _Loader)]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = "\t" in text.split("\n")[min(line, text.count("\n"))]
        start = error.context_mark.line + 1 if error.context_mark else line + 1
        raise BadInput(
            f"{path}:{line + 1}: not valid YAML: {error.problem}"
            + (f" {error.context} from line {start}" if start != line + 1 else "")
            + ("; indent with spaces, not tabs" if tabbed else "")
        ) from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise BadInput(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    documents = [document for document in documents if not document.is_null]
    if not documents:
        raise BadInput(f"{path}: the file is empty")
    if len(documents) > 1:
        documents[1].fail("a second YAML document starts here; a file holds one")
    return documents[0]


def check_version(fields: Mapping[str, Value]) -> None:
    if "version" in fields and fields["version"].whole(1) > FORMAT_VERSION:
        fields["version"].fail(f"this cednode reads up to version {FORMAT_VERSION}; upgrade it")


def _check_shape(text: str, path: Path) -> None:
    """Bounds the tree, aliases expanded, before anything walks it by recursion."""
    opened: list[tuple[str | None, int]] = []  # each open collection's anchor, and `size` there
    heights = [0]  # of the tallest child so far, at each open level
    anchors: dict[str | None, tuple[int, int]] = {}
    size = 0
    for event in yaml.parse(text, _Loader):
        grown, height = 1, 0
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, size))
            heights.append(0)
            anchors[event.anchor] = (0, MAX_NESTING)  # until it closes, an alias is a cycle
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            height = heights.pop() + 1
            anchors[anchor] = (size - start, height)
        elif isinstance(event, yaml.AliasEvent):
            grown, height = anchors.get(event.anchor, (1, 0))
        size += grown
        heights[-1] = max(heights[-1], height)
        if len(opened) + height > MAX_NESTING or size > 2 * MAX_BYTES:
            line = event.start_mark.line + 1 if event.start_mark else 1
            limit = "aliases expand too far" if size > 2 * MAX_BYTES else "nested too deeply"
            raise BadInput(
                f"{path}:{line}: {limit}; the limits are {MAX_NESTING} levels "
                f"and {MAX_BYTES >> 20} MiB"
            )
