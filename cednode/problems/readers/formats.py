"""Tells a data file's format from its contents, and names those that are not read."""

import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from cednode.errors import BadInput
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.records import ASIDE, RECORD
from cednode.problems.spec import Reading
from cednode.text import open_bytes

FORMATS = ("csv", "jsonl", "arff", "libsvm", "npz", "parquet")

_SAVE, _UNPACK = "save the table as CSV or Parquet", "unpack it first"
# What a file starts with, its name, and what to do about it
_NOT_READ = [
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook, or another Office file", _SAVE),
    (rb"SQLite format 3", "an SQLite database", _SAVE),
    (rb".{8}DUCK", "a DuckDB database", _SAVE),
    (rb"\x89HDF", "an HDF5 file", _SAVE),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _SAVE),
    (rb"MATLAB \d", "a MATLAB file", _SAVE),
    (rb"ARROW1|FEA1|\xff{4}..\0\0", "a Feather or Arrow file", _SAVE),
    (rb"Obj\x01", "an Avro file", _SAVE),
    (rb"ORC[\x00-\x08\x0a\x11].{0,40}[\x00-\x08]", "an ORC file", _SAVE),
    (rb"\x80[\x02-\x05]", "a Python pickle", _SAVE),
    (rb"\x93NUMPY", "a single NumPy array", "save `x` and `y` with numpy.savez"),
    (rb"RD[ABX][23]\n|[ABX]\n\0\0\0", "an R data file", _SAVE),
    (rb"\$FL[23]@", "an SPSS file", _SAVE),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "a Stata file", _SAVE),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*", "a SAS file", _SAVE),
    (rb"%PDF-", "a PDF document", _SAVE),
    (rb"\{\\rtf", "an RTF document", "save it as plain text"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "an image", "put its numbers into a .npz archive"),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "run `git lfs pull`"),
]
_IN_ZIP = {
    "xl/": ("an Excel workbook", "save the sheet as CSV"),
    "content.xml": ("an OpenDocument file", "save the sheet as CSV"),
    "word/": ("a Word document", _SAVE),
    "Index/": ("a Numbers spreadsheet", "export the sheet as CSV"),
    "/data.pkl": ("a PyTorch file", "save `x` and `y` with numpy.savez"),
}
_MARKUP = re.compile(r"<(?:\?xml|!doctype|!--|html)|<([a-z][\w:-]*)[^<>]*>.*</\1>", re.I | re.S)
_JSON = re.compile(
    r'\{\s*"[^"\n]*"\s*:|\[\s*(?:[\[{]|(?:[-+.\deE]+|"[^"\n]*"|null|true|false)\s*,)'
)
_LIBSVM_ROW = re.compile(r"(?:[^\s;]+\s+)?(?:qid|[0-9]+):[^\s,;:]*(?:\s|$)")


def binary_format(path: Path) -> str | None:
    """None for text."""
    with open_bytes(path) as file:
        head = file.read(512)
        if head.startswith(b"PAR1") and b"\0" in head:
            return "parquet"
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with suppress(zipfile.BadZipFile, ValueError, NotImplementedError):
                _require_arrays(path, zipfile.ZipFile(file).namelist())
            return "npz"
    for start, name, remedy in _NOT_READ:
        if re.match(start, head, re.DOTALL):
            raise _not_read(path, name, remedy)
    return None


def text_format(path: Path, sample: Sequence[str], reading: Reading, purpose: Purpose) -> str:
    if reading.header_line:
        return "csv"
    if not reading.is_literal and (kind := _structured_format(path, sample)):
        return kind
    if {".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes[-2:]}:
        return "csv"
    rows = [row for line in sample if (row := line.partition("#")[0].strip())]
    only_labels = not any(re.search(r"[\s,;|]", row) for row in rows)
    has_one_column = purpose.layout and len(purpose.layout.fields or ()) == 1
    is_libsvm = (only_labels and not has_one_column) or any(map(_LIBSVM_ROW.match, rows))
    return "libsvm" if is_libsvm else "csv"


def _structured_format(path: Path, sample: Sequence[str]) -> str | None:
    head = "".join(line[:2000] for line in sample).lstrip()
    if (
        re.search(r"^[ \t]*@(?:relation|attribute)\s", head, re.I | re.M)
        or ".arff" in path.suffixes
    ):
        return "arff"
    rows = [line for line in sample if line.strip() and not ASIDE.match(line)]
    records = sum(bool(RECORD.fullmatch(row)) for row in rows)
    if _JSON.match("".join(row[:2000] for row in rows).lstrip()) or 2 * records > len(rows):
        return "jsonl"
    if _MARKUP.match(head[:20_000]) or re.match(r"<\w[^<>,]*>\s*<\w", head):
        raise _not_read(path, "XML or HTML", _SAVE)
    if head.startswith("%%MatrixMarket"):
        raise _not_read(path, "a Matrix Market file", "save it as LIBSVM or .npz")
    if re.match(r"(?:---\s+)?- \w+: .*\n  \w+: ", head):
        raise _not_read(path, "YAML", _SAVE)
    if re.match(r"\{'\w[^']*': ", head):
        raise _not_read(path, "a list of Python dictionaries", "write each with json.dumps")
    return None


def _require_arrays(path: Path, members: Sequence[str]) -> None:
    if members and not any(member.endswith(".npy") for member in members):
        kinds = (kind for part, kind in _IN_ZIP.items() if any(part in each for each in members))
        raise _not_read(path, *next(kinds, ("a ZIP archive", _UNPACK)))


def _not_read(path: Path, name: str, remedy: str) -> BadInput:
    return BadInput(f"{path}: this is {name}, which is not read; {remedy}")
