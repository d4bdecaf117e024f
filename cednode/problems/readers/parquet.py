"""Parquet, through pyarrow."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cednode.errors import BadInput, quoted
from cednode.problems.readers.sheet import Declared, Grid, Sheet, on_one_line
from cednode.text import open_bytes


def read_parquet(path: Path) -> Sheet:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise BadInput(
            f"{path}: this is a Parquet file, which needs pyarrow: pip install 'cednode[parquet]'"
        ) from None
    try:
        with open_bytes(path) as file:
            table = pyarrow.parquet.ParquetFile(file).read(use_threads=False)
        # pandas stores its index last, where the label is looked for.
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        named = zip(table.column_names, table.columns, strict=True)
        columns = [
            each
            for name, column in sorted(named, key=lambda each: each[0] not in index)
            for each in _flat(name, column.combine_chunks())
        ]
        return _sheet(str(path), columns, table.num_rows, with_numbers=True)
    except (pyarrow.ArrowException, ValueError, KeyError, OverflowError) as error:
        raise BadInput(f"{path}: cannot be read: {error}") from None


def _flat(name: str, column: Any) -> Iterator[tuple[str, Any]]:
    """Columns of numbers or of text. In place of one that can be neither comes the reason."""
    from pyarrow import ArrowException, BaseExtensionType, compute, types

    if isinstance(column.type, BaseExtensionType):  # such as a tensor or a UUID
        yield from _flat(name, column.storage)
    elif types.is_struct(column.type):
        for field, part in zip(column.type, column.flatten(), strict=True):
            yield from _flat(f"{name}.{field.name}", part)
    elif types.is_map(column.type):
        yield name, f"column {quoted(name)} holds maps"
    elif types.is_nested(column.type):
        if len(lengths := compute.list_value_length(column).drop_null().unique()) > 1:
            yield name, f"the lists in column {quoted(name)} differ in length"
            return
        for place in range(sum(lengths.to_pylist())):
            yield from _flat(f"{name}.{place}", compute.list_element(column, place))
    elif types.is_dictionary(column.type):
        yield from _flat(name, column.dictionary_decode())
    elif types.is_floating(column.type) or types.is_integer(column.type):
        yield name, column
    else:
        try:
            yield name, column.cast("large_string")
        except ArrowException:
            yield name, f"column {quoted(name)} holds {column.type} values that are no text"


def _sheet(source: str, columns: list[tuple[str, Any]], rows: int, with_numbers: bool) -> Sheet:
    from pyarrow import types

    grid, numbers, declared = Grid(source, len(columns)), {}, {}
    for place, (_, column) in enumerate(columns):
        if isinstance(column, str):
            declared[place] = Declared(unreadable=column)
            grid.add_cells(place, [""] * rows)
            continue
        if with_numbers and not types.is_large_string(column.type):
            numbers[place] = column.to_numpy(zero_copy_only=False).astype(np.float64)
            column = column[:1]
        cells = column.to_pylist()
        grid.add_cells(place, ("" if cell is None else on_one_line(str(cell)) for cell in cells))
    return Sheet(
        source,
        "Parquet",
        (0, [name for name, _ in columns]),
        np.arange(1, rows + 1),
        grid.finish()[1],
        declared=declared,
        numbers=numbers,
        as_text=partial(_sheet, source, columns, rows, with_numbers=False),
    )
