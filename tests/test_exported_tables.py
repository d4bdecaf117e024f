"""What exported tables could shift, merge or drop in silence."""

import shutil
from dataclasses import replace

import pyarrow
import pytest

from cednode.compat.readings import load_as_stored
from cednode.errors import BadInput
from cednode.problems.layout import Field, Layout
from cednode.problems.readers import Purpose, read_table
from cednode.problems.sources import load_shares
from cednode.problems.spec import Reading
from cednode.results.summary import Overview
from tests.support import cednode, make_job, models, summary, write_job
from tests.test_csv import contents, parse
from tests.test_device_logs import as_parquet, column_of

ROWS = "1.5,7,no\n2.5,8,yes\n3.5,7,no\n"


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("a,b,y\n" + ROWS.replace("\n", ",\n"), {}),
        ("a,b,y,\n" + ROWS, {}),
        ("Left,,Right\na,b,y\n" + ROWS, {"label": "y"}),
        ("Meter,77,north\na,b,y\n" + ROWS, {"label": "y"}),
        ("Unit,y,\na,b,y\n" + ROWS, {"label": "y"}),
        ("#Version: 1.0\n#Fields: a b y\n" + ROWS.replace(",", " "), {}),
        ("# a b y\n" + ROWS.replace(",", " "), {"label": "y"}),
        ("# saved, by, us\na,b,y\n" + ROWS + "# more, to, come\n", {}),
        ("# a,b,y\nV,A,-\n" + ROWS, {}),
        ('"open\n1,2,3\na,b,y\n' + ROWS, {"header": 3}),
        ("a,b,y\n" + "".join(f"r{n},{row}\n" for n, row in enumerate(ROWS.split())), {}),
    ],
    ids=range(11),
)
def test_each_name_stays_over_its_column(tmp_path, text, reading):
    table = parse(tmp_path, text, **reading)
    assert list(table.features.values) == ["a", "b"]
    assert contents(table) == [[1.5, 2.5, 3.5], [7, 8, 7], ["no", "yes", "no"]]


@pytest.mark.parametrize(
    ("text", "reading", "message"),
    [
        ("a,y\n" + ROWS, {}, ":1: the header has 2 names, and the rows have 3 cells"),
        ("a,y\n1,5,no\n1,7,yes\n2,5,no\n", {}, ":1: the header has 2 names"),
        ("time,y\n10:00,1,ok\n10:05,2,ok\n", {}, ":1: the header has 2 names"),
        ("a,y\n7,1,\n8,0,checked\n9,1,\n", {}, ":1: the header has 2 names"),
        ("a,b,y\n" + ROWS + "b,a,y\n" + ROWS, {}, ":5: this header differs from the first"),
        ("#fields\ta\ty\n1\t2\n#fields\ty\ta\n3\t4\n", {}, ":3: this header differs"),
        ("a,b,y\n\n" + ROWS, {"header": 2}, ":2: problem.header names this line, and nothing"),
        ("a,b,y\n" + ROWS, {"header": 90}, ":90: problem.header names this line"),
        ("Title\na,b,y\n" + ROWS, {"header": 1}, ":1: this row has 1 cells"),
        (
            "Meter,77,x\nSite,3,x\na,b,y\n" + ROWS * 40,
            {"header": True},
            "set problem.header to its number",
        ),
    ],
    ids=range(10),
)
def test_a_header_that_may_not_fit_is_refused(tmp_path, text, reading, message):
    with pytest.raises(BadInput, match=message):
        parse(tmp_path, text, **reading)


def test_lines_count_from_one():
    with pytest.raises(BadInput, match="since lines count from 1"):
        make_job(problem={"kind": "logistic", "data": "rows", "header": 0})


@pytest.mark.parametrize(
    "form",
    ["10.18.20.2{}", "10.0.0.{}:80", "00:11:22:33:44:5{}", "fe80::10:2{}", "1.4.{}", "45-67-890{}"],
)
def test_addresses_and_versions_are_categories(tmp_path, form):
    cells = [form.format(number) for number in range(3)] * 3
    assert contents(column_of(tmp_path, cells))[0] == cells


def test_an_address_is_no_number_and_a_time_no_address(tmp_path):
    cells = ["192.168.100.200", "192.168.100.201"] * 3
    assert contents(column_of(tmp_path, cells, decimal=","))[0] == cells
    times = [f"10.18.{second:02}.25" for second in range(30)]
    assert column_of(tmp_path, times).features.ignored == {"it": "it holds dates or times"}


@pytest.mark.parametrize(
    ("name", "first", "is_used", "warning"),
    [
        ("OrderDate", 45536, False, "holds dates as numbers"),
        ("date", 20240901, False, "holds dates as numbers"),
        ("ts", 1725148800, False, "holds dates as numbers"),
        ("read", 45536, True, "may hold dates as numbers"),
        ("day", 1, True, ""),
    ],
)
def test_dates_as_numbers(tmp_path, caplog, name, first, is_used, warning):
    text = f"{name},x,y\n" + "".join(f"{first + row},1,{row % 2}\n" for row in range(9))
    assert (name.lower() in parse(tmp_path, text).features.values) == is_used
    assert warning in caplog.text if warning else not caplog.text
    assert list(parse(tmp_path, text, columns=(name,)).features.values) == [name.lower()]


@pytest.mark.parametrize("twin", ["ｈａｌｌ", "ha\u200bll", "hall\u200e", "\x1b[32mhall\x1b[0m"])
def test_lookalike_spellings_are_one_with_a_warning(tmp_path, caplog, twin):
    table = parse(tmp_path, f"room,y\nhall,hall\n{twin},{twin}\nbarn,barn\n", header=True)
    assert contents(table) == [["hall", "hall", "barn"]] * 2
    assert "count as one category" in caplog.text
    assert "count as one class" in caplog.text


@pytest.mark.parametrize("twin", ["<b>hall</b>&nbsp;", "**hall**", "'hall'", "hall."])
def test_a_category_in_markup_gets_a_warning(tmp_path, caplog, twin):
    parse(tmp_path, f"room,y\nhall,0\n{twin},1\nbarn,0\n")
    assert "and 'hall' count as two categories" in caplog.text


ARFF = "@relation r\n@attribute c {x,X,NA}\n@attribute y {a,A,NA}\n@data\n"
ARFF_ROWS = ["x,a\n", "X,A\n", "NA,NA\n"]


def test_declared_values_stay_apart_between_nodes_and_in_other_files(tmp_path):
    for rank, row in enumerate(ARFF_ROWS):
        (tmp_path / f"n{rank}.arff").write_text(ARFF + row * 4 + "x,?\n")
    (tmp_path / "new.csv").write_text("c,y\nX,A\nNA,NA\nx,a\n")
    problem = {"kind": "softmax", "data": "{node}.arff", "test": "new.csv"}
    cednode("simulate", write_job(tmp_path, problem=problem), "--out", tmp_path / "out")
    assert summary(tmp_path / "out")["nodes"]["n0"]["test_accuracy"] == 1
    assert cednode("predict", tmp_path / "out/n0", tmp_path / "new.csv").stdout == "A\nNA\na\n"


def test_declared_values_survive_a_deployment(tmp_path):
    (tmp_path / "rows.arff").write_text(ARFF + "".join(ARFF_ROWS) * 4 + "?,a\n")
    job = write_job(tmp_path, problem={"kind": "softmax", "data": "rows.arff", "split": "sorted"})
    assert_deploys_alike(job)


def assert_deploys_alike(job):
    cednode("deploy", "compose", job, "--out", out := job.parent / "deployed", "--no-tls")
    for folder in (out / "nodes").iterdir():
        shutil.copytree(folder, job.parent / "together", dirs_exist_ok=True)
    found = []
    for each in (job, job.parent / "together/job.yaml"):
        cednode("simulate", each, "--out", each.parent / "out")
        found.append({node: x.tobytes() for node, x in models(each.parent / "out").items()})
    assert found[0] == found[1] != {}


def test_arff_comments_and_what_only_looks_like_one(tmp_path, caplog):
    head = "@relation r\n@attribute c {'5 % off',O'Brien,9%} % it's\n@attribute y {a,b}\n@data\n"
    table = parse(tmp_path, head + "'5 % off',a % x\nO'Brien,'b'% it's\n9%,c\n")
    assert contents(table) == [["5 % off", "o'brien", "9%"], ["a", "b", "c"]]
    assert "'y' has values that it does not declare: 'c'" in caplog.text


@pytest.mark.parametrize(
    "odd",
    [
        [[1], [1, 2]],
        [b"\xff", b"\xfe"],
        pyarrow.array([[("k", 1)], []], pyarrow.map_(pyarrow.string(), pyarrow.int8())),
    ],
    ids=["lists", "bytes", "maps"],
)
def test_a_parquet_column_that_is_no_feature(tmp_path, caplog, odd):
    data = as_parquet({"x": [1, 2], "pair": [[1, 2], [3, 4]], "y": [0, 1], "odd": odd})
    assert contents(parse(tmp_path, data, ignore=("odd", "pair"))) == [[1, 2], ["0", "1"]]
    assert not caplog.text
    assert list(parse(tmp_path, data, label="y").features.ignored) == ["odd"]
    for reading in ({}, {"label": "y", "columns": ("odd",)}):
        with pytest.raises(BadInput, match=r"'odd'.* neither the label nor a feature"):
            parse(tmp_path, data, **reading)


EARLY = "ip,date,room,y\n" + "".join(
    f"10.18.20.2{row % 2},{45536 + row},{['ｈａｌｌ', 'hall'][row % 2]},{row % 2}\n"
    for row in range(9)
)


def test_a_stored_run_keeps_its_reading_and_its_model_its_spellings(tmp_path):
    (path := tmp_path / "rows.csv").write_text(EARLY)
    job = make_job(problem={"kind": "logistic", "data": str(path)})

    def load(spec):
        return load_shares(spec, 0, job.graph.nodes, ["n0"])[0]

    stored = "efbfdd649d73e21210a3c9770b9248c5"  # as an earlier release made it
    share = load_as_stored(job.problem, load, lambda share: share.table.split_from == stored)
    assert share.table.split_from == stored != load(job.problem).table.split_from
    layout = Overview(replace(job, problem=share.spec)).agents[0].objective.encoding.layout
    assert layout.feature_names() == ["date", "room=hall", "room=ｈａｌｌ"]
    table = read_table(path, Reading(), Purpose("unused", layout))
    assert contents(replace(table, classes=("",)))[1][:2] == ["ｈａｌｌ", "hall"]


def test_a_stored_model_that_merged_declared_values_still_does(tmp_path):
    (path := tmp_path / "rows.arff").write_text(ARFF + "".join(ARFF_ROWS))
    layout = Layout(2, fields=[Field("c", ["x", ""])], in_file=["c", "y"], label="y")
    table = read_table(path, Reading(), Purpose("unused", layout))
    assert layout.matrix(table).to_dense().tolist() == [[1, 0], [1, 0], [0, 1]]
