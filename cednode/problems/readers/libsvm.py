"""The LIBSVM format: a row a line, as `label index:value index:value ...`."""

import re
import sys
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from cednode.errors import BadInput, quoted
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.sheet import NoRows
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import MAX_FEATURES
from cednode.problems.table import MAX_MAGNITUDE, NUMBER, Table, number_classes
from cednode.vectors import Indices, Vector

_ENTRY = rf"[0-9]++:{NUMBER}"
_QUERY = r"qid:\S++"
_ROW = re.compile(rf"({NUMBER})(?>\s++{_QUERY})?+((?>\s++{_ENTRY})*+)")

# Text is converted in pieces of about this many characters, which bounds the memory of its tokens.
_PIECE = 1 << 18

_Row = tuple[int, str, str]  # line number, label, entries


def read_libsvm(lines: Lines, purpose: Purpose) -> Table:
    source = lines.source
    spelled: list[str] = []
    pieces, numbers = [], list[int]()
    for rows in _pieces(lines, may_lack_labels=purpose.predicts):
        if purpose.predicts:
            numbers += [number for number, _, _ in rows]
        pieces.append(_convert(rows, source))
        if purpose.labels == "classes":
            spelled += [sys.intern(label) for _, label, _ in rows]
    if not pieces:
        raise NoRows(f"{source}: the file has no rows")
    labels, lengths, columns, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    labels, classes = number_classes(spelled, source) if spelled else (labels, ())
    starts = np.concatenate([[0], lengths.cumsum()])
    features = SparseRows(starts, columns, values, width=int(columns.max(initial=0)) + 1)
    first = int(columns.min(initial=1))
    unread = tuple(np.searchsorted(numbers, sorted(lines.lost_rows)).tolist()) if numbers else ()
    form = f"LIBSVM with indices from {first}"
    return Table(source, labels, features, classes, first, form, unread=unread)


def _pieces(lines: Lines, may_lack_labels: bool) -> Iterator[list[_Row]]:
    rows: list[_Row] = []
    size = 0
    # Without its label, a row of zeros is an empty line.
    lacks_labels = may_lack_labels and any(re.match(r"\s*\w+:", line) for line in lines.sample)
    for number, line in enumerate(lines, start=1):
        if not (text := line.partition("#")[0].replace("−", "-").strip(" \t\n\xa0\ufeff\x1a")):
            if lacks_labels and line.isspace() and number not in lines.lost_rows:
                rows.append((number, "0", ""))
            continue
        if may_lack_labels and re.match(r"\w+:", text):
            text = f"0 {text}"
        if not (match := _ROW.fullmatch(text)):
            if number == 1 or line.endswith("\n"):
                _explain(text, f"{lines.source}:{number}")
            lines.skip_torn(number, text)
            continue
        rows.append((number, match[1], match[2]))
        if (size := size + len(text)) > _PIECE:
            yield rows
            rows, size = [], 0
    if rows:
        yield rows


def _convert(rows: list[_Row], source: str) -> tuple[Vector, Indices, Indices, Vector]:
    line_numbers, label_texts, entries = zip(*rows, strict=True)
    labels = np.array(label_texts, np.float64)
    lengths = np.array([text.count(":") for text in entries], np.intp)
    numbers = np.array(" ".join(entries).replace(":", " ").split(), np.float64)
    indices, values = numbers[::2], numbers[1::2]
    lines = np.repeat(line_numbers, lengths)

    def refuse(at_fault: Indices, cause: str) -> None:
        if len(at_fault):
            raise BadInput(f"{source}:{at_fault[0]}: {cause}")

    too_large = f"is beyond the limit of ±{MAX_MAGNITUDE:g}"
    refuse(np.array(line_numbers)[np.abs(labels) > MAX_MAGNITUDE], f"the label {too_large}")
    refuse(lines[np.abs(values) > MAX_MAGNITUDE], f"a value {too_large}")
    refuse(lines[indices > MAX_FEATURES], f"an index is beyond the limit of {MAX_FEATURES:,}")
    columns = indices.astype(np.intp)
    order = np.argsort(lines * (MAX_FEATURES + 1) + columns, kind="stable")
    columns, values = columns[order], values[order]
    repeats = np.flatnonzero((np.diff(columns) == 0) & (np.diff(lines) == 0))
    if len(repeats):
        refuse(lines[repeats], f"index {columns[repeats[0]]} appears twice")
    return labels, lengths, columns, values


def _explain(text: str, place: str) -> NoReturn:
    label, *entries = text.split() or [text]
    if not re.fullmatch(NUMBER, label):
        raise BadInput(
            f"{place}: the label {quoted(label)} is not a number; "
            "a LIBSVM row reads like '+1 3:0.5 7:1'"
        )
    if entries and re.fullmatch(_QUERY, entries[0]):
        del entries[0]
    bad = next((entry for entry in entries if not re.fullmatch(_ENTRY, entry)), text)
    raise BadInput(f"{place}: {quoted(bad)} is not index:value with a whole index and a number")
