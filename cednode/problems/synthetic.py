"""The paper's synthetic least squares. docs/paper.md says what is chosen here and what there."""

import numpy as np

from cednode.problems.sparse import SparseRows
from cednode.problems.spec import Synthetic
from cednode.problems.table import Table
from cednode.rngs import Rngs

_CONDITION = 10.0
_SPREAD = 0.5


def synthetic_table(size: Synthetic, rank: int, nodes: int, seed: int) -> Table:
    rngs = Rngs(seed, "synthetic")
    truth, shift = rngs.at(0).standard_normal((2, size.features))
    truth /= np.sqrt(np.square(truth).sum())
    shift /= np.sqrt(np.square(shift).sum())

    tau = 2 * rank / (nodes - 1) - 1 if nodes > 1 else 0.0
    scales = np.geomspace(1, _CONDITION**-0.5, size.features)
    scales *= 1 + _SPREAD * tau * (-1.0) ** np.arange(size.features)

    rng = rngs.at(1 + rank)
    design = rng.standard_normal((size.rows, size.features)) * scales + _SPREAD * tau * shift
    noise = 0.1 * (1 + 0.5 * abs(tau)) * rng.standard_normal(size.rows)
    labels = (design * truth).sum(axis=1) + noise
    return Table("synthetic data", labels, SparseRows.from_dense(1.5 * design))
