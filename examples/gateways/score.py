"""Asks the named gateways about fresh rows, and compares them with scikit-learn on their logs."""

import argparse
import csv
import json
import random
from http.client import HTTPConnection
from pathlib import Path

from sklearn.feature_extraction import DictVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from write_logs import GATEWAYS, RISKS, reading

WINDOW, FRESH_ROWS, FIRST_PORT = 2000, 20_000, 8101


def ask(gateway, rows, folder=Path(), first_port=FIRST_PORT):
    token = (folder / "testbed/tokens" / gateway).read_text().strip()
    connection = HTTPConnection("127.0.0.1", first_port + list(GATEWAYS).index(gateway))
    connection.request("POST", "/predict", json.dumps(rows), {"Authorization": f"Bearer {token}"})
    with connection.getresponse() as reply:
        answer = json.load(reply)
    connection.close()
    if "error" in answer:
        raise RuntimeError(f"{gateway}: {answer['error']}")
    return answer["predictions"]


def fresh_rows(gateways, season):
    """From all those sites alike, without their labels; and the labels."""
    rng = random.Random(0)
    rows = [reading(rng.choice(gateways), season, rng) for _ in range(FRESH_ROWS)]
    return rows, [row.pop("state") for row in rows]


def refitted(gateways, rows, folder=Path()):
    """What scikit-learn predicts after a fit on those gateways' windows together."""
    known = [row for gateway in gateways for row in window(folder / "logs" / gateway)]
    labels = [row.pop("state") for row in known]
    known = [{key: v if key == "pump" else float(v) for key, v in row.items()} for row in known]
    model = make_pipeline(DictVectorizer(sparse=False), StandardScaler(), LogisticRegression())
    return model.fit(known, labels).predict(rows)


def window(logs):
    days = (path.read_text().splitlines() for path in sorted(logs.glob("*.csv")))
    return [row for day in days for row in csv.DictReader(day)][-WINDOW:]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("season", choices=RISKS)
    parser.add_argument("gateways", nargs="+", choices=GATEWAYS)
    asked = parser.parse_args()
    rows, truth = fresh_rows(asked.gateways, asked.season)
    pooled = accuracy_score(truth, refitted(asked.gateways, rows))
    print("gateway  served  pooled  alone")
    for gateway in asked.gateways:
        served, alone = ask(gateway, rows), refitted([gateway], rows)
        served, alone = accuracy_score(truth, served), accuracy_score(truth, alone)
        print(f"{gateway:<8} {served:<7.3f} {pooled:<7.3f} {alone:.3f}")
