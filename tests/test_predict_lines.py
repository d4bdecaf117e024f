"""`predict` prints a line for each row, so that its output can be put beside the file."""

import pytest

from tests.support import cednode, refusal, write_job

ZEROS = "\0" * 40
GAP = None  # an empty line
ARFF = "@relation r\n@attribute a real\n@attribute b real\n@data\n"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Models that add up a row, in which a missing number counts as 0."""
    folder = tmp_path_factory.mktemp("models")
    pairs = [(a, b) for a in (-1, 0, 1) for b in (-1, 1)]
    files = {
        "two": "a,b,y\n" + "".join(f"{a},{b},{a + b}\n" for a, b in pairs),
        "one": "a,y\n" + "".join(f"{a},{a}\n" for a, _ in pairs),
        "text": "room,a,y\n"
        + "".join(f"{['barn', 'hall'][b > 0]},{a},{a + b}\n" for a, b in pairs),
        "libsvm": "".join(f"{a + b} 1:{a} 2:{b}\n" for a, b in pairs),
    }
    for name, text in files.items():
        (folder / f"{name}.txt").write_text(text)
        problem = {"kind": "least-squares", "data": f"{name}.txt", "regularization": 0}
        job = write_job(folder, problem=problem, topology={"graph": "line", "nodes": 1}, rounds=200)
        cednode("simulate", job, "--out", folder / name)
    return folder


@pytest.mark.parametrize(
    ("model", "text", "expected"),
    [
        ("two", f"a,b\n1,2\n{ZEROS}\n3,4\n", [3, GAP, 7]),
        ("two", f"{ZEROS}\na,b\n1,{ZEROS}\n3,4\n{ZEROS}", [GAP, 7, GAP]),
        ("two", f"{ZEROS}\n1,2\n3,4\n", [GAP, 3, 7]),
        ("two", "a,b\n,\n1,2\n , \n3,\n,\n", [0, 3, 0, 3, 0]),
        ("two", "a\tb\n1\t2\n\t\n3\t4\n", [3, 0, 7]),
        ("two", ",\n1,2\n3,4\n", [GAP, 3, 7]),
        ("two", "a,b,y\n#N/A,,\nNA,,\n1,2,\n", [0, 0, 3]),
        ("two", "a,b\n1,2\n\n# note\n3,4\n5", [3, 7, GAP]),
        ("two", "a,b\n1,1\n2,2\n3,3\n6,6\n", [2, 4, 6, 12]),
        ("two", "a,b\n1,2\na,b\n3,4\n5,6\nTotal,12\n", [3, GAP, 7, 11, GAP]),
        ("two", "a,b\nV,V\n1,2\n3,4\n", [GAP, 3, 7]),
        (
            "two",
            f'{{"a":1,"b":2}}\n{ZEROS}\n{{}}\nnull\n{{"a":3,"b":4}}\n{{"a',
            [3, GAP, 0, 0, 7, GAP],
        ),
        ("two", '[{"a":1,"b":2},null,{"a":3,"b":4}]', [3, 0, 7]),
        ("two", f"{ARFF}1,2\n{ZEROS}\n?,?\n% note\n{{}}\n3,4\n", [3, GAP, 0, 0, 7]),
        ("one", f'a\n1\n\n""\n{ZEROS}\n2\n', [1, 0, 0, GAP, 2]),
        ("text", "room,a,y\nhall,,\nbarn,3,\nbarn,,\n", [1, 2, -1]),
        ("libsvm", f"0 1:1\n{ZEROS}\n\n0 2:2\n0 1:", [1, GAP, 2, GAP]),
        ("libsvm", f"1:1\n\n{ZEROS}\n# note\n2:2\n", [1, 0, GAP, 2]),
    ],
    ids=range(18),
)
def test_a_line_for_each_row(trained, tmp_path, model, text, expected):
    (tmp_path / "new").write_text(text)
    lines = cednode("predict", trained / model / "n0", tmp_path / "new").stdout.splitlines()
    assert [round(float(line)) if line else GAP for line in lines] == expected


def test_a_json_document_that_has_lost_rows_is_refused(trained, tmp_path):
    (tmp_path / "new").write_text(f'[\n{{"a":1,"b":2}},\n{ZEROS}\n{{"a":3,"b":4}}\n]')
    assert ":3: this line is damaged" in refusal("predict", trained / "two/n0", tmp_path / "new")
