"""Data files, in the forms in which people really save them."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO

from cednode.errors import BadInput
from cednode.problems.files import DataFile, find_files
from cednode.problems.readers.arff import read_arff
from cednode.problems.readers.bulk import NotPlain
from cednode.problems.readers.delimited import read_delimited
from cednode.problems.readers.formats import FORMATS, binary_format, text_format
from cednode.problems.readers.frame import Frame, frame_of
from cednode.problems.readers.joining import join_frames, join_tables, mixed_kinds
from cednode.problems.readers.libsvm import read_libsvm
from cednode.problems.readers.lines import Lines
from cednode.problems.readers.npz import read_npz
from cednode.problems.readers.parquet import read_parquet
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.records import read_records
from cednode.problems.readers.sheet import NoRows, Sheet
from cednode.problems.readers.tabular import tabulate
from cednode.problems.spec import Reading, Source
from cednode.problems.table import Table, fold
from cednode.text import open_text

__all__ = ["FORMATS", "Purpose", "read_each", "read_part", "read_table", "table_of"]

log = logging.getLogger(__name__)


def read_table(source: Source, reading: Reading, purpose: Purpose) -> Table:
    """The rows of all its files."""
    reading = replace(reading, missing=tuple(map(fold, reading.missing)))
    return table_of(list(_parts(source, reading, purpose)), reading, purpose)


def table_of(parts: Sequence[Frame | Table], reading: Reading, purpose: Purpose) -> Table:
    reading = replace(reading, missing=tuple(map(fold, reading.missing)))
    frames = [part for part in parts if isinstance(part, Frame)]
    tables = [part for part in parts if isinstance(part, Table)]
    if frames and tables:
        raise mixed_kinds(frames[0], tables[0])
    if tables:
        return _numbered(join_tables(tables), reading)
    # Test rows have the training data's label, wherever it is.
    joining = replace(reading, label=purpose.layout.label) if purpose.layout else reading
    return tabulate(join_frames(frames, joining), reading, purpose)


def read_each(source: Source, reading: Reading, purpose: Purpose) -> Iterator[Table]:
    """A table for each of its files."""
    reading = replace(reading, missing=tuple(map(fold, reading.missing)))
    for part in _parts(source, reading, purpose):
        if isinstance(part, Table):
            yield _numbered(part, reading)
        else:
            yield tabulate(part, reading, purpose)


def _parts(source: Source, reading: Reading, purpose: Purpose) -> Iterator[Frame | Table]:
    files, empty = find_files(source), 0
    for file in files:
        try:
            yield read_part(file, reading, purpose)
        except NoRows as error:
            if (empty := empty + 1) == len(files):
                raise
            log.warning("%s; skipping it", error)


def read_part(file: DataFile, reading: Reading, purpose: Purpose) -> Frame | Table:
    """One file, for `table_of`."""
    found = _read_file(file.path, reading, purpose)
    if isinstance(found, Table):
        return found
    return frame_of(found, reading, purpose).with_constants(file.constants)


def _read_file(path: Path, reading: Reading, purpose: Purpose) -> Sheet | Table:
    found = binary_format(path)
    if (kind := reading.format or found) == "npz":
        return read_npz(path, purpose)
    if kind == "parquet":
        return read_parquet(path)
    if found:
        raise BadInput(f"{path}: problem.format is {kind}, but this is {found}")
    by_cell = partial(read_delimited, reading=reading, purpose=purpose, in_bulk=False)

    def as_text() -> Sheet:
        with open_text(path, reading.encoding) as file:
            return by_cell(Lines(file, str(path)))

    with open_text(path, reading.encoding) as file:
        kind = kind or text_format(path, Lines(file, str(path)).sample, reading, purpose)
        if kind == "libsvm":
            file.seek(0)
            table = read_libsvm(lines := Lines(file, str(path)), purpose)
            lines.report()
            return table
        if kind != "csv":
            arff = partial(read_arff, reading=reading)
            return _sheet(file, path, arff if kind == "arff" else read_records)
        try:
            return replace(_sheet(file, path, partial(by_cell, in_bulk=True)), as_text=as_text)
        except NotPlain:
            return _sheet(file, path, by_cell)


def _sheet(file: TextIO, path: Path, read: Callable[[Lines], Sheet]) -> Sheet:
    file.seek(0)
    sheet = read(lines := Lines(file, str(path)))
    lines.report()
    return replace(sheet, skipped=sorted(lines.lost_rows))


def _numbered(table: Table, reading: Reading) -> Table:
    for key in ("label", "columns", "ignore", "categorical"):
        if getattr(reading, key):
            raise BadInput(f"problem.{key} is for CSV files, and {table.source} is {table.form}")
    if reading.missing or reading.missing_in:
        log.warning("problem.missing does nothing, since %s is %s", table.source, table.form)
    return table
