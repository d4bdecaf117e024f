"""A large CSV file, parsed in bulk, gives what it gives cell by cell."""

import logging
from unittest import mock

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cednode.errors import BadInput
from cednode.problems.readers import bulk, delimited, lines
from tests.test_csv import parse

ODD_CELLS = [
    "",
    "NA",
    "nan",
    "-200",
    "oops",
    '"1,5"',
    '"2.5"',
    " 7 ",
    "1e999",
    "5%",
    "1_0",
    "#",
    '"a',
]
ODD_LINES = [
    "\n",
    "# note\n",
    "\0\0\0\0\n",
    "1\n",
    "Total,,,\n",
    "a,b,c,y\n",
    ",,,\n",
    "1,2,3,4,5\n",
]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(lines, "_SAMPLE", 30)
    monkeypatch.setattr(lines, "_PIECE", 150)
    monkeypatch.setattr(delimited, "HEAD_ROWS", 30)


def grid(decimals=2):
    numbers = 50 + 9 * np.random.default_rng(0).normal(size=120)
    return [
        [f"{number:.{decimals}f}", f"{7 * row:04}", ["Hall", "barn"][row % 2], str(row % 25)]
        for row, number in enumerate(numbers)
    ]


def outcome(tmp_path, caplog, text, labels, reading):
    caplog.clear()
    try:
        table = parse(tmp_path, text, labels, **reading)
    except BadInput as error:
        return str(error)
    return table.fingerprint(), table.classes, table.form, table.features.ignored, caplog.messages


@settings(max_examples=250, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    cells=st.lists(
        st.tuples(st.integers(0, 119), st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=2
    ),
    extra=st.lists(st.tuples(st.integers(0, 121), st.sampled_from(ODD_LINES)), max_size=2),
    delimiter=st.sampled_from(",;\t "),
    decimals=st.sampled_from([2, 3]),
    header=st.booleans(),
    labels=st.sampled_from(["classes", "numbers", "unused"]),
    reading=st.sampled_from(
        [{}, {"missing": ("-200", "oops")}, {"categorical": ("1",)}, {"decimal": ","}]
    ),
)
def test_both_ways_agree(
    tmp_path, caplog, cells, extra, delimiter, decimals, header, labels, reading
):
    caplog.set_level(logging.WARNING)
    rows = grid(decimals)
    for row, column, cell in cells:
        rows[row][column] = cell
    written = [delimiter.join(row) + "\n" for row in [list("abcy")] * header + rows]
    for place, line in extra:
        written.insert(place, line.replace(",", delimiter))
    arguments = tmp_path, caplog, "".join(written), labels, reading
    with mock.patch.object(bulk.BulkGrid, "choose_columns", return_value=False):
        expected = outcome(*arguments)
    assert outcome(*arguments) == expected


def test_numpy_parses_most_of_a_clean_file_and_sees_a_total(tmp_path):
    rows = [row[:2] for row in grid()]
    sums = [f"{sum(float(row[place]) for row in rows):.2f}" for place in range(2)]
    with mock.patch.object(np, "loadtxt", wraps=np.loadtxt) as loadtxt:
        table = parse(tmp_path, "\n".join(map(",".join, [*rows, sums])), "numbers")
    assert sum(len(call.args[0]) for call in loadtxt.call_args_list) > 80
    assert table.labels.tolist() == list(range(0, 840, 7))
