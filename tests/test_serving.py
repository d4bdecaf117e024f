"""`POST /predict` at a real node, on real sockets."""

import asyncio
import json
import socket
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection

import pytest
import uvloop

from cednode import load_model
from cednode.daemon.node import open_node
from cednode.daemon.serving import live, server
from cednode.daemon.training import train
from cednode.errors import BadInput, Interrupted
from cednode.job import load_file
from tests.cluster import Cluster, wait_for
from tests.served import PROBLEM, ROW, ask, write_rows

HEAD = b"POST /predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"


def write_job(cluster, host="127.0.0.1", keys=None, others=(), **changes):
    write_rows(cluster.folder)
    ids = ["n0", *others]
    nodes = {n: {"address": f"127.0.0.1:{cluster.ports[at]}"} for at, n in enumerate(ids)}
    nodes["n0"] |= {"serve": f"{host}:{cluster.ports[9]}", **(keys or {})}
    topology = {"nodes": nodes, "edges": [["n0", other] for other in others]}
    return cluster.job(**{"topology": topology, "problem": PROBLEM, "rounds": 10**9} | changes)


@contextmanager
def running(cluster, work=train):
    """In a thread, which starts at once and lets a test change the limits."""
    started = []

    async def run():
        with suppress(Interrupted):
            job = load_file(cluster.job_file)
            async with open_node(job, "n0", cluster.out) as node, server.serving(node):
                started.append((node, asyncio.get_running_loop()))
                await work(node)

    (thread := threading.Thread(target=lambda: uvloop.run(run()))).start()
    node, loop = wait_for(lambda: started)[0]
    try:
        yield node
    finally:
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(node.network.halt, Interrupted("over", 2))
        thread.join()


async def train_and_stay(node):
    await train(node)
    await node.network.until(lambda: False)


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    """A node whose model stands still, so that its answers can be compared with its file's."""
    write_job(cluster := Cluster(tmp_path_factory.mktemp("node")), rounds=40)
    with running(cluster, train_and_stay) as node:
        wait_for(lambda: node.state.phase == "finished")
        yield cluster


@pytest.fixture
def port(ended):
    return ended.ports[9]


def test_the_answers_are_those_of_the_model_file(ended, port):
    model = load_model(ended.out / "n0")
    rows = [ROW | {"Temp": f"{step / 50} °C", "volts": None, "note": "é"} for step in range(2000)]
    body = json.dumps(rows, ensure_ascii=False).encode()
    for sent in (body, iter([body[:1001], body[1001:]])):
        status, answer = ask(port, sent)
        assert (status, list(answer)) == (200, ["predictions", "probabilities"])
        assert answer["predictions"] == model.predict(rows).tolist()
        shares = [[each[name] for name in model.classes_] for each in answer["probabilities"]]
        assert shares == model.predict_proba(rows).tolist()
    assert ask(port, []) == (200, {"predictions": [], "probabilities": []})
    assert "'cellar'" in ask(port, [ROW | {"Room": "cellar"}])[1]["warnings"][0]


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ([ROW] * 700 + [ROW | {"volts": "x"}] * 9000, 400, "row 701: 'x' in column 'volts'"),
        ([ROW, {"tmp": 1} | dict([*ROW.items()][1:])], 400, "row 2: there is no column 'temp'; is"),
        ([{}], 400, "row 1: there is no column 'temp', 'volts'"),
        ([ROW | {"volts": float("inf")}], 400, "'volts' is beyond"),
        ([ROW | {"Room": "\ud800"}, 5], 400, "row 2: '5' is neither"),
        (ROW, 400, "a JSON list of rows"),
        (b"", 400, "a JSON list of rows"),
        (json.dumps([ROW])[:-1], 400, "no end"),
        (json.dumps([ROW])[:-1] + ",]", 400, "row 2 is not valid JSON"),
        (json.dumps([ROW]) * 2, 400, "more after the list"),
        (b'["\xff"]', 400, "not UTF-8"),
        (b"[" * 5000, 400, "nested too deep"),
        ([ROW | {"note": "x" * 200_000}], 400, "over the limit"),
        (b"[" + b'[0,0,0,"","",2],' * 34_000, 413, "at most 33,333 rows"),
        (b" " * (server.MOST_BODY_BYTES + 1), 413, "8 MiB"),
    ],
    ids=range(15),
)
def test_a_bad_request_is_told_why(port, body, status, cause):
    found, answer = ask(port, body)
    assert found == status
    assert cause in answer["error"]


def test_it_speaks_http(port):
    assert ask(port, None, "GET")[0] == 405
    assert ask(port, [ROW], path="/")[0] == 404
    with socket.create_connection(("127.0.0.1", port)) as own, own.makefile("rb") as answers:
        own.sendall((HEAD % 2).replace(b"Host", b"Expect: 100-continue\r\nHost"))
        assert answers.readline().startswith(b"HTTP/1.1 100")
        own.sendall(b"[]" + HEAD % 2 + b"[]" + b"nonsense\r\n\r\n")
        rest = answers.read()
    assert (rest.count(b" 200 OK"), rest.count(b" 400 Bad")) == (2, 1)


def test_a_page_that_points_its_name_at_the_node_gets_nothing(port):
    for host in (f"localhost:{port}", "LOCALHOST.", "[::1]:80", "10.0.0.5"):
        assert ask(port, [ROW], Host=host)[0] == 200
    for host in ("example.org", "127.0.0.1.example.org", "localhost.example.org:80", "barn", ""):
        assert ask(port, [ROW], Host=host)[0] == 403


def test_slow_callers_keep_nobody_out(port, monkeypatch):
    with ExitStack() as stack:
        slow = [
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            for _ in range(server.MOST_CALLERS + 5)
        ]
        for each in slow:
            each.sendall(HEAD % 100 + b"[")
        assert ask(port, [ROW])[0] == 200
        with suppress(ConnectionResetError):
            assert b" 200 " not in slow[0].recv(999)  # it has had to go
    monkeypatch.setattr(server, "SECONDS", 0.1)
    with socket.create_connection(("127.0.0.1", port)) as own:
        own.sendall(HEAD % 100 + b"[")
        assert b" 408 " in own.recv(999)


def test_a_request_that_finds_no_memory_is_told_to_come_again(port, monkeypatch):
    monkeypatch.setattr(server, "MOST_HELD_BYTES", 1000)
    assert ask(port, [ROW] * 20_000) == (503, {"error": "too many requests at once"})
    assert ask(port, [ROW])[0] == 200


def test_beyond_loopback_it_takes_a_token_or_an_opt_out(cluster):
    port = cluster.ports[9]
    write_job(cluster, "0.0.0.0", {"token": "token.txt"}, others=["n1"])
    (cluster.folder / "token.txt").write_bytes(b"open-sesame\r\n")
    with running(cluster):
        for shown in ("", "Bearer open", "Basic open-sesame", "Bearer é"):
            assert ask(port, [ROW], Authorization=shown)[0] == 401
        status, answer = ask(port, [ROW], Authorization="bearer open-sesame", Host="a.example.org")
        assert (status, answer["error"]) == (503, "this node is still setting up")
    write_job(cluster, "0.0.0.0", {"token": "off"}, others=["n1"])
    with running(cluster):
        hosts = ("barn:80", "pi.local", "barn.default.svc.cluster.local", "a.example.org")
        assert [ask(port, [ROW], Host=host)[0] for host in hosts] == [503, 503, 503, 403]


def test_a_node_that_cannot_serve_says_so_at_once(cluster):
    async def start():
        async with open_node(load_file(cluster.job_file), "n0", cluster.out) as node:
            await server.serving(node).__aenter__()

    (cluster.folder / "empty").write_text("\n")
    for host, keys, cause in (
        ("0.0.0.0", {}, "give it `token: FILE`, or `token: off`"),
        ("0.0.0.0", {"token": "absent"}, "absent: no such file"),
        ("0.0.0.0", {"token": "empty"}, "must hold the token"),
        ("127.0.0.1", {}, "cannot serve predictions on 127.0.0.1:.*in use"),
    ):
        write_job(cluster, host, keys)
        taken = socket.create_server(("127.0.0.1", cluster.ports[9]))
        with taken, pytest.raises(BadInput, match=cause):
            uvloop.run(start())


def test_a_step_in_the_thread_neither_delays_an_answer_nor_shows_in_it(cluster, monkeypatch):
    monkeypatch.setattr(live, "_KEPT_FOR", 0)
    is_torn, may_end = threading.Event(), threading.Event()

    async def tear(node):
        def long_step():
            node.prepared.x[:3] += (50, 0, -50)
            is_torn.set()
            may_end.wait(60)

        await train(node)
        await node.worker.run("a first of its kind", long_step)
        await node.network.until(lambda: False)

    write_job(cluster, rounds=40)
    with running(cluster, tear):
        is_torn.wait(60)
        during = ask(cluster.ports[9], [ROW])[1]["probabilities"][0]
        may_end.set()
        assert [[*during.values()]] == load_model(cluster.out / "n0").predict_proba([ROW]).tolist()
        wait_for(lambda: ask(cluster.ports[9], [ROW])[1]["probabilities"][0]["alarm"] > 0.999999)


@pytest.mark.parametrize("pace", ["rounds", "own"])
def test_a_running_node_serves_what_it_has_learned_so_far(cluster, pace):
    write_job(cluster, keys={"metrics": f"127.0.0.1:{cluster.ports[50]}"}, pace=pace)
    node = cluster.run("n0")
    cluster.reach(100)
    seen, rows = set(), [ROW | {"Temp": 9, "air.flow": -3}, ROW | {"Temp": 40}]
    with closing(HTTPConnection("127.0.0.1", cluster.ports[9])) as kept:
        asked = 0
        while len(seen) < 3:
            kept.request("POST", "/predict", json.dumps(rows))
            answer = json.load(kept.getresponse())
            assert answer["predictions"] == ["ok", "alarm"]
            seen.add(answer["probabilities"][0]["ok"])
            asked += len(rows)
            time.sleep(0.01)
        wait_for(lambda: cluster.metrics(0)["cednode_predictions_total"] == asked)
        node.terminate()
        node.ends_with(143)
