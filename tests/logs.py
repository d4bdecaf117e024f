"""Logs that grow, and fleets in virtual time that follow them."""

import numpy as np
from sklearn.linear_model import LogisticRegression

from cednode.lab.fleet import Fleet
from cednode.lab.simulate_own import start
from cednode.problems.predictor import Predictor
from cednode.problems.readers import Purpose, read_table
from cednode.problems.spec import Reading
from cednode.results.summary import Overview
from tests.support import make_job

FEATURES = 8
HEADER = ",".join([*(f"f{place}" for place in range(FEATURES)), "site", "state"]) + "\n"
SITES = {"barn": 1.0, "field": -1.0, "roof": 0.0, "cellar": 3.0}


def append(path, text, header=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(header * (not file.tell()) + text)


def readings(rng, rows, truth, centre=0.0, sites=("barn", "field", "roof")):
    """Features, sites and whether there is an alarm."""
    features, site = rng.normal(size=(rows, FEATURES)) + centre, rng.choice(sites, rows)
    scores = features @ truth + [SITES[each] for each in site]
    return features, site, scores + rng.logistic(size=rows) > 0


def as_lines(features, sites, labels):
    spelled = np.where(labels, "alarm", "ok") if labels.dtype == bool else labels
    return "".join(
        ",".join([*(f"{cell:.6f}" for cell in row), site, str(label)]) + "\n"
        for row, site, label in zip(features, sites, spelled, strict=True)
    )


def following_job(folder, nodes=5, graph="ring", links=None, **problem):
    logs = {"kind": "logistic", "data": f"{folder}/{{node}}/*.csv", "follow": True}
    return make_job(
        topology={"graph": graph, "nodes": nodes, "links": links or {"latency": "10ms"}},
        problem=logs | problem,
        pace="own",
        duration="forever",
        compression=None,
        rounds=None,
    )


def predictions(arrays, path):
    predictor = Predictor.from_arrays(arrays)
    purpose = Purpose("unused", predictor.description.layout)
    return np.array(predictor.predict(read_table(path, Reading(), purpose)))


def refitted(parts):
    """scikit-learn's predictions after fitting on some `readings`."""

    def encoded(features, sites):
        return np.c_[features, sites[:, None] == np.array(list(SITES))]

    features, sites, labels = map(np.concatenate, zip(*parts, strict=True))
    model = LogisticRegression(max_iter=1000).fit(encoded(features, sites), labels)
    return lambda features, sites: model.predict(encoded(features, sites))


class Gateways(Fleet):
    """A step takes a millisecond."""

    def __init__(self, job):
        self.overview = Overview(job)
        super().__init__(job, self.overview.agreed)
        self.agents = {agent.node: agent for agent in self.overview.agents}
        for agent in self.agents.values():
            start(self, agent)

    def go_on(self, seconds):
        for node, agent in self.agents.items():
            for share in agent.share.poll(agent.x):
                self.sites[node].peer.notice_new_rows(share)
        self.at(until := self.now + seconds, lambda: None)
        self.run(until)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for agent in self.agents.values():
            agent.share.close()


def after_drift(folder, seed, window, seconds, shift=0.0):
    """Five uneven gateways get a window of rows with another truth, and a new site, in that time.

    Returns the accuracy of a refit on all windows, of each node, and of a refit on each one's own.
    """
    rng, sites = np.random.default_rng(seed), tuple(SITES)
    centres, (before, after) = rng.normal(size=(5, FEATURES)), rng.normal(size=(2, FEATURES))

    def write(name, features, *rest):
        append(folder / name, as_lines(features + shift * np.eye(FEATURES)[0], *rest), HEADER)

    for rank, centre in enumerate(centres):
        append(folder / f"n{rank}/1.csv", as_lines(*readings(rng, window, before, centre)), HEADER)
    own = [[readings(rng, window // 8, after, c, sites) for _ in range(8)] for c in centres]
    parts = [readings(rng, 2000, after, centre, sites) for centre in centres]
    *test, labels = map(np.concatenate, zip(*parts, strict=True))
    write("test.csv", *test, labels)
    with Gateways(following_job(folder, window=window)) as fleet:
        fleet.go_on(1)
        for part in range(8):
            for rank in range(5):
                write(f"n{rank}/2.csv", *own[rank][part])
            fleet.go_on(seconds / 8)
    nodes = [predictions(a.export(), folder / "test.csv") == "alarm" for a in fleet.agents.values()]
    pooled = refitted([part for node in own for part in node])(*test)
    alone = [refitted(rows)(*test) for rows in own]
    return [np.mean(np.array(found) == labels, axis=-1) for found in (pooled, nodes, alone)]
