import bz2
import gzip

import pytest

from cednode.errors import BadInput
from tests.support import read

ROWS = "+1 1:0.5 3:-2\n-1 2:1e3\n1\n"


def parse(tmp_path, text):
    (tmp_path / "rows").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(tmp_path / "rows")


@pytest.mark.parametrize(
    "saved",
    [
        ROWS,
        ROWS.rstrip(),
        ROWS.replace("\n", " \r\n\r\n").replace(" ", "\t "),
        "# a comment\n+1 3:-2 1:.5 # another\n-1 qid:7 2:1000.\n1.0\n",
        ROWS.encode("utf-8-sig"),
        ROWS.encode("utf-16"),
        gzip.compress(ROWS.encode()),
        bz2.compress(ROWS.encode()),
    ],
    ids=range(8),
)
def test_rows_read_the_same_however_they_were_saved(tmp_path, saved):
    table = parse(tmp_path, saved)
    assert table.fingerprint() == parse(tmp_path, ROWS).fingerprint()
    assert table.labels.tolist() == [1, -1, 1]
    assert table.features.to_dense()[:, 1:].tolist() == [[0.5, 0, -2], [0, 1000, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1 2:x", "'2:x' is not index:value"),
        ("1 2", "'2' is not index:value"),
        ("1 -2:1", "'-2:1' is not index:value"),
        ("1 2:nan", "'2:nan' is not index:value"),
        ("1 2:0,5", "'2:0,5' is not index:value"),
        ("1 2:1e999", "a value is beyond the limit"),
        ("1e999 2:1", "the label is beyond the limit"),
        ("1 99999999999999999999999:1", "an index is beyond the limit"),
        ("1 2:1 5:1 2:3", "index 2 appears twice"),
        ("1,2 2:1", "the label '1,2' is not a number"),
    ],
)
@pytest.mark.parametrize("before", [1, 20_000])
def test_a_bad_row_is_named_by_its_line(tmp_path, row, message, before):
    with pytest.raises(BadInput) as caught:
        parse(tmp_path, f"{ROWS * before}\n{row}\n{ROWS}")
    assert f"rows:{3 * before + 2}: {message}" in str(caught.value)


@pytest.mark.parametrize(
    ("saved", "message"),
    [("# nothing\n", "has no rows"), (gzip.compress(ROWS.encode())[:-9], "cannot be read")],
    ids=range(2),
)
def test_a_file_without_usable_rows(tmp_path, saved, message):
    with pytest.raises(BadInput, match=message):
        parse(tmp_path, saved)


def test_a9a(public):
    train, test = read(public / "data/a9a"), read(public / "data/a9a.t")
    assert (len(train), train.features.width - 1) == (32_561, 123)
    assert (len(test), test.features.width - 1) == (16_281, 122)
