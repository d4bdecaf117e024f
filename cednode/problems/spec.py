"""The `problem` section of a job."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

NODE_PLACEHOLDER = "{node}"
MAX_FEATURES = 100_000_000

Source = Path | tuple[Path, ...]  # each a file, a folder or a pattern

KINDS = ("least-squares", "logistic", "softmax", "mlp")


@dataclass(frozen=True)
class Synthetic:
    """The size of the paper's least squares at each node."""

    rows: int = 200
    features: int = 10


@dataclass(frozen=True)
class Split:
    kind: str = "iid"
    concentration: float = 0.0  # of the Dirichlet distribution

    def __str__(self) -> str:
        return f"{self.kind}:{self.concentration!r}" if self.concentration else self.kind


@dataclass(frozen=True)
class Reading:
    """How to read a data file. What is None is worked out from the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | int | None = None  # whether there is one, or its line
    missing: tuple[str, ...] = ()
    missing_in: tuple[tuple[str, tuple[str, ...]], ...] = ()  # more such texts, by column
    # Columns, each by its name or its position
    label: str | None = None
    columns: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    # For a stored run that began when units, JSON and ARFF were text, and `missing` was by spelling
    is_literal: bool = False
    # For one that began when addresses were dates, serial dates numbers, and any full row a header
    is_early: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_early", self.is_early or self.is_literal)

    @property
    def header_line(self) -> int | None:
        return None if isinstance(self.header, bool) else self.header


@dataclass(frozen=True)
class Window:
    """Which rows of a followed log count: the newest, as far as both limits allow."""

    rows: int = 5000
    seconds: float = math.inf  # since a row's arrival

    def __str__(self) -> str:
        if self.seconds == math.inf:
            return f"{self.rows:,} rows"
        units = {"d": 86400, "h": 3600, "min": 60}
        unit = next((unit for unit, size in units.items() if not self.seconds % size), "s")
        return f"{self.seconds / units.get(unit, 1):g}{unit}"


@dataclass(frozen=True)
class ProblemSpec:
    """A built-in objective on rows."""

    kind: str
    data: Source | Synthetic
    test: Source | None = None
    reading: Reading = field(default_factory=Reading)
    samples: int | None = None
    split: Split = field(default_factory=Split)
    standardize: bool = True
    intercept: bool = True
    regularization: float = 1e-3
    batch: int | None = 64  # None: all rows
    weighting: str = "nodes"
    hidden: tuple[int, ...] = ()
    loss: str = "cross-entropy"  # of an mlp
    start: Path | None = None
    is_weighting_given: bool = field(default=False, compare=False)
    is_own: bool = False  # whether `data` is one node's alone, even without {node} in it
    follow: bool = False  # whether `data` names logs that grow
    window: Window = Window()
    classes: tuple[str, ...] = ()  # sorted; without them, those that set-up finds

    @property
    def classifies(self) -> bool:
        return self.kind != "least-squares" and self.loss != "squared"

    @property
    def is_split(self) -> bool:
        """Whether all nodes take their rows from the same files."""
        is_own = self.is_own or self.follow
        return not (is_own or isinstance(self.data, Synthetic) or is_private(self.data))


@dataclass(frozen=True)
class CustomSpec:
    """A user's own objective."""

    kind: str  # package.module:factory
    folder: Path  # searched for the module; by default the job's
    data: Path | None = None
    batch: int | None = 64
    options: Mapping[str, Any] = field(default_factory=dict)
    start: Path | None = None


def path_for(pattern: Path, node: str) -> Path:
    return Path(str(pattern).replace(NODE_PLACEHOLDER, node))


def entries_of(source: Source) -> tuple[Path, ...]:
    return (source,) if isinstance(source, Path) else source


def is_private(source: Source) -> bool:
    return any(NODE_PLACEHOLDER in str(entry) for entry in entries_of(source))
