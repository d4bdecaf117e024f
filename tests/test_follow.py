"""One node's logs as they grow and rotate. Each row's label is its serial number."""

import gzip
import json
import os
import random
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cednode.errors import BadInput
from cednode.problems.census import Census
from cednode.problems.logs.follower import Follower
from cednode.problems.spec import ProblemSpec, Window
from tests.logs import append

HEADER = "a,b,serial\n"
DAY = 86400.0


class Node:
    def __init__(self, folder, pattern="*.csv", window=1000, kind="least-squares", **spec):
        window = window if isinstance(window, Window) else Window(window)
        self.spec = ProblemSpec(kind, folder / pattern, follow=True, window=window, **spec)
        self.folder, self.now, self.written, self.follower = folder, 2e9, 0, None

    def write(self, name, rows, header=HEADER, form="{0}.5,{1},{2}\n"):
        serials = range(self.written, self.written + rows)
        self.written += rows
        self.put(name, "".join(form.format(n % 7, n % 5, n) for n in serials), header)

    def put(self, name, text, header=""):
        append(self.folder / name, text, header)
        self.now += 1
        os.utime(self.folder / name, (self.now, self.now))

    def start(self, census=None):
        bookmark = self.follower and self.follower.bookmark
        self.stop()
        self.follower = Follower(self.spec, self.spec.data, 0, lambda: self.now)
        if bookmark:
            self.follower.resume(bookmark)
        else:
            own = self.follower.census()
            self.census = Census.merge([own, census or own][: 1 + bool(census)])
        self.x = self.follower.objective(self.census).initial()
        return self

    def stop(self):
        if self.follower:
            self.follower.close()

    def poll(self):
        return list(self.follower.poll(self.x))

    def serials(self):
        self.poll()
        rows = self.follower.window.rows
        return rows.targets.astype(int).tolist() if rows else []

    def assert_has_all(self):
        assert self.serials() == list(range(self.written))[-self.spec.window.rows :]
        assert (self.follower.seen.rows, self.follower.seen.bad_rows) == (self.written, 0)


@pytest.fixture
def make(tmp_path):
    nodes = []

    def make(*arguments, **keys):
        (folder := tmp_path / str(len(nodes))).mkdir()
        nodes.append(Node(folder, *arguments, **keys))
        return nodes[-1]

    yield make
    for node in nodes:
        node.stop()


def rename(node, number):
    (node.folder / "log.csv").rename(node.folder / f"log.csv.{number}")


def shift(node, number):
    for older in reversed(range(number)):
        (node.folder / f"log.csv.{older}").rename(node.folder / f"log.csv.{older + 1}")
    rename(node, 0)


def copy_and_truncate(node, number):
    shutil.copy2(node.folder / "log.csv", node.folder / f"log.csv.{number}")
    os.truncate(node.folder / "log.csv", 0)


def compress(node, number):
    log, packed = node.folder / "log.csv", node.folder / f"log.csv.{number}.gz"
    packed.write_bytes(gzip.compress(log.read_bytes()))
    shutil.copystat(log, packed)
    log.unlink()


def rewrite(node, number):
    shutil.copy2(node.folder / "log.csv", node.folder / ".new")
    (node.folder / ".new").replace(node.folder / "log.csv")


ROTATIONS = [rename, shift, copy_and_truncate, compress, rewrite]


@pytest.mark.parametrize("rotate", ROTATIONS)
@pytest.mark.parametrize("pattern", ["*.csv", "log.csv", "log*"])
@pytest.mark.parametrize("restarts", [False, True])
def test_no_row_is_lost_or_counted_twice(make, rotate, pattern, restarts):
    node, rng = make(pattern, 300), random.Random(0)
    node.write("log.csv", 30)
    node.start()
    for number in range(6):
        node.write("log.csv", rng.choice([1, 20, 600]))  # nobody has read these yet
        rotate(node, number)
        if rng.random() < 0.5:
            node.poll()
        node.write("log.csv", rng.choice([1, 20, 600]))
        if restarts:
            node.start()
        node.assert_has_all()


@pytest.mark.parametrize("away", ["deleted", "moved"])
def test_the_last_rows_of_a_file_that_goes_away_are_read(make, away):
    node = make()
    node.write("log.csv", 30)
    node.start().write("log.csv", 5)
    (node.folder / "archive").mkdir()
    (node.folder / "log.csv").rename(node.folder / "archive/old")
    if away == "deleted":
        (node.folder / "archive/old").unlink()
    node.write("log.csv", 7)
    node.assert_has_all()
    node.now += 100
    node.assert_has_all()
    assert not [fd for fd in Path("/dev/fd").iterdir() if "archive" in str(fd.resolve())]


def test_a_copy_that_is_under_way_adds_nothing(make):
    node = make("log*")
    node.write("log.csv", 900)
    node.start()
    text = (node.folder / "log.csv").read_text()
    for part in (text[:6000], text[6000:]):
        node.put("log.csv.1", part)
        node.assert_has_all()
    node.write("log.csv", 10)
    node.assert_has_all()


def test_a_file_that_lost_its_end_is_not_read_again(make):
    node = make()
    node.write("log.csv", 900)
    node.start()
    size = (node.folder / "log.csv").stat().st_size
    node.write("log.csv", 10)
    node.poll()
    os.truncate(node.folder / "log.csv", size)
    node.start().poll()
    node.write("log.csv", 3)
    assert node.serials()[-4:] == [899, 910, 911, 912]
    assert node.follower.seen.rows == 913


def test_a_half_written_line_waits(make):
    node = make()
    node.write("log.csv", 30)
    node.put("log.csv", "1.5,2,3")
    assert len(node.start().serials()) == 30
    node.put("log.csv", "0")
    assert len(node.start().serials()) == 30
    node.put("log.csv", "\n")
    assert node.serials() == list(range(31))


def test_a_header_may_come_in_parts_change_its_order_or_be_left_out(make):
    node = make()
    node.write("1.csv", 30)
    node.start()
    for part in ("ser", "ial,b,a\n"):
        node.put("2.csv", part)
        node.poll()
    node.write("2.csv", 3, form="{2},{1},{0}.5\n")
    node.poll()
    node.start().write("3.csv", 3, header="", form="{2},{1},{0}.5\n")
    node.assert_has_all()
    node.put("2.csv", HEADER)
    node.write("2.csv", 3)
    node.assert_has_all()


def test_the_first_rows_settle_the_decimal_mark(make):
    node = make(standardize=False)
    node.write("log.csv", 30, "a;b;serial\n", "{0},5;{1};{2}\n")
    node.start().put("log.csv", "1.234;1,234;30\n")
    node.poll()
    assert node.follower.window.rows.design.dot(np.eye(3))[-1].tolist() == [1, 1234, 1.234]


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("log.jsonl", '{{"a": {0}.5, "b": {{"c": {1}}}, "serial": {2}}}\n'),
        ("log.jsonl", '12:00 topic {{"a": [{0}, {1}], "serial": {2}}}\n'),
        ("log.txt", "{2} 1:{0}.5 3:{1}\n"),
        ("log.tsv", "{0}.5\t{1}\t{2}\r\n"),
    ],
)
def test_other_formats_grow_too(make, name, form):
    node = make("*")
    node.write(name, 30, "", form)
    node.start()
    for rows in (1, 1, 5):
        node.write(f"next-{name}", rows, "", form)
        node.assert_has_all()
    node.put(name, "{broken 1:\n")
    node.write(name, 1, "", form)
    assert node.start().serials() == list(range(38))
    assert node.follower.seen.bad_rows == 1


def test_a_format_that_cannot_grow_comes_in_whole_files(make):
    node = make("*")

    def save(name, serials):
        rows = [{"a": n % 7, "b": n % 5, "serial": n} for n in serials]
        node.put(name, json.dumps(rows, indent=1))

    save("1.json", range(30))
    node.start().put("2.json", '[\n {\n  "a": 1,')
    assert len(node.serials()) == 30 and node.follower.unreadable_files == 1
    (node.folder / "2.json").unlink()
    save("2.json", range(30, 40))
    assert node.serials() == node.start().serials() == list(range(40))
    assert node.follower.unreadable_files == 0


BAD = ["1,2\n", "1,2,3,4\n", "oops,2,3\n", "1,2,oops\n", "1,2,\n", '"1,2,3\n', "1,\0\0\0\0,3\n"]
BAD += ["1e200,2,3\n", "1e50,2,3\n", "1,2,1e50\n", "x" * 5_000_000 + "\n"]


def test_bad_rows_are_counted_and_reported_now_and_then(make, caplog):
    node = make()
    node.write("log.csv", 30)
    node.start()
    for line in BAD * 2:
        node.put("log.csv", line)
        node.write("log.csv", 2)
        node.poll()
    assert node.serials() == list(range(node.written))
    assert node.follower.seen.bad_rows >= 2 * len(BAD)
    assert "log.csv:32: this row has 2 cells" in caplog.text and len(caplog.records) <= 4
    node.now += 3600
    node.put("log.csv", "oops,2,3\n")
    node.poll()
    assert "'oops' in column 'a' is not a number" in caplog.records[-1].message
    before = node.follower.seen.bad_rows
    assert node.start().serials() == list(range(node.written))
    assert node.follower.seen.bad_rows == before


@pytest.mark.parametrize("place", [0, 1, 4])
@pytest.mark.parametrize("damage", [b"1,2\n", b"\x02\x9d\xff\x81\x05\x06\n", b'"\n', b"x,y,z\n"])
def test_damage_at_the_top_costs_only_its_own_line(make, place, damage):
    node = make()
    node.write("1.csv", 30)
    node.start().put("2.csv", HEADER)
    node.write("2.csv", place)
    with (node.folder / "2.csv").open("ab") as file:
        file.write(damage)
    for rows in (0, 1, 5):
        node.write("2.csv", rows)
        node.poll()
    assert node.serials() == list(range(node.written))


def test_a_few_bad_rows_do_not_stop_the_first_start(make):
    node = make()
    for line in BAD[:7]:
        node.write("log.csv", 30)
        node.put("log.csv", line)
    assert node.start().serials() == list(range(210))
    assert node.follower.seen.bad_rows == 7


def test_a_late_node_with_other_columns_is_refused(make):
    first, late = make(), make()
    first.write("log.csv", 30)
    late.write("log.csv", 30, header="a,b,other\n")
    with pytest.raises(BadInput, match="has no column 'serial'"):
        Follower(late.spec, late.spec.data, 0).objective(first.start().census)


def test_a_node_without_logs_learns_once_they_come(make):
    first, empty = make(), make("logs/*.csv")
    first.write("log.csv", 30)
    empty.start(first.start().census)
    assert not empty.follower.present.objective.gradient(empty.x + 1, None).any()
    empty.start().write("logs/1.csv", 10)
    empty.assert_has_all()
    assert empty.follower.present.objective.gradient(empty.x + 1, None).all()


def test_a_row_is_scored_before_it_is_learned_from(make):
    node = make(window=50)
    node.write("log.csv", 30)
    assert node.start().follower.scores.figures == {}
    for _ in range(20):
        node.write("log.csv", 5)
        assert node.poll() == [pytest.approx(5 / min(50, node.written))]
    expected = {"fresh_mse": pytest.approx(np.square(np.arange(80, 130)).mean())}
    assert node.follower.scores.figures == node.start().follower.scores.figures == expected


def test_a_row_of_an_unknown_class_is_counted(make, caplog):
    node = make(kind="logistic", classes=("alarm", "ok"))
    node.write("log.csv", 30, "a,b,state\n", "{0},{1},ok\n")
    node.start().put("log.csv", "1,2,ALARM\n1,2,fire\n")
    assert node.serials()[-2:] == [1, 0]
    assert (node.follower.seen.rows, node.follower.seen.rows_of_unknown_class) == (31, 1)
    assert "'fire'" in caplog.text


def test_a_span_goes_by_arrival_through_restarts(make):
    node = make(window=Window(1000, 7 * DAY))
    for day in range(12):
        node.now += DAY
        node.write(f"{day}.csv", 10)
    assert node.start().serials() == list(range(50, 120))
    node.now += 2.5 * DAY
    node.write("11.csv", 10)
    assert node.serials() == node.start().serials() == list(range(70, 130))
    node.now += 6 * DAY
    assert node.serials() == list(range(120, 130))
    node.now += 2 * DAY
    assert node.start().serials() == []


def test_a_span_holds_only_so_many_rows(make, caplog):
    node = make(window=Window(50, DAY))
    node.write("log.csv", 30)
    node.start().write("log.csv", 30)
    node.assert_has_all()
    assert "a window of 1d holds only the newest 50 rows" in caplog.text


def test_a_restart_may_bring_another_window(make):
    node = make(window=50)
    for day in range(20):
        node.write(f"{day}.csv", 10)
    node.start()
    for rows in (150, 20):
        node.spec = replace(node.spec, window=Window(rows))
        node.write("19.csv", 5)
        assert node.start().serials() == list(range(node.written))[-rows:]
    assert node.follower.seen.rows == 60


def test_files_that_grow_side_by_side_keep_their_parts_of_the_window(make):
    node = make(window=100)
    for sensor in range(20):
        node.write(f"{sensor}.csv", 30)
    node.start()
    for turn in range(60):
        node.write(f"{turn % 20}.csv", 2)
        node.poll()
    assert node.serials() == sorted(node.start().serials()) == list(range(620, 720))


def test_a_start_on_long_logs_holds_little_more_than_the_window(make):
    node = make(window=100)
    node.write("log.csv", 300_000)
    tracemalloc.start()
    serials = node.start().serials()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert serials == list(range(299_900, 300_000))
    assert peak < (node.folder / "log.csv").stat().st_size / 2


@pytest.mark.parametrize("window", [Window(250), Window(1000, 2.4 * DAY)])
def test_thirty_days_show_no_growth_of_state(make, window):
    node, sizes = make(window=window), []
    node.write("2030-01-00.csv", 100)
    node.start()
    for day in range(1, 31):
        for _ in range(4):
            node.now += DAY / 4
            node.write(f"2030-01-{day:02}.csv", 25)
            node.poll()
        (node.folder / f"2030-01-{day - 10:02}.csv").unlink(missing_ok=True)
        if day % 7 == 0:
            node.start()
        assert day < 3 or node.serials() == list(range(node.written))[-250:]
        assert node.follower.seen.rows == node.written
        sizes.append((len(node.follower.bookmark), len(list(Path("/dev/fd").iterdir()))))
    for early, late in zip(np.max(sizes[10:20], 0), np.max(sizes[20:], 0), strict=True):
        assert late <= early * 1.02
