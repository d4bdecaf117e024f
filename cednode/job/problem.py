"""Reads the `problem` section of a job."""

import math

from cednode.errors import quoted, suggest
from cednode.job.document import Readers, Value, read_all
from cednode.problems.linear import OBJECTIVES
from cednode.problems.spec import MAX_FEATURES, ProblemSpec, Split, Synthetic
from cednode.problems.splits import SPLITS

_MAX_SYNTHETIC_CELLS = 200_000_000


def read_problem(value: Value) -> ProblemSpec:
    readers: Readers = {
        "test": Value.path,
        "samples": lambda field: field.whole(1),
        "split": _split,
        "standardize": Value.flag,
        "intercept": Value.flag,
        "regularization": _regularization,
        "batch": _batch,
    }
    fields = value.fields(("kind", "data", "synthetic", *readers), required=("kind",))
    kind = fields["kind"].choice(OBJECTIVES)
    given = read_all(fields, readers)

    if ("data" in fields) == ("synthetic" in fields):
        value.fail("give either `data`, a file, or `synthetic`, the paper's least squares")
    if "data" in fields:
        spec = ProblemSpec(kind, fields["data"].path(), **given)
    elif kind == "least-squares":
        given = {"standardize": False, "intercept": False} | given  # as in the paper
        spec = ProblemSpec(kind, _synthetic(fields["synthetic"]), **given)
    else:
        fields["synthetic"].fail("synthetic data is for `kind: least-squares`")

    if not spec.is_split:
        if "samples" in fields:
            fields["samples"].fail("only one file that is split among the nodes is sampled")
        if spec.split != Split():
            fields["split"].fail("each node has its own data, so there is nothing to split")
    return spec


def _synthetic(value: Value) -> Synthetic:
    fields = value.fields(("rows", "features"))
    size = Synthetic(**{key: field.whole(1, MAX_FEATURES) for key, field in fields.items()})
    if size.rows * size.features > _MAX_SYNTHETIC_CELLS:
        value.fail(f"rows times features is beyond the limit of {_MAX_SYNTHETIC_CELLS:,}")
    return size


def _split(value: Value) -> Split:
    kind, colon, rest = (part.strip() for part in value.text("a split").lower().partition(":"))
    if kind not in SPLITS:
        value.fail(f"unknown split {quoted(kind)}; {suggest(kind, SPLITS)}")
    if kind != "dirichlet":
        return value.expected(f"just '{kind}'") if colon else Split(kind)
    try:
        concentration = float(rest)
    except ValueError:
        concentration = math.nan
    if not 1e-6 <= concentration <= 1e6:
        value.expected("dirichlet with a concentration from 1e-6 to 1e6, as in dirichlet:0.1")
    return Split(kind, concentration)


def _regularization(value: Value) -> float:
    if (strength := value.number()) < 0:
        value.expected("a number of at least 0")
    return strength


def _batch(value: Value) -> int | None:
    return None if value.says("full") else value.whole(1, otherwise=", or full")
