"""Rows as a file gives them, before the nodes have agreed on an encoding."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b

import numpy as np

from cednode.errors import BadInput
from cednode.problems.sparse import SparseRows
from cednode.vectors import Indices, Vector

# Squares and sums of such numbers stay finite.
MAX_MAGNITUDE = 1e100
MAX_CLASSES = 1000

# Possessive quantifiers keep matching linear in the length of the text.
# A group that repeats possessively must be atomic too, or Python before 3.11.5 takes a part of it.
NUMBER = r"[+-]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?>[eE][+-]?+[0-9]++)?+"

_TYPOGRAPHY = str.maketrans("‘’“”‐‑–−", "''\"\"----", "\xad\u200b\u200e\u200f\u2060\ufeff")


def fold(text: str) -> str:
    """The form in which names and categories are compared: letter case and spacing do not count."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def plain(folded: str) -> str:
    """Without what only looks different: full width, typographers' marks, invisible characters."""
    if folded.isascii() and "\x1b" not in folded:
        return folded
    folded = re.sub(r"\x1b\[[0-9;]*m", "", folded)  # a terminal's colors
    narrow = re.sub("[\uff00-\uffef]+", lambda run: unicodedata.normalize("NFKC", run[0]), folded)
    return fold(narrow.translate(_TYPOGRAPHY))


def same_unit(one: str, other: str) -> bool:
    return not one or not other or _plain_unit(one) == _plain_unit(other)


def _plain_unit(unit: str) -> str:
    """Letter case counts in a prefix, as in mW and MW."""
    unit = re.sub("[°º ]|deg", "", unit.replace("℃", "C").replace("℉", "F")) or "°"
    return unit[0] + unit[1:].lower() if unit[0] in "mM" else unit.lower()


def class_key(label: str) -> tuple[float, str]:
    """Equal for two spellings of a class, such as +1 and 1.0. Numbers sort by value, then text."""
    return (float(label), "") if re.fullmatch(NUMBER, label) else (np.inf, fold(label))


def exact_class_key(label: str) -> tuple[float, str]:
    """For classes that a file declares to differ, such as a and A."""
    number, folded = class_key(label)
    return number, f"{folded}\0{label}"


def number_classes(
    labels: Sequence[str], source: str, key_of: Callable[[str], tuple[float, str]] = class_key
) -> tuple[Vector, tuple[str, ...]]:
    """Each label's position among the classes, and the classes as first spelled."""
    keys = {label: key_of(label) for label in dict.fromkeys(labels)}
    spellings = {key: label for label, key in reversed(keys.items())}
    if len(spellings) > MAX_CLASSES:
        raise BadInput(
            f"{source}: {len(spellings):,} different labels are over the limit of "
            f"{MAX_CLASSES:,} classes; check problem.label, or use a regression"
        )
    position = {key: place for place, key in enumerate(sorted(spellings))}
    positions = np.array([position[keys[label]] for label in labels], np.float64)
    return positions, tuple(spellings[key] for key in position)


@dataclass(frozen=True, eq=False)
class Categories:
    """A column of text."""

    names: tuple[str, ...]  # sorted, and folded unless declared apart; a missing cell is ""
    codes: Indices
    declared: bool = False  # by the job, and so used however many names it has

    def __getitem__(self, rows: Indices) -> "Categories":
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True, eq=False)
class Columns:
    """The features of a CSV file. In a column of numbers, NaN marks a missing cell."""

    values: Mapping[str, Vector | Categories]
    in_file: tuple[str, ...]  # the names of all columns; without a header, their positions
    label: str
    ignored: Mapping[str, str]  # name → why, where the job did not ask for it
    units: Mapping[str, str] = field(default_factory=dict)

    def take(self, rows: Indices) -> "Columns":
        return replace(self, values={name: column[rows] for name, column in self.values.items()})


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    labels: Vector  # numbers, or positions in `classes`
    features: SparseRows | Columns  # in SparseRows, a column's position is its index in the file
    classes: tuple[str, ...] = ()
    first_index: int = 0  # 1 unless the file is known to count from 0
    form: str = ""  # how the file was read, in words
    split_from: str = ""  # the fingerprint of the whole, if these rows are a share of one
    has_exact_classes: bool = False  # whether their spelling tells them apart
    # For each line that holds or hides a row and cannot be read, how many rows come before it
    unread: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: Indices) -> "Table":
        return replace(self, labels=self.labels[rows], features=self.features.take(rows))

    def positions_among(self, classes: Sequence[str]) -> Indices:
        """Of each row's class, or -1."""
        own = np.full(len(self.classes), -1, np.intp)
        for key in (lambda label: class_key(plain(fold(label))), class_key, str):  # ever stricter
            known = {key(label): place for place, label in enumerate(classes)}
            own[:] = [
                known.get(key(c), so_far) for c, so_far in zip(self.classes, own, strict=True)
            ]
        return own[self.labels.astype(np.intp)]

    def fingerprint(self) -> str:
        """Changes with the contents, but not with how the file spells them."""
        features = self.features
        parts: list[object] = [list(map(class_key, self.classes)), self.labels]
        if isinstance(features, SparseRows):
            parts += [features.starts, features.columns, features.values]
        else:
            for name, column in sorted(features.values.items()):
                cells = [column.names, column.codes] if isinstance(column, Categories) else [column]
                parts += [name, *cells]
        digest = blake2b(digest_size=16)
        for part in parts:
            is_array = isinstance(part, np.ndarray)
            digest.update(
                np.ascontiguousarray(part, "<f8").data if is_array else repr(part).encode()
            )
        return digest.hexdigest()
