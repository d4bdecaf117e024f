"""One table, in the forms that meters, loggers and databases export, gives one model."""

import io
import json
import tempfile
import uuid
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cednode.problems.predictor import Predictor
from cednode.problems.readers import Purpose, read_each
from tests.support import make_job, run_in_memory

NAMES = ["day", "device", "room", "temp", "state"]
FIRST_DAY, ITS_SERIAL = date(2024, 9, 1), 45536
FULL_WIDTH = {code: code + 0xFEE0 for code in range(0x21, 0x7F)}


def draw_rows(seed, count):
    rng = np.random.default_rng(seed)
    return [
        [
            str(FIRST_DAY + timedelta(row)),
            f"10.18.20.{20 + (row if row < 3 else rng.integers(3))}",
            ["hall", "old barn"][row if row < 2 else rng.integers(2)],
            str(round(rng.normal(20, 5), 2)),
            ["idle", "off", "on"][row if row < 3 else rng.integers(3)],
        ]
        for row in range(count)
    ]


def lines(rows, delimiter=",", end=""):
    return "".join(delimiter.join(row) + end + "\n" for row in rows)


def changed(rows, place, change):
    return [[*row[:place], change(n, row[place]), *row[place + 1 :]] for n, row in enumerate(rows)]


def influx(rows):
    head = "#group,false,false,false,true,true,false,false\n"
    head += "#datatype,string,long,dateTime:RFC3339,string,string,double,string\n"
    head += "#default,_result,,,,,,\n" + lines([["", "result", "table", *NAMES]])
    return "\n".join(
        head + lines([["", "", str(number), *row] for row in part])
        for number, part in enumerate([rows[:5], rows[5:]])
    )


def arff(rows, states="idle,off,on", comment=""):
    head = "@relation r\n@attribute day date\n@attribute device string\n"
    head += "@attribute room {hall,'old barn'} % where\n@attribute temp real\n"
    head += f"@attribute state {{{states}}}\n@data\n"
    return head + lines(changed(rows, 2, lambda _, cell: f"'{cell}'"), end=comment)


def arff_with(*states):
    names = dict(zip(["idle", "off", "on"], states, strict=True))
    return lambda rows: arff(changed(rows, 4, lambda _, cell: names[cell]), ",".join(states))


def parquet(rows, **unneeded):
    columns = dict(zip(NAMES, map(list, zip(*rows, strict=True)), strict=True))
    columns["temp"] = list(map(float, columns["temp"]))
    others = {name: make(range(len(rows))) for name, make in unneeded.items()}
    pyarrow.parquet.write_table(pyarrow.table(others | columns), file := io.BytesIO())
    return file.getvalue()


def swapped(rows):
    return [[row[3], row[1], row[2], row[0], row[4]] for row in rows]


FORMS = {
    "trailing semicolon": lambda rows: lines([NAMES], ";") + lines(rows, ";", ";"),
    "trailing commas": lambda rows: lines([NAMES]) + lines(rows, ",", ",,"),
    "some trailing tabs": lambda rows: (
        lines([NAMES, *rows[:2]], "\t") + lines(rows[2:], "\t", "\t")
    ),
    "padded preamble": lambda rows: "Site,Mill,,,\nMeter,12,,,\n,,,,\n" + lines([NAMES, *rows]),
    "short preamble": lambda rows: "Site,Mill\nMeter,12\n\n" + lines([NAMES, *rows]),
    "preamble and ends": lambda rows: (
        "Meter;12;;;;\n" + lines([NAMES], ";") + lines(rows, ";", ";")
    ),
    "header by its line": lambda rows: "a,b,c,1,e\n" * 300 + lines([NAMES, *rows]),
    "influx": influx,
    "zeek": lambda rows: (
        "#separator \\x09\n#path\tconn\n"
        + lines([["#fields", *NAMES], ["#types", *["string"] * 5], *rows, ["#close", "now"]], "\t")
    ),
    "serial dates": lambda rows: lines(
        [NAMES, *changed(rows, 0, lambda n, _: f"{ITS_SERIAL + n}")]
    ),
    "some serial dates": lambda rows: lines(
        [NAMES, *changed(rows, 0, lambda n, day: day if n % 3 else f"{ITS_SERIAL + n}")]
    ),
    "full width": lambda rows: lines(
        [NAMES, *rows[:4], *([cell.translate(FULL_WIDTH) for cell in row] for row in rows[4:])]
    ),
    "arff, letter case": arff_with("A", "a", "b"),
    "arff, NA": arff_with("AS", "NA", "null"),
    "arff, comments": lambda rows: arff(rows, comment=" % it's checked"),
    "parquet, lists": lambda rows: parquet(rows, tags=lambda ns: [["t"] * (n % 3) for n in ns]),
    "parquet, bytes": lambda rows: parquet(rows, shape=lambda ns: [bytes([255, n]) for n in ns]),
    "parquet, UUIDs": lambda rows: parquet(
        rows,
        key=lambda ns: pyarrow.array(
            [uuid.UUID(int=~n % 2**128).bytes for n in ns], pyarrow.uuid()
        ),
    ),
    "parquet parts": lambda rows: {
        "part-9.parquet": parquet(rows[:7]),
        "part-10.parquet": parquet(rows[7:]),
        "_SUCCESS": "",
        ".part-9.parquet.crc": b"\0\1",
    },
    "mixed parts": lambda rows: {
        "1.csv": lines([NAMES, *rows[:3]]),
        "2.csv": lines(swapped([NAMES, *rows[3:8]]), ";"),
        "3.csv": lines([NAMES]),
        "4/5.jsonl": "\n".join(json.dumps(dict(zip(NAMES, row, strict=True))) for row in rows[8:]),
    },
    "a header in the first part": lambda rows: {
        "xaa": lines([NAMES, *rows[:6]]),
        "xab": lines(rows[6:]),
    },
}
KEYS = {"header by its line": {"header": 301}}


def save(path, content):
    if isinstance(content, dict):
        for name, part in content.items():
            save(path / name, part)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def outcome(content, **keys):
    """The nodes' models, their features, and the class that each row is given."""
    with tempfile.TemporaryDirectory() as folder:
        path = save(Path(folder, "rows"), content)
        job = make_job(problem={"kind": "softmax", "data": str(path), **keys}, rounds=4)
        agents = run_in_memory(job).agents
        predictor = Predictor.from_arrays(agents[0].objective.export(agents[0].x))
        layout = predictor.description.layout
        tables = read_each(path, job.problem.reading, Purpose("unused", layout))
        found = [layout.classes.index(p) for each in tables for p in predictor.predict(each) if p]
    return [agent.x.tobytes() for agent in agents], layout.feature_names(), found


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=4, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32), count=st.integers(12, 60))
def test_each_form_gives_the_clean_forms_model(form, seed, count):
    rows = draw_rows(seed, count)
    clean = outcome(lines([NAMES, *rows]))
    devices = [f"device=10.18.20.{host}" for host in (20, 21, 22)]
    assert clean[1] == [*devices, "room=hall", "room=old barn", "temp"]
    assert len(clean[2]) == count
    assert outcome(FORMS[form](rows), **KEYS.get(form, {})) == clean
