"""Data files, in the forms in which people really save them."""

import re
from itertools import islice
from pathlib import Path

from cednode.errors import BadInput
from cednode.problems.readers.libsvm import read_libsvm
from cednode.problems.readers.npz import is_zip, read_npz
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.sheet import read_sheet
from cednode.problems.readers.tabular import tabulate
from cednode.problems.spec import Reading
from cednode.problems.table import Table
from cednode.text import open_text

__all__ = ["FORMATS", "Purpose", "read_table"]

FORMATS = ("csv", "libsvm", "npz")

_LIBSVM_ROW = re.compile(r"(?:[^\s;]+\s+)?(?:qid|[0-9]+):[^\s,;:]*(?:\s|$)")


def read_table(path: Path, reading: Reading, purpose: Purpose) -> Table:
    if reading.format == "npz" or (reading.format is None and is_zip(path)):
        return _numbered(read_npz(path, purpose), reading)
    with open_text(path, reading.encoding) as file:
        sample = list(islice(file, 200))
        file.seek(0)
        if (reading.format or _guess_format(path, sample)) == "libsvm":
            return _numbered(read_libsvm(file, str(path), purpose), reading)
        sheet = read_sheet(file, sample, str(path), reading.delimiter)
    return tabulate(sheet, reading, purpose)


def _guess_format(path: Path, sample: list[str]) -> str:
    if {".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes[-2:]}:
        return "csv"
    rows = [row for line in sample if (row := line.partition("#")[0].strip())]
    only_labels = not any(re.search(r"[\s,;|]", row) for row in rows)
    return "libsvm" if only_labels or any(map(_LIBSVM_ROW.match, rows)) else "csv"


def _numbered(table: Table, reading: Reading) -> Table:
    for key in ("label", "columns", "ignore", "categorical"):
        if getattr(reading, key):
            raise BadInput(f"problem.{key} is for CSV files, and {table.source} is {table.form}")
    return table
