"""The built-in objective that a job names."""

import numpy as np
from msgspec.structs import replace

from cednode.problems.census import Census, ColumnCensus
from cednode.problems.encoding import Encoding
from cednode.problems.linear import Linear
from cednode.problems.mlp import Mlp
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import ProblemSpec
from cednode.problems.supervised import Supervised
from cednode.problems.table import Columns, Table


def census_of(table: Table, spec: ProblemSpec) -> Census:
    census = Census.of(table, spec.standardize)
    if spec.kind == "mlp" and not spec.classifies:
        # A network's curvature grows with its outputs, so prices would need a tiny step.
        return replace(census, labels=ColumnCensus.of(table.labels))
    return replace(census, classes=list(spec.classes)) if spec.classes else census


def model_on(
    table: Table, spec: ProblemSpec, encoding: Encoding, weight: float, seed: int
) -> Supervised:
    return (Mlp if spec.kind == "mlp" else Linear)(spec, encoding, table, weight, seed)


def blank_model(spec: ProblemSpec, encoding: Encoding, seed: int) -> Supervised:
    """It has one row with nothing in it."""
    layout, none = encoding.layout, np.zeros(0, np.intp)
    features: Columns | SparseRows = SparseRows(np.zeros(2, np.intp), none, np.zeros(0), 1)
    if layout.fields is not None:
        values = {field.name: np.full(1, np.nan) for field in layout.fields}
        features = Columns(values, tuple(layout.in_file), layout.label, {})
    table = Table("", np.zeros(1), features, tuple(layout.classes))
    return model_on(table, spec, encoding, 1.0, seed)
