"""`data` and `test` as a pattern, a folder or a list."""

import io
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from cednode.errors import BadInput
from cednode.job import load_job
from cednode.job.rewrite import rewrite_job
from cednode.problems.files import find_files
from tests.support import assert_as_simulated, cednode, make_job, read, refusal, write_job
from tests.test_csv import contents
from tests.test_exported_tables import assert_deploys_alike
from tests.test_table_forms import save


def rows(*numbers):
    return "x,y\n" + "".join(f"{number},{number % 2}\n" for number in numbers)


LOGS = {
    f"logs/n{rank}/{name}.csv": rows(rank + number, 1 + rank + number)
    for rank in range(3)
    for number, name in enumerate(["9", "10"])
}


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        (["."], ["2.csv", "10.csv", "a[1].txt", "old/1.csv"]),
        (["*.csv"], ["2.csv", "10.csv"]),
        (["**/*.csv"], ["2.csv", "10.csv", "old/1.csv"]),
        (["o*", "10.csv", "*.csv"], ["old/1.csv", "10.csv", "2.csv"]),
        (["a[1].txt", "_*"], ["a[1].txt", "_log.csv"]),
    ],
)
def test_which_files_and_in_which_order(tmp_path, entries, expected):
    names = ["10.csv", "2.csv", "a[1].txt", "old/1.csv", "_log.csv", ".hidden.csv"]
    folder = save(tmp_path / "site [2]", dict.fromkeys(names, ""))
    found = find_files(tuple(folder / entry for entry in entries))
    assert [str(file.path.relative_to(folder)) for file in found] == expected


@pytest.mark.parametrize(
    "data",
    ["logs/{node}/*.csv", "logs/{node}", ["logs/{node}/10.csv", "logs/{node}/9.csv"], "logs"],
)
def test_check_simulate_and_deploy_read_the_same_rows(tmp_path, data):
    problem = {"kind": "logistic", "data": data, "test": ["held/b.csv", "held/a.csv"], "batch": 2}
    save(tmp_path, LOGS | {"held/a.csv": rows(1), "held/b.csv": rows(2)})
    job = write_job(tmp_path, problem=problem, rounds=5)
    assert "on 12 rows" in cednode("check", job).stdout
    assert_deploys_alike(job)
    found = cednode("predict", tmp_path / "out/n0", tmp_path / "logs/n0", tmp_path / "held/*.csv")
    assert len(found.stdout.split()) == 6


def test_processes_read_a_pattern(cluster):
    save(cluster.folder, LOGS)
    job = cluster.job(nodes=2, problem={"kind": "logistic", "data": "logs/{node}/*.csv"}, rounds=5)
    cluster.launch().ends_with(0)
    assert_as_simulated(job, cluster.out)


def test_partitions_are_columns_also_in_a_deployment(tmp_path):
    table = pyarrow.table({"site": ["a b", "c", None, "c"], "x": [1, 2, 3, 4], "y": [0, 1, 0, 1]})
    for rank in range(3):
        pyarrow.parquet.write_to_dataset(table, tmp_path / f"n{rank}", ["site"])
    assert sorted(zip(*contents(read(tmp_path / "n0", "classes")), strict=True)) == [
        ("", 3, "0"),
        ("a b", 1, "0"),
        ("c", 2, "1"),
        ("c", 4, "1"),
    ]
    assert_deploys_alike(write_job(tmp_path, problem={"kind": "logistic", "data": "{node}"}))


def archive(width):
    np.savez(file := io.BytesIO(), x=np.ones((1, width)), y=[1])
    return file.getvalue()


def test_numbered_parts_are_the_whole_file(tmp_path):
    parts = {"a": "2 1:1\n2 2:5\n", "b": "", "c": "1 4:2\n"}
    whole = read(save(tmp_path / "whole", "".join(parts.values())), "classes")
    assert read(save(tmp_path / "parts", parts), "classes").fingerprint() == whole.fingerprint()


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (rows(1, 2), "y,x\n0,4\n", "the last column is 'y' in .*a.csv and 'x' in .*b.csv"),
        (rows(1, 2), "z,y\n4,0\n", "a.csv has no column 'z', unlike .*b.csv"),
        (rows(1, 2), "1,2,3\n", "b.csv has 3 columns without a header"),
        (rows(*range(30)), "x,y\n\noops,1\n", "b.csv:3: 'oops' in column 'x' is not a number"),
        (
            "x,y\n1.5,0\n",
            "x;y\n1,5;1\n",
            "b.csv has decimal commas, and .*a.csv has decimal points",
        ),
        (rows(1, 2), archive(1), "b.csv is a NumPy archive, so they make no table"),
        (archive(2), archive(3), "b.csv has 3 features"),
        ("", "", "has no rows"),
    ],
    ids=range(8),
)
def test_files_that_make_no_table(tmp_path, first, second, message):
    with pytest.raises(BadInput, match=message):
        read(save(tmp_path, {"a.csv": first, "b.csv": second}))


def test_the_job_settles_what_the_files_cannot(tmp_path):
    save(tmp_path, {"a.csv": rows(1, 2), "b.csv": "y,note,x\n0,hi,4\n"})
    table = read(tmp_path, "classes", label="y", ignore=("note",))
    assert contents(table) == [[1, 2, 4], ["1", "0", "0"]]


def test_check_names_what_a_pattern_misses_or_takes_twice(tmp_path, caplog):
    def job(data, nodes=3, **keys):
        problem = {"kind": "logistic", "data": data, **keys}
        return write_job(tmp_path, problem=problem, topology={"graph": "line", "nodes": nodes})

    save(tmp_path, LOGS | {"a_1.csv": rows(1, 2), "ab_1.csv": rows(1, 2)})
    assert "*.tsv: no file matches" in refusal("check", job("logs/*.tsv"))
    assert "put {node} in each path" in refusal("check", job(["logs/{node}", "a_1.csv"]))
    assert "4 rows" in cednode("check", job("logs/{node}/*.csv", 4)).stderr
    assert "not on this machine" in caplog.text
    cednode("check", job("logs", test="logs/n0/9.csv"))
    assert "9.csv is in both problem.data and problem.test" in caplog.text
    hosts = {name: {"address": f"127.0.0.1:{7000 + len(name)}"} for name in ("a", "ab")}
    topology = {"nodes": hosts, "edges": [["a", "ab"]]}
    path = write_job(
        tmp_path, problem={"kind": "logistic", "data": "{node}*.csv"}, topology=topology
    )
    assert "ab_1.csv matches for both a and ab" in refusal("check", path)


def test_a_list_moves_with_its_job_and_changes_no_setting(tmp_path):
    job = load_job(write_job(tmp_path, problem={"kind": "logistic", "data": ["a", "/b/*"]}))
    moved = save(tmp_path / "sub/job.yaml", rewrite_job(job, tmp_path / "sub", {}))
    assert load_job(moved).problem.data == (tmp_path / "sub/../a", Path("/b/*"))
    assert job.settings() == make_job(problem={"kind": "logistic", "data": "a"}).settings()
