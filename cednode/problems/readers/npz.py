"""NumPy archives: a matrix of features, dense or as SciPy saves CSR, and a vector of labels."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib.format import MAGIC_PREFIX, read_array
from numpy.typing import NDArray

from cednode.errors import BadInput, listing
from cednode.problems.readers.purpose import Purpose
from cednode.problems.readers.sheet import NoRows
from cednode.problems.sparse import SparseRows
from cednode.problems.spec import MAX_FEATURES
from cednode.problems.table import MAX_MAGNITUDE, Table, number_classes
from cednode.text import open_bytes
from cednode.vectors import Vector

Arrays = Mapping[str, NDArray[Any]]

_FEATURES = ("x", "features", "data", "arr_0")
_LABELS = ("y", "labels", "label", "target", "targets", "arr_1")


def is_zip(path: Path) -> bool:
    with open_bytes(path) as file:
        return file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")


def load_arrays(path: Path) -> Arrays:
    if not is_zip(path):
        raise BadInput(f"{path}: not a .npz archive")
    try:
        with open_bytes(path) as file, zipfile.ZipFile(file) as archive:
            return dict(_arrays_in(archive))
    except ValueError as error:
        cause = "it holds Python objects, which need pickle" if "pickle" in str(error) else error
        raise BadInput(f"{path}: cannot be read: {cause}") from None
    except (zipfile.BadZipFile, zlib.error, RuntimeError, SyntaxError, TokenError) as error:
        raise BadInput(f"{path}: the archive is damaged: {error}") from None


def _arrays_in(archive: zipfile.ZipFile) -> Iterator[tuple[str, NDArray[Any]]]:
    for name in archive.namelist():
        with archive.open(name) as member:
            if member.read(len(MAGIC_PREFIX)) == MAGIC_PREFIX:
                member.seek(0)
                yield name.removesuffix(".npy"), read_array(member)
            while member.read(1 << 20):  # the checksum is tested at the end
                pass


def read_npz(path: Path, purpose: Purpose) -> Table:
    arrays = {name.lower(): array for name, array in load_arrays(path).items()}
    part = "test" if purpose.layout else "train"  # as Keras names its arrays

    def find(names: tuple[str, ...]) -> NDArray[Any]:
        for name in (f"{names[0]}_{part}", *names):
            if name in arrays:
                return arrays[name]
        found = listing(arrays) or "no array"
        raise BadInput(f"{path}: no array is named {names[0]!r}; the archive holds {found}")

    features = _csr(arrays, path) if "indptr" in arrays else _dense(find(_FEATURES), path)
    if not len(features):
        raise NoRows(f"{path}: the file has no rows")
    first = int(str(arrays.get("first_index")) == "1" and features.columns.min(initial=1) > 0)
    if purpose.labels == "unused":
        return Table(str(path), np.zeros(len(features)), features, (), first, "a NumPy archive")
    labels = find(_LABELS)
    if labels.shape not in ((len(features),), (len(features), 1)):
        raise BadInput(f"{path}: {len(features):,} rows, but the labels have shape {labels.shape}")
    labels = labels.ravel()
    classes: tuple[str, ...] = ()
    if purpose.labels == "numbers" or labels.dtype.kind not in "SU":
        targets = _numbers(labels, f"{path}: the labels")
    if purpose.labels == "classes":
        spelled = np.char.decode(labels, errors="replace") if labels.dtype.kind == "S" else labels
        targets, classes = number_classes(list(map(str, spelled.tolist())), str(path))
    return Table(str(path), targets, features, classes, first, "a NumPy archive")


def _dense(matrix: NDArray[Any], path: Path) -> SparseRows:
    if not matrix.ndim or not matrix.size or matrix.size // len(matrix) > MAX_FEATURES:
        raise BadInput(f"{path}: the features have the shape {matrix.shape}")
    return SparseRows.from_dense(_numbers(matrix.reshape(len(matrix), -1), f"{path}: the features"))


def _csr(arrays: Arrays, path: Path) -> SparseRows:
    try:
        starts, columns, shape = (
            arrays[name].astype(np.intp, casting="same_kind")
            for name in ("indptr", "indices", "shape")
        )
        values, (rows, width) = _numbers(arrays["data"], f"{path}: the features"), shape.tolist()
        sound = (
            "csr" in str(arrays.get("format", "csr"))
            and starts.shape == (rows + 1,)
            and starts[0] == 0
            and (np.diff(starts) >= 0).all()
            and columns.shape == values.shape == (starts[-1],)
            and ((columns >= 0) & (columns < width)).all()
            and 0 < width <= MAX_FEATURES
        )
    except (KeyError, TypeError, ValueError, IndexError):
        sound = False
    if not sound:
        raise BadInput(f"{path}: data, indices, indptr and shape are no valid CSR matrix")
    matrix = SparseRows(starts, columns, values, width)
    if len(np.unique(matrix.rows * width + columns)) < len(columns):
        raise BadInput(f"{path}: the matrix repeats an entry; call sum_duplicates() before saving")
    return matrix


def _numbers(array: NDArray[Any], what: str) -> Vector:
    if array.dtype.kind not in "biuf":
        raise BadInput(f"{what} are of type {array.dtype}, not real numbers")
    with np.errstate(all="ignore"):
        numbers = array.astype(np.float64, copy=False)
    if len(bad := np.argwhere(~(np.abs(numbers) <= MAX_MAGNITUDE))):
        raise BadInput(f"{what} hold {numbers[tuple(bad[0])]} at {bad[0].tolist()}")
    return numbers
