"""A table as a file that reads back as the same numbers, for handing a node just its own rows."""

import csv
import io
import math

import numpy as np

from cednode.problems.layout import Layout
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import Reading
from cednode.problems.table import Categories, Columns, Table


def write_table(table: Table, layout: Layout) -> tuple[str, bytes]:
    """The file's suffix and its contents."""
    labels = [table.classes[int(p)] if table.classes else repr(p) for p in table.labels.tolist()]
    if isinstance(table.features, Columns):
        return ".csv", _csv(table.features, labels, layout).encode()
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


def _csv(columns: Columns, labels: list[str], layout: Layout) -> str:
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
    text = io.StringIO()
    csv.writer(text).writerows([list(cells), *zip(*cells.values(), strict=True)])
    return text.getvalue()
