import numpy as np
import pytest
from scipy import sparse

from cednode.errors import BadInput
from cednode.problems.readers.npz import load_arrays
from tests.support import read

X = np.array([[0, 2, 0, 0], [1, 0, 0, 3], [0, 0, 0, 0]])
CSR = sparse.csr_array(X)
PARTS = {"data": CSR.data, "indices": CSR.indices, "indptr": CSR.indptr, "shape": CSR.shape}


def parse(tmp_path, **arrays):
    np.savez_compressed(tmp_path / "rows.npz", **arrays)
    return read(tmp_path / "rows.npz", "classes")


@pytest.mark.parametrize(
    "arrays",
    [
        {"X": X, "y": ["b", "a", "b"]},
        {"x_train": X.reshape(3, 2, 2).astype(np.uint8), "y_train": [[b"b"], [b"a"], [b"b"]]},
        {**PARTS, "labels": ["b", "a", "b"]},
    ],
)
def test_dense_and_sparse_archives(tmp_path, arrays):
    table = parse(tmp_path, **arrays)
    assert table.features.to_dense().tolist() == X.tolist()
    assert (table.classes, table.labels.tolist()) == (("a", "b"), [1, 0, 1])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"rows": X, "y": [1, 2, 3]}, "no array is named 'x'; the archive holds rows, y"),
        ({"x": X, "y": [1, 2]}, "3 rows, but the labels have shape"),
        ({"x": np.where(X == 3, np.nan, X), "y": [1, 2, 3]}, r"hold nan at \[1, 3\]"),
        ({"x": X, "y": np.array([1, None, 2])}, "need pickle"),
        ({**PARTS, "shape": (3, 2), "y": [1, 2, 3]}, "no valid CSR matrix"),
    ],
)
def test_a_bad_archive(tmp_path, arrays, message):
    with pytest.raises(BadInput, match=message):
        parse(tmp_path, **arrays)


@pytest.mark.parametrize("byte", b" (9'[,-")
def test_no_damage_to_an_arrays_header_goes_unnoticed(tmp_path, byte):
    np.savez(path := tmp_path / "rows.npz", x=np.zeros(1000))
    whole = path.read_bytes()
    for at in range(start := whole.index(b"NUMPY"), start + 75):
        if whole[at] != byte:
            path.write_bytes(whole[:at] + bytes([byte]) + whole[at + 1 :])
            with pytest.raises(BadInput):
                load_arrays(path)
