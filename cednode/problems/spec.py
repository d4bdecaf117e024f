"""The `problem` section of a job."""

from dataclasses import dataclass
from pathlib import Path

NODE_PLACEHOLDER = "{node}"
MAX_FEATURES = 100_000_000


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
class ProblemSpec:
    kind: str
    data: Path | Synthetic
    test: Path | None = None
    samples: int | None = None
    split: Split = Split()
    standardize: bool = True
    intercept: bool = True
    regularization: float = 1e-3
    batch: int | None = 64  # None: all rows

    @property
    def classifies(self) -> bool:
        return self.kind != "least-squares"

    @property
    def is_split(self) -> bool:
        """Whether all nodes take their rows from one file."""
        return isinstance(self.data, Path) and NODE_PLACEHOLDER not in str(self.data)


def path_for(pattern: Path, node: str) -> Path:
    return Path(str(pattern).replace(NODE_PLACEHOLDER, node))
