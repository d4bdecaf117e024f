"""Reads the `problem` section of a job."""

import codecs
import math
import re
from dataclasses import fields as dataclass_fields
from dataclasses import replace
from typing import Any

from cednode.errors import quoted, suggest
from cednode.job.document import Readers, Value, read_all
from cednode.job.units import duration
from cednode.problems.readers import FORMATS
from cednode.problems.spec import (
    KINDS,
    MAX_FEATURES,
    CustomSpec,
    ProblemSpec,
    Reading,
    Source,
    Split,
    Synthetic,
    Window,
    is_private,
)
from cednode.problems.splits import SPLITS
from cednode.problems.table import MAX_CLASSES, class_key

_MAX_SYNTHETIC_CELLS = 200_000_000
_DEFAULT_HIDDEN = (64,)
_MAX_WINDOW = 10_000_000
_ROWS_IN_A_SPAN = 100_000


def read_problem(value: Value) -> ProblemSpec | CustomSpec:
    readers: Readers = {
        "data": _source,
        "synthetic": _synthetic,
        "test": _source,
        "samples": lambda field: field.whole(1),
        "split": _split,
        "standardize": Value.flag,
        "intercept": Value.flag,
        "regularization": _regularization,
        "batch": lambda field: (
            None if field.says("full") else field.whole(1, otherwise=", or full")
        ),
        "weighting": lambda field: field.choice(("nodes", "rows")),
        "hidden": lambda field: tuple(
            units.whole(1, MAX_FEATURES) for units in field.one_or_more()
        ),
        "loss": lambda field: field.choice(("cross-entropy", "squared")),
        "start": Value.path,
        "follow": Value.flag,
        "window": _window,
        "classes": _classes,
        "folder": Value.path,
        "options": lambda field: {key.text(): option.plain() for key, option in field.entries()},
    }
    fields = value.fields(("kind", *readers, *READING), required=("kind",))
    given = read_all(fields, readers)
    kind = fields.pop("kind")
    if ":" in kind.text("a name"):
        return _custom(kind, fields, given)
    return _built_in(value, kind.choice(KINDS), fields, given)


def _custom(kind: Value, fields: dict[str, Value], given: dict[str, Any]) -> CustomSpec:
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", kind.text()):
        kind.expected("package.module:factory")
    for key in fields.keys() - {field.name for field in dataclass_fields(CustomSpec)}:
        fields[key].fail("an objective of your own gets only data, batch and options")
    if isinstance(given.get("data"), tuple):
        fields["data"].fail("an objective of your own gets one path; name a folder")
    return CustomSpec(kind.text(), given.pop("folder", kind.file.parent), **given)


def _built_in(
    value: Value, kind: str, fields: dict[str, Value], given: dict[str, Any]
) -> ProblemSpec:
    for key, owner in [("options", None), ("folder", None), ("hidden", "mlp"), ("loss", "mlp")]:
        if key in fields and kind != owner:
            fields[key].fail(f"`kind: {kind}` has no use for this; remove it")
    if ("data" in fields) == ("synthetic" in fields):
        value.fail("give either `data`, a file, or `synthetic`, the paper's least squares")
    if "synthetic" in fields:  # neither standardized nor with an intercept, as in the paper
        given = {"standardize": False, "intercept": False, "data": given.pop("synthetic")} | given
    given |= {"is_weighting_given": "weighting" in fields}
    spec = ProblemSpec(kind, reading=_reading(fields), **given)

    if "synthetic" in fields and spec.classifies:
        fields["synthetic"].fail("synthetic data is for `kind: least-squares`")
    if isinstance(spec.data, tuple) and len(set(map(is_private, spec.data))) > 1:
        fields["data"].fail("put {node} in each path, for private files, or in none, to split them")
    _check_following(spec, fields)
    if spec.classes and not spec.classifies:
        fields["classes"].fail("a regression has no classes; remove this, or choose a classifier")
    if len(spec.classes) > 2 and kind == "logistic":
        fields["classes"].fail("`kind: logistic` takes two classes; softmax takes more")
    if not spec.is_split:
        if "samples" in fields:
            fields["samples"].fail("only one file that is split among the nodes is sampled")
        if spec.split != Split():
            fields["split"].fail("each node has its own data, so there is nothing to split")
    return replace(spec, hidden=spec.hidden or _DEFAULT_HIDDEN) if kind == "mlp" else spec


def _check_following(spec: ProblemSpec, fields: dict[str, Value]) -> None:
    if "window" in fields and not spec.follow:
        fields["window"].fail("this needs `follow: true`; without it, all rows count")
    if spec.follow and isinstance(spec.data, Synthetic):
        fields["follow"].fail("synthetic data does not grow; name the logs in `data`")
    for key in fields.keys() & {"samples", "split"} if spec.follow else ():
        fields[key].fail("logs are not split among the nodes; each follows its own")


def _window(value: Value) -> Window:
    text = value.text("a number of rows, or a span such as 7d")
    if text[-1:].isalpha():
        return Window(_ROWS_IN_A_SPAN, duration(value, least=1))
    return Window(value.whole(1, _MAX_WINDOW, otherwise=", or a span such as 7d"))


def _classes(value: Value) -> tuple[str, ...]:
    names = _names(value)
    if not 2 <= len(set(map(class_key, names))) == len(names) <= MAX_CLASSES or not all(names):
        value.fail(f"list 2 to {MAX_CLASSES:,} different labels, as in [ok, alarm]")
    return tuple(sorted(names, key=class_key))


def _reading(fields: dict[str, Value]) -> Reading:
    if "missing" not in fields or not fields["missing"].is_mapping:
        return Reading(**read_all(fields, READING))
    others = {key: field for key, field in fields.items() if key != "missing"}
    by_column = tuple((key.text(), _names(texts)) for key, texts in fields["missing"].entries())
    return replace(_reading(others), missing_in=by_column)


def _source(value: Value) -> Source:
    if not (paths := tuple(item.path() for item in value.one_or_more())):
        value.fail("the list names no file")
    return paths if len(paths) > 1 else paths[0]


def _header(value: Value) -> bool | int:
    if value.text(what := "true, false or the header's line").isdecimal():
        return value.whole(1, otherwise=", since lines count from 1; or true or false")
    return value.flag(what)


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


def _names(value: Value) -> tuple[str, ...]:
    return tuple(item.text("a name") for item in value.one_or_more())


def _encoding(value: Value) -> str:
    try:
        "".encode(value.text())
        return codecs.lookup(value.text()).name
    except (LookupError, ValueError):
        value.expected("a text encoding, such as utf-8, cp1251 or shift-jis")


def _delimiter(value: Value) -> str:
    spelled = {"tab": "\t", "\\t": "\t", "space": " "}
    text = str(value.node.value) if value.is_scalar else ""
    mark = spelled.get(text, text)
    if len(mark) != 1 or mark in '"\r\n\0':
        value.expected('one character in quotes, such as ";", or tab or space')
    return mark


READING: Readers = {
    "format": lambda field: field.choice(FORMATS),
    "encoding": _encoding,
    "delimiter": _delimiter,
    "decimal": lambda field: field.choice((".", ",")),
    "header": _header,
    "missing": _names,
    "label": lambda field: field.text("a column's name or position"),
    "columns": _names,
    "ignore": _names,
    "categorical": _names,
}
