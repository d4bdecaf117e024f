"""A table with cells of every kind, and a caller of `POST /predict`."""

import csv
import http.client
import json
from contextlib import closing

import numpy as np

from tests.support import cednode, write_job

COLUMNS = ["Day", "Temp", "volts", "air.flow", "Room", "open", "version", "state"]
PROBLEM = {
    "kind": "softmax",
    "data": "rows.csv",
    "categorical": ["version"],
    "missing": {"volts": -999},
}
ROW = {"Temp": 21.5, "volts": 3, "air.flow": 0.5, "Room": "Barn", "open": True, "version": "1.10"}


def write_rows(folder, classes=("ok", "warm", "alarm")):
    rng = np.random.default_rng(0)
    with (folder / "rows.csv").open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(COLUMNS)
        for day in range(120):
            temp, volts, flow = rng.normal((20, 3, 0), (4, 1, 1)).round(2)
            room = rng.choice(["Barn", "Hall", "Green House", ""])
            level = (temp - 20) / 4 + flow + (room == "Barn") + len(classes) / 2
            label = classes[int(np.clip(level, 0, len(classes) - 1))]
            kinds = rng.choice(["TRUE", "FALSE"]), rng.choice(["1.1", "1.10", "2"])
            date = f"2024-03-{1 + day % 28:02}"
            rows.writerow([date, f"{temp} C", volts, flow, room, *kinds, label])


def train(folder, classes=("ok", "warm", "alarm"), **problem):
    folder.mkdir(exist_ok=True)
    write_rows(folder, classes)
    alone = {"graph": "line", "nodes": 1}
    job = write_job(folder, problem=PROBLEM | problem, topology=alone, rounds=40)
    cednode("simulate", job, "--out", folder / "out")
    return folder / "out/n0"


def ask(port, body, method="POST", path="/predict", **headers):
    """The status and the answer."""
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        data = json.dumps(body) if isinstance(body, list | dict) else body
        connection.request(method, path, data, headers)
        answer = connection.getresponse()
        return answer.status, json.loads(answer.read())
