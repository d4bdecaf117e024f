"""Rows as a file gives them, before the nodes have agreed on an encoding."""

from dataclasses import dataclass, replace
from hashlib import blake2b

from cednode.problems.sparse import SparseRows
from cednode.vectors import Indices, Vector

# Squares and sums of such numbers stay finite.
MAX_MAGNITUDE = 1e100


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    labels: Vector
    features: SparseRows  # a column's position is its index in the file
    first_index: int  # 0 if the file is known to count from there, else 1
    split_from: str = ""  # the fingerprint of the whole, if these rows are a share of one

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: Indices) -> "Table":
        return replace(self, labels=self.labels[rows], features=self.features.take(rows))

    def fingerprint(self) -> str:
        """Changes with the numbers, but not with how the file spells them."""
        digest = blake2b(digest_size=16)
        rows = self.features
        for array in (self.labels, rows.starts, rows.columns, rows.values):
            digest.update(array.astype("<f8").data)
        return digest.hexdigest()
