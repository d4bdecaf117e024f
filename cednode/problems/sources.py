"""Where each node's rows come from."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cednode.problems.libsvm import read_libsvm
from cednode.problems.spec import ProblemSpec, Synthetic, path_for
from cednode.problems.splits import split_rows
from cednode.problems.synthetic import synthetic_table
from cednode.problems.table import Table
from cednode.text import open_text


def read_table(path: Path) -> Table:
    with open_text(path) as lines:
        return read_libsvm(lines, str(path))


def training_tables(
    spec: ProblemSpec, seed: int, nodes: Sequence[str], wanted: Sequence[str]
) -> list[Table]:
    """The rows of each `wanted` node. No other node's private file is opened."""
    ranks = [nodes.index(node) for node in wanted]
    if isinstance(spec.data, Synthetic):
        return [synthetic_table(spec.data, rank, len(nodes), seed) for rank in ranks]
    if not spec.is_split:
        return [read_table(path_for(spec.data, node)) for node in wanted]
    whole = read_table(spec.data)
    shares = split_rows(whole, spec, len(nodes), seed)
    whole = replace(whole, split_from=whole.fingerprint())
    return [whole.take(shares[rank]) for rank in ranks]


def held_out_tables(spec: ProblemSpec, wanted: Sequence[str]) -> dict[str, Table]:
    """Each node's test rows, if the job has any. Nodes that name one file share one table."""
    paths = {node: path_for(spec.test, node) for node in wanted} if spec.test else {}
    tables = {path: read_table(path) for path in dict.fromkeys(paths.values())}
    return {node: tables[path] for node, path in paths.items()}


def data_files(spec: ProblemSpec, nodes: Sequence[str]) -> list[Path]:
    patterns = [path for path in (spec.data, spec.test) if isinstance(path, Path)]
    return list(dict.fromkeys(path_for(pattern, node) for pattern in patterns for node in nodes))
