"""Data files, in the forms in which people really save them."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from cednode.errors import BadInput
from cednode.problems.readers.arff import read_arff
from cednode.problems.readers.bulk import NotPlain
from cednode.problems.readers.delimited import read_delimited
from cednode.problems.readers.formats import FORMATS, binary_format, text_format
from cednode.problems.readers.libsvm import read_libsvm
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.npz import read_npz
from cednode.problems.readers.parquet import read_parquet
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.records import read_records
from cednode.problems.readers.sheet import Sheet
from cednode.problems.readers.tabular import tabulate
from cednode.problems.spec import Reading
from cednode.problems.table import Table
from cednode.text import open_text

__all__ = ["FORMATS", "Purpose", "read_table"]

log = logging.getLogger(__name__)


def read_table(path: Path, reading: Reading, purpose: Purpose) -> Table:
    found = binary_format(path)
    if (kind := reading.format or found) == "npz":
        return _numbered(read_npz(path, purpose), reading)
    if kind == "parquet":
        return tabulate(read_parquet(path), reading, purpose)
    if found:
        raise BadInput(f"{path}: problem.format is {kind}, but this is {found}")
    with open_text(path, reading.encoding) as file:

        def read(reader: Callable[[Lines], Sheet], is_quiet: bool = False) -> Sheet:
            file.seek(0)
            sheet = reader(lines := Lines(file, str(path)))
            if not is_quiet:
                lines.report()
            return sheet

        kind = kind or text_format(path, Lines(file, str(path)).sample, reading.is_literal)
        if kind == "libsvm":
            file.seek(0)
            table = read_libsvm(lines := Lines(file, str(path)), purpose)
            lines.report()
            return _numbered(table, reading)
        if kind != "csv":
            return tabulate(read(read_arff if kind == "arff" else read_records), reading, purpose)
        by_cell = partial(read_delimited, reading=reading, in_bulk=False)
        try:
            sheet = read(partial(by_cell, in_bulk=True))
        except NotPlain:
            sheet = read(by_cell)
        return tabulate(replace(sheet, as_text=partial(read, by_cell, True)), reading, purpose)


def _numbered(table: Table, reading: Reading) -> Table:
    for key in ("label", "columns", "ignore", "categorical"):
        if getattr(reading, key):
            raise BadInput(f"problem.{key} is for CSV files, and {table.source} is {table.form}")
    if reading.missing or reading.missing_in:
        log.warning("problem.missing does nothing, since %s is %s", table.source, table.form)
    return table
