"""Where each node's share of a problem comes from."""

import logging
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache

from cednode.errors import BadInput, listing, quoted
from cednode.problems.census import Census
from cednode.problems.classes import of_known_classes
from cednode.problems.custom import Context, Custom
from cednode.problems.encoding import Encoding
from cednode.problems.files import is_empty_folder, paths_at_hand, source_for
from cednode.problems.logs.follower import Follower
from cednode.problems.model_file import load_model
from cednode.problems.models import blank_model, census_of, model_on
from cednode.problems.objective import LocalObjective, Share
from cednode.problems.readers import Purpose, read_table
from cednode.problems.readers.sheet import NoRows
from cednode.problems.spec import (
    CustomSpec,
    ProblemSpec,
    Source,
    Synthetic,
    entries_of,
    is_private,
    path_for,
)
from cednode.problems.splits import split_rows
from cednode.problems.supervised import Supervised
from cednode.problems.synthetic import synthetic_table
from cednode.problems.table import Table

log = logging.getLogger(__name__)

Spec = ProblemSpec | CustomSpec

_UNEQUAL = 10  # times as many rows


@dataclass
class Rows(Share):
    """A node's rows, for a built-in objective."""

    spec: ProblemSpec
    table: Table
    nodes: int
    seed: int

    def census(self) -> Census:
        return census_of(self.table, self.spec)

    def describe(self) -> str:
        return self.table.form and f"{self.table.source}: {self.table.form}"

    def require_fit(self, census: Census) -> None:
        both = Encoding(Census.merge([census, self.census()]), self.spec).layout
        if new := [field.name for field in both.fields or () if field.name not in census.columns]:
            log.warning(
                "%s: the run has no column %s", self.table.source, listing(map(quoted, new))
            )

    def fingerprint(self) -> str:
        return self.table.fingerprint() + super().fingerprint()

    def objective(self, census: Census) -> Supervised:
        spec, encoding = self.spec, Encoding(census, self.spec)
        nodes = census.nodes or self.nodes
        weight = nodes * len(self.table) / encoding.rows if spec.weighting == "rows" else 1.0
        return model_on(self.table, spec, encoding, weight, self.seed)


@dataclass
class Hub(Share):
    """A node without rows. Its objective is 0, with no penalty either."""

    spec: ProblemSpec
    why: str
    seed: int

    def describe(self) -> str:
        return self.why

    def fingerprint(self) -> str:
        return "no rows" + super().fingerprint()

    def objective(self, census: Census) -> Supervised:
        return objective_without_rows(self.spec, census, self.seed).times(0.0)


def load_shares(
    spec: Spec, seed: int, nodes: tuple[str, ...], wanted: Sequence[str]
) -> list[Share]:
    """The share of each `wanted` node. No other node's private file is opened."""
    shares = _cold_shares(spec, seed, nodes, wanted)
    if spec.start:
        load = cache(load_model)
        for node, share in zip(wanted, shares, strict=True):
            path = path_for(spec.start, node)
            share.warm_start = str(path), load(path)
    return shares


def warn_of_unequal_nodes(objective: LocalObjective) -> None:
    if isinstance(objective, Supervised) and not objective.spec.is_weighting_given:
        fewest, most = objective.encoding.fewest_rows, objective.encoding.most_rows
        if most > _UNEQUAL * fewest:
            log.warning(
                "a node with %s rows counts as much as one with %s; with `weighting: rows` in the "
                "problem each row counts alike, and `weighting: nodes` keeps it as it is",
                f"{fewest:,}",
                f"{most:,}",
            )


def _cold_shares(
    spec: Spec, seed: int, nodes: tuple[str, ...], wanted: Sequence[str]
) -> list[Share]:
    ranks = {node: nodes.index(node) for node in wanted}
    if isinstance(spec, CustomSpec):
        paths = {node: path_for(spec.data, node) if spec.data else None for node in wanted}
        return [
            Custom(spec, Context(node, rank, nodes, seed, paths[node], spec.batch, spec.options))
            for node, rank in ranks.items()
        ]
    if isinstance(spec.data, Synthetic):
        tables = [synthetic_table(spec.data, rank, len(nodes), seed) for rank in ranks.values()]
    elif spec.is_split:
        whole = read_training_file(spec, spec.data)
        with ThreadPoolExecutor(1) as beside:
            fingerprint = beside.submit(whole.fingerprint)
            shares = split_rows(whole, spec, len(nodes), seed)
            tables = [whole.take(shares[rank]) for rank in ranks.values()]
        tables = [replace(table, split_from=fingerprint.result()) for table in tables]
    else:
        for node in wanted:
            require_own_files(spec.data, node, nodes)
        return [_own_share(spec, source_for(spec.data, n), len(nodes), seed) for n in wanted]
    return [Rows(spec, table, len(nodes), seed) for table in tables]


def _own_share(spec: ProblemSpec, source: Source, nodes: int, seed: int) -> Share:
    """A path that leads nowhere may be mistyped. An empty file or folder is there on purpose."""
    if spec.follow:
        return Follower(spec, source, seed)
    if all(map(is_empty_folder, entries := entries_of(source))):
        return Hub(spec, f"{listing(entries)}: the folder has no files", seed)
    try:
        return Rows(spec, read_training_file(spec, source), nodes, seed)
    except NoRows as error:
        return Hub(spec, str(error), seed)
    except BadInput as error:
        if paths_at_hand(source):
            raise
        raise BadInput(f"{error}; a node without rows needs an empty file or folder") from None


def lack_of_rows(node: str, share: Share, objective: LocalObjective) -> str | None:
    """A warning, since it may be a mistake."""
    if not isinstance(objective, Supervised) or objective.has_rows:
        return None
    until = " until some come" * objective.spec.follow
    return f"node {node} has no rows, so it only relays{until} ({share.describe()})"


def require_own_files(data: Source, node: str, nodes: Sequence[str]) -> None:
    """With {node}*.csv, n1 would take the files of n10."""
    own = paths_at_hand(source_for(data, node))
    for other in (other for other in nodes if node in other and other != node):
        if both := own & paths_at_hand(source_for(data, other)):
            raise BadInput(
                f"problem.data: {min(both)} matches for both {node} and {other}; "
                "set the name apart, as in {node}_*.csv or {node}/*.csv"
            )


def _warn_of_leak(spec: ProblemSpec, test: Source, node: str) -> None:
    if not isinstance(spec.data, Synthetic):
        data, held_out = (paths_at_hand(source_for(each, node)) for each in (spec.data, test))
        if data != held_out and (both := data & held_out):
            log.warning("%s is in both problem.data and problem.test", listing(sorted(both), 3))


def objective_without_rows(spec: ProblemSpec, census: Census, seed: int) -> Supervised:
    """It has one row with nothing in it, and is good only for `export`."""
    return blank_model(spec, Encoding(census, spec), seed)


def read_training_file(spec: ProblemSpec, source: Source) -> Table:
    return _read(spec, source, Purpose("classes" if spec.classifies else "numbers"))


def _read(spec: ProblemSpec, source: Source, purpose: Purpose) -> Table:
    if not len(table := of_known_classes(read_table(source, spec.reading, purpose), spec.classes)):
        raise BadInput(f"{table.source}: no row has one of problem.classes; check problem.label")
    return table


def load_held_out(
    objective: LocalObjective, wanted: Sequence[str], rowless: Collection[str] = ()
) -> dict[str, Supervised]:
    """The objective on each node's test rows, if there are any. One file is read once."""
    if not isinstance(objective, Supervised) or not (spec := objective.spec).test:
        return {}
    purpose = Purpose("classes" if spec.classifies else "numbers", objective.encoding.layout)
    paths = {node: source_for(spec.test, node) for node in wanted}
    tests = {}
    for path, node in {path: node for node, path in paths.items()}.items():
        _warn_of_leak(spec, spec.test, node)
        try:
            tests[path] = objective.on(_read(spec, path, purpose))
        except BadInput as error:
            is_lacking = isinstance(error, NoRows) or not paths_at_hand(path)
            if not (is_lacking and node in rowless and is_private(spec.test)):
                raise
    return {node: tests[path] for node, path in paths.items() if path in tests}
