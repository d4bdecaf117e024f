"""Rows whose class is none of those that the run has."""

import logging
from collections.abc import Sequence

import numpy as np

from cednode.errors import listing, quoted
from cednode.problems.table import Table

log = logging.getLogger(__name__)


def of_known_classes(table: Table, classes: Sequence[str]) -> Table:
    """Without `classes`, all rows."""
    if not classes or (is_known := table.positions_among(classes) >= 0).all():
        return table
    log.warning(
        "%s: skipping %s of the rows, since the run has no class %s; problem.classes can name "
        "it for a new run",
        table.source,
        f"{np.count_nonzero(~is_known):,}",
        listing((quoted(table.classes[int(p)]) for p in np.unique(table.labels[~is_known])), 3),
    )
    return table.take(np.flatnonzero(is_known))
