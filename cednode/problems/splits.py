"""How the rows of one file are dealt to the nodes. Every node works out the same answer."""

import numpy as np

from cednode.errors import BadInput
from cednode.problems.spec import ProblemSpec
from cednode.problems.table import Table
from cednode.rngs import Rngs, shuffled
from cednode.vectors import Indices, Vector

SPLITS = ("iid", "sorted", "contiguous", "dirichlet")


def split_rows(table: Table, spec: ProblemSpec, nodes: int, seed: int) -> list[Indices]:
    kept = spec.samples or len(table)
    if kept > len(table):
        raise BadInput(f"problem.samples is {kept:,}, but {table.source} has {len(table):,} rows")
    if kept < nodes:
        raise BadInput(f"{table.source}: {kept} rows are too few to split among {nodes} nodes")
    if spec.split.kind == "contiguous":
        return np.array_split(np.arange(kept), nodes)

    rngs = Rngs(seed, "split")
    rows = shuffled(len(table), rngs.at(0))[:kept]
    labels = table.labels[rows]
    if spec.split.kind == "dirichlet":
        groups = labels if spec.classifies else _deciles(labels)
        return _dirichlet(rows, groups, nodes, spec.split.concentration, rngs.at(1))
    if spec.split.kind == "sorted":
        rows = rows[np.argsort(labels, kind="stable")]
    return np.array_split(rows, nodes)


def _deciles(labels: Vector) -> Vector:
    return np.searchsorted(np.quantile(labels, np.arange(1, 10) / 10), labels).astype(np.float64)


def _dirichlet(
    rows: Indices, groups: Vector, nodes: int, concentration: float, rng: np.random.Generator
) -> list[Indices]:
    owners = np.empty(len(rows), np.intp)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        cuts = rng.dirichlet(np.full(nodes, concentration)).cumsum()[:-1] * len(members)
        owners[members] = np.searchsorted(cuts, np.arange(len(members)) + 0.5)
    # A node without rows has no objective, so it takes one from the richest.
    for node in np.setdiff1d(np.arange(nodes), owners):
        owners[np.argmax(owners == np.bincount(owners).argmax())] = node
    return [rows[owners == node] for node in range(nodes)]
