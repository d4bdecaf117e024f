"""summary.json: the outcome of a whole run, for a process that can see all of its nodes."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cednode.job import Job
from cednode.peer.agent import Agent, assemble
from cednode.problems.linear import LeastSquares, LinearObjective, exact_optimum
from cednode.problems.sources import held_out_tables, training_tables
from cednode.results.files import SUMMARY, replacing
from cednode.results.history import Record
from cednode.vectors import Vector

FORMAT_VERSION = 1
_MOST_SOLVED = 2000  # parameters; the exact optimum takes a dense solve

Summary = dict[str, Any]


class Overview:
    """All of a job's nodes, set up in this process. Building one checks every input."""

    def __init__(self, job: Job) -> None:
        nodes = job.graph.nodes
        self.job = job
        tables = training_tables(job.problem, job.seed, nodes, nodes)
        self.agents: list[Agent] = assemble(job, tables)
        tests = held_out_tables(job.problem, nodes)
        encoded = {table: self.agents[0].objective_on(table) for table in set(tests.values())}
        self._held_out = {node: encoded[table] for node, table in tests.items()}

    def loss(self, x: Vector) -> float:
        return float(np.mean([agent.objective.loss(x) for agent in self.agents]))

    def summarize(self, models: Sequence[Vector], last: Sequence[Record]) -> Summary:
        """Takes each node's final model and record, in the order of the nodes."""
        objectives = [agent.objective for agent in self.agents]
        learner = self.agents[0].learner
        mean = sum(models, np.zeros(models[0].size)) / len(models)
        gradient = sum((o.gradient(mean, None) for o in objectives), np.zeros(mean.size))
        nodes = {
            agent.node: {
                "payload_bytes": record.payload_bytes,
                "wire_bytes": record.wire_bytes,
                "paper_bits": record.paper_bits,
                **held_out_scores([self._held_out[agent.node]] if self._held_out else [], x),
            }
            for agent, x, record in zip(self.agents, models, last, strict=True)
        }
        sent = sum(record.payload_bytes for record in last) // learner.payload_bytes
        return {
            "version": FORMAT_VERSION,
            "rounds": max(record.round for record in last),
            "seconds": max(record.seconds for record in last),
            "start_loss": self.loss(objectives[0].initial()),
            "loss": self.loss(mean),
            "grad_norm_sq": float(gradient @ gradient) / len(models) ** 2,
            **held_out_scores(list(dict.fromkeys(self._held_out.values())), mean),
            "consensus_error": float(np.mean([np.square(x - mean).sum() for x in models])),
            **self._distance_to_optimum(models),
            "uncompressed_bytes": sent * 2 * mean.size,
            "parameters": learner.method.parameters,
            "nodes": nodes,
        }

    def _distance_to_optimum(self, models: Sequence[Vector]) -> dict[str, float]:
        objectives = [a.objective for a in self.agents if isinstance(a.objective, LeastSquares)]
        if not objectives or models[0].size > _MOST_SOLVED:
            return {}
        optimum = exact_optimum(objectives)
        worst = max(np.linalg.norm(x - optimum) for x in models)
        return {"optimum_distance": float(worst / (np.linalg.norm(optimum) or 1))}


def held_out_scores(tests: Sequence[LinearObjective], x: Vector) -> dict[str, float]:
    """Scores over the rows of all the test sets together."""
    scores: list[Mapping[str, float]] = [test.scores(x) for test in tests]
    rows = [len(test.targets) for test in tests]
    return {
        f"test_{name}": float(np.average([score[name] for score in scores], weights=rows))
        for name in (scores[0] if scores else ())
    }


def save_summary(out: Path, summary: Summary) -> None:
    with replacing(out / SUMMARY) as file:
        file.write(json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n")
