"""Data as devices write it: units, codes for no reading, torn lines, and other formats."""

import gzip
import io
import json
import lzma
import pickle
import sqlite3
import tarfile
import zipfile

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from cednode.errors import BadInput
from cednode.problems.readers import Purpose, read_table
from cednode.problems.spec import Reading
from cednode.results.summary import Overview
from tests.support import cednode, make_job, read, write_job
from tests.test_csv import contents, parse

ROWS = [(17.5, "hall", 0), (-3.25, "barn, east", 1), (None, "hall", 1), (21.0, "loft", 0)]
NAMES = ["temp", "room", "alarm"]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
COLUMNS = {name: [record[name] for record in RECORDS] for name in NAMES}
EXPECTED = [[17.5, -3.25, 99, 21.0], ["hall", "barn, east", "hall", "loft"], list("0110")]

CSV = 'temp,room,alarm\n17.5,hall,0\n-3.25,"barn, east",1\n,hall,1\n21,loft,0\n'
JSONL = "".join(json.dumps(record) + "\n" for record in RECORDS)
HEAD = """% made up
@RELATION rooms
@attribute 'temp' NUMERIC
@attribute room {hall, 'barn, east', loft}
@attribute alarm{0,1}
@data
"""
ARFF = HEAD + "17.5,hall,0\n-3.25, 'barn, east', 1\n% a note\n?,hall,1 % another\n21,loft,0\n"


def as_parquet(columns, **metadata):
    table = pyarrow.table(columns).replace_schema_metadata(metadata)
    pyarrow.parquet.write_table(table, file := io.BytesIO())
    return file.getvalue()


def zipped(name):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, CSV)
    return file.getvalue()


def tarred():
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("rows.csv"))
    return file.getvalue()


SAVED = {
    "xz": lzma.compress(CSV.encode()),
    "utf-32": CSV.encode("utf-32-le"),
    "units": CSV.replace("17.5", "17.5°C").replace("25", "25 °C").replace("21", "21℃"),
    "units and commas": CSV.replace("17.5", '"17,5 V"').replace("-3.25", '"-3,25 V"'),
    "keys": CSV.replace("17.5", "t=17.5").replace("-3.25", "t=-3.25").replace("21", "t=21"),
    "semicolons at the ends": CSV.replace("\n", ";\n"),
    "C's NaN": CSV.replace("\n,", "\n-nan,"),
    "JSON Lines": JSONL,
    "JSON Lines, packed": gzip.compress(JSONL.replace("\n", "\r\n").encode("utf-8-sig")),
    "JSON Lines with gaps": "booting\n" + JSONL.replace('"temp": null, ', "").replace("\n", "\n\n"),
    "JSON Lines with NaN": JSONL.replace("null", "NaN"),
    "JSON Lines, nested": JSONL.replace('{"temp": ', '{"air": {"temp": [').replace(
        ', "r', ']}, "r'
    ),
    "JSON Lines of arrays": "\n".join(map(json.dumps, ROWS)),
    "JSON records": json.dumps(RECORDS),
    "JSON records, indented": json.dumps(RECORDS, indent=2),
    "JSON records, one a line": "[\n" + JSONL.strip().replace("\n", ",\n") + "\n]",
    "JSON in an envelope": json.dumps({"status": "ok", "results": RECORDS}, indent=1),
    "JSON under a comment": "// exported today\n" + json.dumps(RECORDS, indent=2),
    "JSON in one line, under a comment": "/* exported today */\n" + json.dumps(RECORDS),
    "JSON in a fence": f"```json\n{json.dumps(RECORDS, indent=2)}\n```\n",
    "JSON Lines with comments": JSONL.replace("\n", '\n# {"a": 1}\n// restarted\n'),
    "JSON lists": json.dumps(COLUMNS),
    "JSON lists, one a line": json.dumps(COLUMNS).replace("], ", "],\n"),
    "JSON by column": json.dumps({name: dict(enumerate(each)) for name, each in COLUMNS.items()}),
    "JSON by index": json.dumps(dict(enumerate(RECORDS))),
    "JSON, split": json.dumps({"columns": NAMES, "index": [0, 1, 2, 3], "data": ROWS}),
    "ARFF": ARFF,
    "ARFF, sparse": HEAD + "{0 17.5}\n{0 -3.25, 1 'barn, east', 2 1}\n{0 ?, 2 1}\n{0 21,1 loft}\n",
    "Parquet": as_parquet(COLUMNS),
    "Parquet with an index": as_parquet(
        COLUMNS
        | {"room": pyarrow.array(COLUMNS["room"]).dictionary_encode()}
        | {"__index_level_0__": [4, 9, 2, 7]},
        pandas=json.dumps({"index_columns": ["__index_level_0__"]}),
    ),
    "Parquet, nested": as_parquet(COLUMNS | {"temp": [{"air": [t]} for t in COLUMNS["temp"]]}),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_table(tmp_path, form):
    assert contents(parse(tmp_path, SAVED[form])) == EXPECTED


@pytest.mark.parametrize("text", [CSV, JSONL, ARFF], ids=["csv", "jsonl", "arff"])
@pytest.mark.parametrize("damage", ["cut", "zeros", "zeros at the end", "cut, then zeros"])
def test_what_a_power_cut_leaves_is_skipped_with_a_warning(tmp_path, caplog, text, damage):
    *first, last = text.splitlines(keepends=True)
    torn, zeros = last[: len(last) // 2], "\0" * 300
    damaged = {
        "cut": text + torn,
        "zeros": "".join(first) + zeros + "\n" + last,
        "zeros at the end": text + zeros,
        "cut, then zeros": "".join(first) + torn + zeros + last + last,
    }
    assert contents(parse(tmp_path, damaged[damage])) == EXPECTED
    assert (
        f"skipping line {len(first) + 1 + (damage in ('cut', 'zeros at the end'))}," in caplog.text
    )


@pytest.mark.parametrize("end", [b"", b"\0\0\0\0\n"])
def test_a_line_that_is_cut_within_a_character(tmp_path, caplog, end):
    text = "alarm,temp\n0,17.5°C\n1,18.5°C\n1,19.5°".encode()[:-1] + end
    assert contents(parse(tmp_path, text, label="alarm")) == [[17.5, 18.5], ["0", "1"]]
    assert "skipping line 4" in caplog.text


def test_a_torn_libsvm_file(tmp_path, caplog):
    (path := tmp_path / "rows").write_text("1 1:2\n\0\0\0\0\n-1 2:3\n1 1:4 2:")
    assert read(path).labels.tolist() == [1, -1]
    assert "skipping line 2" in caplog.text


def database():
    (connection := sqlite3.connect(":memory:")).execute("create table rows (temp)")
    return connection.serialize()


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (database(), "an SQLite database"),
        (pickle.dumps(RECORDS), "a Python pickle"),
        (zipped("rows.csv"), "a ZIP archive"),
        (zipped("content.xml"), "an OpenDocument file"),
        (tarred(), "a tar archive"),
        (b"\x89HDF\r\n\x1a\n", "an HDF5 file"),
        (b"ARROW1\0\0", "a Feather or Arrow file"),
        ("<rows>\n<row temp='1, 2'/>\n</rows>", "XML or HTML"),
        ("- temp: 1.5\n  alarm: 0\n", "YAML"),
        ("\n".join(map(repr, RECORDS)), "a list of Python dictionaries"),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 40 else "",
)
def test_a_format_that_is_not_read_is_refused_by_its_name(tmp_path, data, name):
    with pytest.raises(BadInput, match=f"this is {name}, which is not read"):
        parse(tmp_path, data)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,y\n1.5°C,0\n2.5°C,1\n70.1°F,0\n", ":4: '70.1°F' in column 't' is in °F, and others"),
        ("p,y\n1.5 mW,0\n2.5 MW,1\n", "is in MW, and others are in mW"),
        ("p,y\n$5,0\n€6,1\n", "is in €, and others are in"),
        (JSONL.replace('"hall",', '"hall"', 1), ":1: not valid JSON"),
        (JSONL.replace("null", "nil"), ":3: not valid JSON"),
        (ARFF.replace("17.5,hall,0", "17.5,hall"), ":7: this row has 2 cells, for 3"),
        (ARFF + "5,hall,0,{2}\n", "has a weight"),
        (ARFF.replace("NUMERIC", "relational"), ":3: .* declares no attribute"),
        (as_parquet({"x": [[1], [1, 2]], "y": [0, 1]}), "lists in column 'x' differ"),
        (as_parquet(COLUMNS)[:-20], "cannot be read"),
    ],
    ids=range(10),
)
def test_what_is_wrong_is_named(tmp_path, text, words):
    with pytest.raises(BadInput, match=words):
        parse(tmp_path, text)


def column_of(tmp_path, cells, **reading):
    rows = "".join(f'"{cell}",{row},{row % 2}\n' for row, cell in enumerate(cells))
    return parse(tmp_path, "it,other,y\n" + rows, **reading)


@pytest.mark.parametrize(
    "cells",
    [
        [f"{row}{seat}" for row in range(1, 9) for seat in "ABCDEF"],
        ["3G", "4G", "5G"],
        ["1st", "2nd", "3rd"],
        ["720p", "1080p"],
        [f"zone {number}" for number in range(30)],
    ],
)
def test_codes_with_digits_stay_categories(tmp_path, cells):
    assert contents(column_of(tmp_path, cells * 2))[0] == [cell.lower() for cell in cells * 2]


@pytest.mark.parametrize(
    "form",
    [
        "{}.00.00",
        "{}:00:00",
        "{}:30pm",
        "{} PM",
        "{}h00",
        "20240102T{:02}0000",
        "Tue Jan 2 {:02}:00:00 2024",
    ],
)
def test_times_are_no_categories(tmp_path, form):
    table = column_of(tmp_path, [form.format(hour) for hour in range(1, 13)] * 3)
    assert table.features.ignored == {"it": "it holds dates or times"}


@pytest.mark.parametrize("spelled", ["-200", "-200.0", "-2e2", "−200,00"])
def test_a_missing_number_is_known_by_its_value(tmp_path, spelled):
    table = column_of(tmp_path, ["1", spelled, "3"], missing=("-200",))
    assert contents(table)[0] == [1, 99, 3]


@pytest.mark.parametrize("codes", [[65535], [-999] * 9, [32767, 65535], [0]])
def test_a_glitch_is_named_with_the_key_that_settles_it(tmp_path, caplog, codes):
    usual = (1000 + np.arange(60) % 17).tolist()
    column_of(tmp_path, cells := [*usual[:5], *codes, *usual[5:]])
    assert f":7: {codes[0]} in column 'it' is far" in caplog.text
    assert f'`missing: {{"it": {codes[0]}}}`' in caplog.text
    caplog.clear()
    table = column_of(tmp_path, cells, missing_in=(("it", tuple(map(str, codes))),))
    assert [column.count(99) for column in contents(table)] == [len(codes), 0, 0]
    assert not caplog.text


def test_a_long_tail_and_a_rare_flag_are_no_glitches(tmp_path, caplog):
    column_of(tmp_path, np.random.default_rng(0).lognormal(0, 1.5, 3000).round(2))
    column_of(tmp_path, [0] * 99 + [1])
    assert not caplog.text


def private_files(tmp_path, texts, **problem):
    for rank, text in enumerate(texts):
        (tmp_path / f"n{rank}.csv").write_text(text)
    problem |= {"kind": "logistic", "data": str(tmp_path / "{node}.csv")}
    return Overview(make_job(topology={"graph": "line", "nodes": 2}, problem=problem))


def test_units_must_agree_between_nodes_and_with_the_training_data(tmp_path):
    celsius, fahrenheit = (f"t,y\n1.5°{unit},0\n2.5°{unit},1\n" for unit in "CF")
    with pytest.raises(BadInput, match="in °C at one node and in °F at another"):
        private_files(tmp_path, [celsius, fahrenheit])
    layout = private_files(tmp_path, [celsius, "t,y\n3,1\n"]).agents[0].objective.encoding.layout
    (path := tmp_path / "new.csv").write_text(fahrenheit)
    with pytest.raises(BadInput, match="in °F, and in the training data it is in °C"):
        read_table(path, Reading(), Purpose("unused", layout))


@pytest.mark.parametrize("given", [{}, {"weighting": "nodes"}, {"weighting": "rows"}])
def test_very_unequal_nodes_get_a_warning_unless_the_job_has_chosen(tmp_path, caplog, given):
    private_files(tmp_path, ["t,y\n" + "1,0\n2,1\n" * 300, "t,y\n1,1\n2,1\n3,1\n"], **given)
    words = "a node with 3 rows counts as much as one with 600; with `weighting: rows`"
    assert (words in caplog.text) == (not given)


def test_no_features_at_all_is_an_error(tmp_path):
    with pytest.raises(BadInput, match=r"no features \('day': it holds dates"):
        private_files(tmp_path, ["day,y\n2024-01-02,0\n2024-01-03,1\n"] * 2)


def test_a_record_after_a_loggers_prefix(tmp_path):
    text = "".join(f"home/{row % 2} {line}\n" for row, line in enumerate(JSONL.splitlines()))
    assert contents(parse(tmp_path, text)) == [["home/0", "home/1"] * 2, *EXPECTED]


def test_a_model_knows_each_columns_code_for_no_reading(tmp_path):
    (tmp_path / "rows.csv").write_text("t,y\n" + "10,10\n20,20\n0,15\n" * 9)
    problem = {"kind": "least-squares", "data": "rows.csv", "missing": {"T": 0}}
    cednode("simulate", write_job(tmp_path, problem=problem, rounds=300), "--out", tmp_path / "out")
    (tmp_path / "new.csv").write_text("t\n0.0\n20\n")
    found = cednode("predict", tmp_path / "out/n0", tmp_path / "new.csv").stdout.split()
    assert list(map(float, found)) == pytest.approx([15, 20], abs=0.2)


@pytest.mark.parametrize("units", ["°C,%,-", ",[m/s],", ",-,-"])
def test_a_row_of_units_is_skipped_with_a_warning(tmp_path, caplog, units):
    table = parse(tmp_path, f"a,b,y\n{units}\n1,2,0\n3,4,1\n5,6,1\n")
    assert contents(table) == [[1, 3, 5], [2, 4, 6], list("011")]
    assert "skipping line 2" in caplog.text


def test_an_empty_arff_file(tmp_path):
    with pytest.raises(BadInput, match="has no rows"):
        parse(tmp_path, "", format="arff")
