"""summary.json: the outcome of a whole run, for a process that can see all of its nodes."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import UNSET

from cednode.job import Job
from cednode.peer.set_up.assembly import assemble
from cednode.peer.set_up.trainer import TrackingTrainer
from cednode.problems.linear import Linear, exact_optimum
from cednode.problems.objective import LocalObjective
from cednode.problems.sources import lack_of_rows, load_held_out, load_shares, warn_of_unequal_nodes
from cednode.problems.supervised import Supervised
from cednode.results.choice import as_planned, describe_choice
from cednode.results.figures import Figures
from cednode.results.files import SUMMARY, write_json
from cednode.results.history import Record
from cednode.results.pace import say_warning
from cednode.results.timing import time_emulated
from cednode.vectors import Vector

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MOST_SOLVED = 2000  # parameters; the exact optimum takes a dense solve

Summary = dict[str, Any]


class NodeResult(NamedTuple):
    x: Vector
    last: Record
    covers: list[str] | None  # under `on_peer_loss: evict`


def main_part(results: Mapping[str, NodeResult]) -> list[str]:
    """The nodes that the summary's figures are of: all, or the largest part after a split."""
    parts = ([n for n in result.covers or results if n in results] for result in results.values())
    return (
        max(parts, key=len) if any(result.covers for result in results.values()) else list(results)
    )


def summarize_run(job: Job, results: Mapping[str, NodeResult]) -> Summary:
    """What needs no data. Takes the nodes that have finished."""
    part, records = main_part(results), [result.last for result in results.values()]
    models = [results[node].x for node in part]
    mean = mean_model(models)
    lack = say_warning({node: result.last.lack_of_say or None for node, result in results.items()})
    evicts = job.on_peer_loss == "evict"
    return {
        "version": FORMAT_VERSION,
        "method": job.method.name,
        "rounds": max(record.round for record in records),
        "seconds": max(record.seconds for record in records),
        **(
            {"covers": part, "not_covered": [n for n in job.graph.nodes if n not in part]}
            if evicts
            else {}
        ),
        **({"warning": lack} if lack else {}),
        "consensus_error": float(np.mean([np.square(x - mean).sum() for x in models])),
        "uncompressed_bytes": 2 * mean.size * sum(record.messages for record in records),
        "nodes": {
            node: {
                "payload_bytes": result.last.payload_bytes,
                "wire_bytes": result.last.wire_bytes,
                "paper_bits": result.last.paper_bits,
                **({"covers": result.covers} if evicts else {}),
                **({} if result.last.steps is UNSET else {"steps": result.last.steps}),
            }
            for node, result in results.items()
        },
    }


def reported_figures(records: Sequence[Record]) -> dict[str, float]:
    """The mean of each that the nodes' scripts have reported, the loss first."""
    losses = [Figures(named={"loss": r.loss}) for r in records if r.loss is not None]
    return Figures.of_all(losses + [Figures(named=r.figures or {}) for r in records]).named


class Overview:
    """All of a job's nodes, set up in this process. Building one checks every input."""

    def __init__(self, job: Job) -> None:
        nodes = job.graph.nodes
        shares = load_shares(job.require_problem(), job.seed, nodes, nodes)
        self.agents, self.agreed = assemble(job, shares, time_emulated)
        self.job = as_planned(job, self.agreed)
        self.choice = describe_choice(job, self.agreed)
        self.start = self.agents[0].x.copy()
        warn_of_unequal_nodes(self.agents[0].objective)
        self._rowless = set()
        for agent in self.agents:
            if lack := lack_of_rows(agent.node, agent.share, agent.objective):
                log.warning("%s", lack)
                self._rowless.add(agent.node)
        self.held_out = load_held_out(self.agents[0].objective, nodes, self._rowless)

    def loss(self, x: Vector, part: Sequence[str] = ()) -> float:
        """The mean over the nodes of `part`, or over all, that have rows."""
        return float(np.mean([objective.loss(x) for objective in self._objectives(part)]))

    def optimum(self, part: Sequence[str] = ()) -> Vector | None:
        """The exact one, for least squares of moderate size."""
        linear = [
            objective for objective in self._objectives(part) if isinstance(objective, Linear)
        ]
        solvable = (
            linear and not linear[0].spec.classifies and linear[0].encoding.width <= _MOST_SOLVED
        )
        return exact_optimum(linear) if solvable else None

    def summarize(self, results: Mapping[str, NodeResult]) -> Summary:
        """Of real nodes. Those that follow logs have had other rows, and so another scaling."""
        if not isinstance(self.agents[0], TrackingTrainer):
            return self.evaluate(results)
        reported = reported_figures([result.last for result in results.values()])
        return summarize_run(self.job, results) | {"reported": reported}

    def evaluate(self, results: Mapping[str, NodeResult]) -> Summary:
        """Of nodes that have had this very set-up and these rows."""
        summary, part = summarize_run(self.job, results), main_part(results)
        nodes, first, models = summary.pop("nodes"), self.agents[0], [results[n].x for n in part]
        mean = mean_model(models).astype(models[0].dtype)
        gradient = mean_model(
            [objective.gradient(mean, None) for objective in self._objectives(part)]
        )
        summary |= {
            "start_loss": self.loss(self.start, part),
            "loss": self.loss(mean, part),
            "grad_norm_sq": float(gradient @ gradient),
            **held_out_scores(list(dict.fromkeys(self.held_out.values())), mean),
        }
        if (optimum := self.optimum(part)) is not None:
            worst = max(np.linalg.norm(x - optimum) for x in models)
            summary["optimum_distance"] = float(worst / (np.linalg.norm(optimum) or 1))
        for node in self.held_out.keys() & results.keys():
            nodes[node] |= held_out_scores([self.held_out[node]], results[node].x)
        if self.choice:
            summary["auto"] = self.choice
        return summary | {"parameters": first.learner.method.parameters, "nodes": nodes}

    def _objectives(self, part: Sequence[str]) -> list[LocalObjective]:
        graph = self.job.graph
        nodes = [node for node in part or graph.nodes if node not in self._rowless] or part
        return [self.agents[graph.rank[node]].objective for node in nodes]


def mean_model(models: Sequence[Vector]) -> Vector:
    return sum(models, np.zeros(models[0].size)) / len(models)


def held_out_scores(tests: Sequence[Supervised], x: Vector) -> dict[str, float]:
    """Scores over the rows of all the test sets together."""
    scores = [test.quality(x) for test in tests]
    shares = np.array([len(test.targets) for test in tests]) / sum(len(t.targets) for t in tests)
    return {
        f"test_{name}": float(shares @ [score[name] for score in scores])
        for name in (scores[0] if scores else ())
    }


def watched_scores(test: Supervised | None, x: Vector) -> dict[str, float]:
    """On few enough rows to follow them as training goes."""
    scores = test.quick_quality(x) if test else {}
    return {f"test_{name}": score for name, score in scores.items() if math.isfinite(score)}


def save_summary(out: Path, summary: Summary) -> None:
    write_json(out / SUMMARY, summary)
