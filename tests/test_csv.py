import gzip

import numpy as np
import pytest

from cednode.errors import BadInput
from cednode.problems.table import Categories
from cednode.results.summary import Overview
from tests.support import make_job, read

CLEAN = """\
size,town,price,sold
1.5,Köln,1200,yes
-2.25,Bonn,34000.5,no
,Köln,560,no
4,Bonn,7,yes
"""
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def parse(tmp_path, text, labels="classes", **reading):
    (tmp_path / "rows.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(tmp_path / "rows.csv", labels, **reading)


def contents(table):
    columns = [
        [c.names[code] for code in c.codes]
        if isinstance(c, Categories)
        else np.nan_to_num(c, nan=99).tolist()
        for c in table.features.values.values()
    ]
    return [*columns, [table.classes[int(label)].lower() for label in table.labels]]


def each_line(change):
    return "\n".join(change(number, line) for number, line in enumerate(LINES))


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "german": GERMAN,
    "german thousands": GERMAN.replace("1200", "1.200").replace("34000", "34.000"),
    "english thousands": CLEAN.replace("1200", '"$1,200"').replace("34000.5", '"$34,000.50"'),
    "accounting": CLEAN.replace("-2.25", "(2.25)").replace("1.5", "150%"),
    "minus sign": CLEAN.replace("-", "−"),
    "trailing minus": CLEAN.replace("-2.25", "2.25-").replace("560", "５６０"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "no header": "\n".join(LINES[1:]),
    "title": "Sales, by town\n\n" + CLEAN,
    "padded title": "Sales 2024,,,\n,,,\n" + CLEAN,
    "comments": "# made by hand\n# " + CLEAN + "# the end\n",
    "footer": CLEAN + "Total,,35767.5,\nSource: our books\n",
    "autosum": CLEAN + ",,35767.5,\n",
    "years": CLEAN.replace("size,town,price", "2020,town,2021"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "spaces": each_line(lambda _, line: " " + line.replace(",", " , ") + " "),
    "aligned": CLEAN.replace("\n,", "\nNA,").replace(",", "   "),
    "letter case": CLEAN.upper().replace("KÖLN", "Köln", 1),
    "quoted": each_line(lambda _, line: '"' + line.replace(",", '","') + '"'),
    "trailing delimiter": each_line(lambda _, line: line + ","),
    "write.csv": each_line(lambda number, line: f'"{number or ""}",{line}'),
    "write.table": each_line(lambda number, line: f'"{number}",{line}' if number else line),
    "two files joined": "\n".join(LINES[:3] + LINES[:1] + LINES[3:]),
    "question mark": CLEAN.replace("\n,", "\n ?,"),
    "unlabelled row": CLEAN + "5,Bonn,1,\n",
    "timestamps": each_line(lambda n, line: f"2024-01-0{n} 10:00,{line}" if n else f"when,{line}"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, name):
    assert contents(parse(tmp_path, SAVED[name])) == [
        [1.5, -2.25, 99, 4],
        ["köln", "bonn", "köln", "bonn"],
        [1200, 34000.5, 560, 7],
        ["yes", "no", "no", "yes"],
    ]


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("title", "skipping line 1"),
        ("footer", "skipping line 6, a total"),
        ("autosum", "skipping line 6, a total"),
        ("years", "taking these years for a header"),
        ("unlabelled row", "without a label, on line 6"),
        ("windows", "reading it as Windows-1252"),
        ("letter case", "count as one category"),
    ],
)
def test_nothing_is_dropped_or_guessed_in_silence(tmp_path, caplog, name, warning):
    parse(tmp_path, CLEAN)
    assert not caplog.text
    parse(tmp_path, SAVED[name])
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "reading", "message"),
    [
        (CLEAN.replace("560", "56o"), {}, ":4: '56o' in column 'price' is not a number"),
        (CLEAN.replace("560", "inf"), {}, ":4: 'inf' in column 'price' is beyond the limit"),
        (CLEAN.replace(",560", ""), {}, ":4: this row has 3 cells, and the others have 4"),
        (CLEAN.replace(",560", ",5,60"), {}, ":4: this row has 5 cells"),
        (CLEAN.replace(",yes", ',"yes', 1), {}, ":2: a quote opens here"),
        ("a;y\n1.200;x\n3;z\n", {}, ":2: '1.200' in column 'a' is ambiguous"),
        ('a,y\n"1,200",x\n3,z\n', {}, ":2: '1,200' in column 'a' is ambiguous"),
        ("1,2o,3\n4,5,6\n7,8,9\n", {}, ":1: '1 | 2o | 3' could be a header or a row"),
        (
            CLEAN.encode().replace(b"Bonn", b"B\xf6nn"),
            {},
            ":3: this line is not UTF-8, unlike others",
        ),
        (LINES[0], {}, "has a header and no rows"),
        (CLEAN, {"label": "prise"}, "has no column 'prise'; did you mean 'price'?"),
        (CLEAN, {"label": "4"}, "positions count from 0 to 3"),
        (CLEAN, {"labels": "numbers"}, "the label, column 'sold', holds text"),
        ("", {}, "has no rows"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, reading, message):
    with pytest.raises(BadInput) as caught:
        parse(tmp_path, text, **reading)
    assert message in str(caught.value)


def test_the_job_settles_what_a_file_cannot(tmp_path):
    assert contents(parse(tmp_path, "a;y\n1.200;x\n3;z\n", decimal=","))[0] == [1200, 3]
    assert contents(parse(tmp_path, "a,y\n-999,x\n3,z\n", missing=("-999",)))[0] == [99, 3]
    assert contents(parse(tmp_path, "a,y\n1,да\n".encode("cp1251"), encoding="cp1251"))[1] == ["да"]
    table = parse(tmp_path, CLEAN, label="Town", ignore=("0",), categorical=("-2",))
    assert contents(table) == [
        ["1200", "34000.5", "560", "7"],
        ["yes", "no", "no", "yes"],
        ["köln", "bonn", "köln", "bonn"],
    ]
    assert list(parse(tmp_path, CLEAN, columns=("price",)).features.values) == ["price"]


def overview(tmp_path, *files, **problem):
    for rank, text in enumerate(files):
        (tmp_path / f"n{rank}.csv").write_text(text)
    problem = {"kind": "logistic", "data": f"{tmp_path}/{{node}}.csv", **problem}
    return Overview(make_job(problem=problem, topology={"graph": "line", "nodes": len(files)}))


def test_private_files_that_disagree_get_one_encoding(tmp_path):
    agents = overview(
        tmp_path,
        "age,town,y\n20,Bonn,no\n40,Ulm,no\n",
        "Y;Town;Age\nYES;Kiel;60,0\n",
        "town,y,age\nulm,yes,\n?,no,\n",
        label="y",
    ).agents
    layout = agents[2].objective.encoding.layout
    assert layout.feature_names() == ["age", "town=bonn", "town=kiel", "town=ulm", "town="]
    raw = np.c_[[20, 40, 60, 40, 40], np.eye(4)[[0, 2, 1, 2, 3]]]
    pooled = np.vstack([agent.objective.design.matrix for agent in agents])
    np.testing.assert_allclose(
        pooled[:, 1:], (raw - raw.mean(axis=0)) / raw.std(axis=0), atol=1e-12
    )
    assert [agent.objective.targets.tolist() for agent in agents] == [[0, 0], [1], [1, 0]]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("y,a\n0,1\n1,2\n", "the label is column 'y' at one node and 'a' at another"),
        (
            "a,y\nlow,0\nhigh,1\nlow,1\n",
            "column 'a' holds numbers at some nodes and text at others",
        ),
    ],
)
def test_private_files_that_cannot_agree(tmp_path, other, message):
    with pytest.raises(BadInput, match=message):
        overview(tmp_path, "a,y\n1,0\n2,1\n", other)


def test_identifiers_make_no_features_and_stay_home(tmp_path):
    def rows(start):
        lines = [f"{i},user{i},c{i % 300},{i % 7},{i % 2}" for i in range(start, start + 900)]
        return "\n".join(["id,name,code,x,y", *lines])

    run = overview(tmp_path, rows(0), rows(900))
    layout = run.agents[0].objective.encoding.layout
    assert (layout.feature_names(), set(layout.ignored)) == (["x"], {"id", "name", "code"})
    assert b"user" not in run.agents[0].summarize([])
    assert overview(tmp_path, rows(0), rows(900), categorical="code").agents[0].x.size == 302
