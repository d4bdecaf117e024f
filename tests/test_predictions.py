"""Probabilities, standard input and `load_model`: each way in gives what a file gives."""

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pyarrow.csv
import pytest
from click.testing import CliRunner
from scipy.sparse import csr_array
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier

from cednode import BadInput, load_model
from cednode.cli import cli
from cednode.problems.layout import Field, Layout
from cednode.problems.predictor import Description, Predictor
from tests.served import ROW, train
from tests.support import cednode, refusal, write_job, write_libsvm

CHANGES = [
    {},
    {"Temp": "21.5"},
    {"Temp": "21,5 °C"},
    {"Temp": "5 C"},
    {"Temp": None, "Room": None},
    {"Temp": float("nan"), "Room": "N/A", "volts": "?"},
    {"volts": -999},
    {"volts": "-999.0"},
    {"volts": "1 234.5", "air.flow": "5%"},
    {"volts": "(5)", "air.flow": "−2e-1"},
    {"Room": " green  HOUSE"},
    {"Room": "ｈａｌｌ"},
    {"Room": "cellar"},
    {"open": False},
    {"open": "True"},
    {"version": 1.1},
    {"version": 2.0},
    {"Day": "2025-01-01", "state": "ok", "note": "x"},
]
NESTED = {"TEMP ": 1, "volts": 2, "air": {"flow": 3}, "room": "hall", "open": None, "version": 2}
HEADER = "temp,volts,air.flow,room,open,version\n"
LINE = "21.5,3,0.5,Barn,true,1.10\n"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return train(tmp_path_factory.mktemp("softmax"))


def piped(model, text, *options, expect=0):
    result = CliRunner().invoke(cli, ["predict", str(model), "-", *options], input=text)
    assert result.exit_code == expect, result.output
    return result


def shares(output):
    return [list(map(float, row)) for row in list(csv.reader(io.StringIO(output)))[1:]]


def as_csv(rows):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("row", [*(ROW | change for change in CHANGES), NESTED], ids=str)
def test_each_way_in_reads_a_row_as_a_file_does(model, tmp_path, row):
    # A file needs fractions to tell a unit of one letter from a category.
    beside = [row | {"Temp": f"1.{tenths} C"} for tenths in (1, 2) if row.get("Temp") == "5 C"]
    (file := tmp_path / "new.json").write_text(json.dumps([row, *beside]))
    expected = shares(cednode("predict", model, file, "--probabilities").stdout)[:1]
    assert load_model(model).predict_proba([row]).tolist() == expected
    assert shares(piped(model, json.dumps(row), "--probabilities").stdout) == expected
    if row is not NESTED:
        assert shares(piped(model, as_csv([row]), "--probabilities").stdout) == expected


def test_a_whole_file_is_the_same_by_every_way(model):
    file, loaded = model.parents[1] / "rows.csv", load_model(model / "model.npz")
    output = cednode("predict", model, file, "--probabilities").stdout
    labels = cednode("predict", model, file).stdout
    assert output.split()[0].split(",") == loaded.classes_.tolist() == ["alarm", "ok", "warm"]
    assert piped(model, file.read_bytes(), "--probabilities").stdout == output
    assert piped(model, file.read_bytes()).stdout == labels
    _, *cells = csv.reader(file.read_text().splitlines())
    records = list(csv.DictReader(file.read_text().splitlines()))
    options = pyarrow.csv.ConvertOptions(column_types={"version": "string"})
    table = pyarrow.csv.read_csv(file, convert_options=options)
    for rows in (records, cells, np.array(cells)[:, :-1], np.array(cells, object)[:, 1:-1], table):
        assert loaded.predict_proba(rows).tolist() == shares(output)
        assert loaded.predict(rows).tolist() == labels.split()
    assert loaded.predict_proba([]).shape == (0, 3)


def test_a_data_frame_goes_by_name_whatever_its_types(model):
    pandas = pytest.importorskip("pandas")
    file, loaded = model.parents[1] / "rows.csv", load_model(model)
    expected = shares(cednode("predict", model, file, "--probabilities").stdout)
    frame = pandas.read_csv(file, dtype={"version": str}, parse_dates=["Day"])
    shuffled, unnamed = frame.iloc[:, ::-1], frame.set_axis(range(8), axis=1)
    for rows in (frame, shuffled, unnamed, frame.convert_dtypes(), frame.astype("category")):
        assert loaded.predict_proba(rows).tolist() == expected
    with pytest.raises(BadInput, match="no row has the column 'volts'"):
        loaded.predict(frame.drop(columns="volts"))


@pytest.mark.parametrize(
    ("kind", "classes", "more"),
    [("logistic", 2, {}), ("softmax", 4, {}), ("mlp", 3, {"hidden": [5, 4]})],
)
def test_probabilities_are_scikit_learns(tmp_path, kind, classes, more):
    x, y = np.random.default_rng(1).standard_normal((60, 3)), np.arange(60) % classes - 1
    x[:, 0] += y
    file = write_libsvm(tmp_path / "rows.txt", x, y)
    job = write_job(tmp_path, problem={"kind": kind, "data": "rows.txt", **more})
    cednode("simulate", job, "--out", tmp_path)
    arrays, ours = np.load(tmp_path / "n0/model.npz"), load_model(tmp_path / "n0")
    if kind == "mlp":
        theirs, depths = (
            MLPClassifier([5, 4]).partial_fit(x, y, classes=np.unique(y)),
            ("", "_1", "_2"),
        )
        theirs.coefs_ = [arrays[f"coef{depth}"].T for depth in depths]
        theirs.intercepts_ = [arrays[f"intercept{depth}"] for depth in depths]
    else:
        theirs = LogisticRegression().fit(x, y)
        theirs.coef_, theirs.intercept_ = np.atleast_2d(arrays["coef"]), arrays["intercept"].ravel()
    assert ours.classes_.tolist() == theirs.classes_.tolist()
    for rows in (x, x.tolist(), csr_array(x), 1e4 * x):
        assert ours.predict_proba(rows) == pytest.approx(theirs.predict_proba(rows), abs=1e-9)
        assert ours.predict(rows).tolist() == theirs.predict(rows).tolist()
    printed = piped(tmp_path / "n0", file.read_text(), "--probabilities").stdout
    assert printed == cednode("predict", tmp_path / "n0", file, "--probabilities").stdout
    assert shares(printed) == pytest.approx(theirs.predict_proba(x), abs=1e-9)
    bad = piped(tmp_path / "n0", "1:1\n2:x\n\n0:1\n3:1", expect=2)
    assert list(map(bool, bad.stdout.splitlines())) == [True, False, True, False, True]
    for rows, cause in (
        ([[1, 2]], "takes 3"),
        ([{"0": 1}], "from 1 to 3"),
        ([[1, None, 2]], "column 2"),
    ):
        with pytest.raises(BadInput, match=cause):
            ours.predict(rows)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([ROW, ROW | {"volts": "high"}], "row 2: 'high' in column 'volts' is not a number"),
        ([ROW] * 1500 + [ROW | {"volts": True}], "row 1501: 'true' in column 'volts'"),
        ([ROW | {"volts": "1,234"}], "ambiguous"),
        ([ROW | {"volts": "1\n2"}], "'volts' is not a number"),
        ([ROW | {"volts": 10**400}], "'volts' is"),
        ([ROW | {"volts": float("inf")}], "'volts' is beyond the limit"),
        ([ROW | {"Temp": "70.5 F"}], "'temp' is in F, and the training data is in C"),
        ([ROW | {"Room": ["barn"]}], "'room' is more than one value"),
        ([ROW | {"temp": 3}], "'temp' twice"),
        (
            [ROW, {"Tmp" if k == "Temp" else k: v for k, v in ROW.items()}],
            "'tmp' meant to be 'temp'",
        ),
        ([{"Temp": 3}], "no row has the column 'volts'"),
        (ROW, "put a single row into a list"),
        (np.zeros(6), "neither an object"),
        (np.zeros((2, 5)), "it has 5 cells, and the model takes 6"),
    ],
    ids=range(14),
)
def test_a_bad_row_is_named(model, rows, cause):
    with pytest.raises(BadInput, match=cause):
        load_model(model).predict(rows)


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    model = train(tmp_path, ("=1+1", 'a,"b"', "@home", "-1", "x;=2"))
    (tmp_path / "new.csv").write_text(HEADER + LINE + "\0" * 9 + "\n" + LINE)
    output = cednode("predict", model, tmp_path / "new.csv", "--probabilities").stdout
    header, first, gap, last = csv.reader(io.StringIO(output))
    assert header == ["-1", "'=1+1", "'@home", 'a,"b"', "x;'=2"]
    assert (first, gap) == (last, [""] * 5)


def test_a_new_category_has_the_same_spare_slot_by_every_way(tmp_path):
    fields = [Field("room", ["barn"], spare=64), Field("temp")]
    layout = Layout(66, ["no", "yes"], 0, fields, ["room", "temp", "y"], "y")
    layers = [(np.linspace(-1, 1, 66), np.array(0.0))]
    arrays = Predictor(Description("logistic", layout, []), layers).arrays()
    np.savez(model := tmp_path / "model.npz", x=np.zeros(1), **arrays)
    rows = [{"room": room, "temp": 1} for room in ("Barn", "Cellar", "CELLAR", "attic", None, 7)]
    (tmp_path / "new.csv").write_text(as_csv(rows))
    output = cednode("predict", model, tmp_path / "new.csv", "--probabilities").stdout
    assert len(set(output.splitlines()[1:])) == 5
    assert load_model(model).predict_proba(rows).tolist() == shares(output)
    assert piped(model, as_csv(rows), "--probabilities").stdout == output


def test_a_regression_has_no_probabilities(tmp_path):
    model = train(tmp_path, ("1", "2", "3"), kind="least-squares")
    assert "regression" in refusal("predict", model, "-", "--probabilities")
    loaded = load_model(model)
    assert loaded.predict([ROW]).tolist() == [float(piped(model, HEADER + LINE).stdout)]
    assert not hasattr(loaded, "classes_")
    with pytest.raises(BadInput, match="regression"):
        loaded.predict_proba([ROW])


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffReadings\n\n# note\n" + HEADER + LINE + "# note\n\n",
        "Report,,,,,,,\n,,,,,,,\n" + HEADER + LINE,
        (HEADER + LINE).replace("\n", "\r"),
        (HEADER + LINE).replace(",", "\t").encode("utf-16"),
        (HEADER + LINE).replace(",", ";").replace("21.5", "21,5").replace("\n", ";\r\n"),
        "# " + (HEADER + LINE).replace(",", ", "),
        LINE,
        '[21.5, 3, 0.5, "barn", true, 1.10]',
        f"[\n{json.dumps(ROW)},\n]",
    ],
    ids=range(9),
)
def test_a_pipe_may_be_spelled_in_many_ways(model, text):
    clean = piped(model, HEADER + LINE, "--probabilities").stdout
    assert piped(model, text, "--probabilities").stdout == clean


def test_a_pipe_goes_on_after_a_bad_row_and_fails_at_its_end(model):
    backwards = [",".join(line.strip().split(",")[::-1]) + "\n" for line in (HEADER, LINE)]
    bad = ["x" + LINE, "1,2\n", '1,2,3,"barn,true,2\n', "1,2,3,K\xfcche,true,2\n", "\0\0\n"]
    text = "".join([HEADER, LINE, *bad, "Total,1,1,,,\n", *backwards]).encode("latin-1")
    result = piped(model, text, "--probabilities", expect=2)
    _, first, *gaps, last = result.stdout.splitlines()
    assert (first, gaps) == (last, [",,"] * 7)
    assert "4 of its lines got no prediction; the first is line 3: 'x21.5' in" in result.stderr
    assert "neither a header" in piped(model, "a,b,c,d,e,f\n" + LINE, expect=2).stderr
    assert "no column 'volts'" in piped(model, "temp,b,c,d,e,f\n" + LINE, expect=2).stderr


def test_another_program_holds_a_dialogue(model):
    command = [sys.executable, "-m", "cednode", "predict", model, "-"]
    with subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-1, bufsize=0) as process:
        answers = []
        for text in (HEADER + "9,3,-3,hall,true,2\r", "\nx\n", "40,3,3,hall,true,2\r\n"):
            process.stdin.write(text.encode())
            answers.append(process.stdout.readline())
    assert answers == [b"ok\n", b"\n", b"alarm\n"]


def test_a_loaded_model_brings_no_daemon_along(model):
    script = (
        "import sys, cednode; assert 'numpy' not in sys.modules; cednode.load_model(sys.argv[1]); "
        "assert not {'grpc', 'uvloop', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, model], check=True)
