"""A table as a file that reads back as the same numbers, for handing a node just its own rows."""

import csv
import io
import math
import re

import numpy as np

from cednode.problems.layout import Layout
from cednode.problems.readers.arff import exact_values
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import Reading
from cednode.problems.table import Categories, Columns, Table


def write_table(table: Table, layout: Layout) -> tuple[str, bytes]:
    """The file's suffix and its contents."""
    labels = [table.classes[int(p)] if table.classes else repr(p) for p in table.labels.tolist()]
    if isinstance(table.features, Columns):
        cells = _cells(table.features, labels, layout)
        nominal = {field.name: field.categories for field in layout.fields or ()}
        nominal[layout.label] = layout.classes
        if any(map(exact_values, filter(None, nominal.values()))):
            return ".arff", _arff(cells, nominal).encode()
        return ".csv", _csv(cells).encode()
    # Unlike LIBSVM text, an archive keeps its width even if no row has the last feature.
    rows: SparseRows = table.features
    archive = io.BytesIO()
    np.savez_compressed(
        archive,
        data=rows.values,
        indices=rows.columns,
        indptr=rows.starts,
        shape=(len(rows), rows.width),
        first_index=table.first_index,
        y=labels if table.classes else table.labels,
    )
    return ".npz", archive.getvalue()


def reading_keys(layout: Layout) -> dict[str, object]:
    """The keys of `problem` with which `write_table`'s files are read without any guess."""
    keys: dict[str, object] = dict.fromkeys(vars(Reading()).keys() - {"missing"})
    if layout.fields is None:
        return keys
    return keys | {
        "header": True,
        "delimiter": ",",
        "decimal": ".",
        "encoding": "utf-8",
        "label": layout.label,
        "columns": [field.name for field in layout.fields],
        "categorical": [field.name for field in layout.fields if field.categories] or None,
    }


def _cells(columns: Columns, labels: list[str], layout: Layout) -> dict[str, list[str]]:
    """Unused columns stay, though empty, so that a file without a header can still be predicted."""
    cells = {name: [""] * len(labels) for name in layout.in_file} | {layout.label: labels}
    for field in layout.fields or ():
        column = columns.values.get(field.name)
        if isinstance(column, Categories):
            cells[field.name] = [column.names[code] for code in column.codes]
        elif column is not None:
            cells[field.name] = [
                "" if math.isnan(value) else repr(value) for value in column.tolist()
            ]
    return cells


def _csv(cells: dict[str, list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([list(cells), *zip(*cells.values(), strict=True)])
    return text.getvalue()


def _arff(cells: dict[str, list[str]], nominal: dict[str, list[str] | None]) -> str:
    """For values that only a declaration keeps apart."""

    def quote(cell: str) -> str:
        return "'" + re.sub(r"(['\\])", r"\\\1", cell) + "'" if cell else "?"

    lines = ["@relation rows"]
    for name in cells:
        values = ",".join(map(quote, filter(None, nominal.get(name) or ())))
        lines.append(f"@attribute {quote(name)} " + (f"{{{values}}}" if values else "numeric"))
    rows = (",".join(map(quote, row)) for row in zip(*cells.values(), strict=True))
    return "\n".join([*lines, "@data", *rows, ""])
