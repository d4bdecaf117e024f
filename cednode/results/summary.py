"""summary.json: the outcome of a whole run, for a process that can see all of its nodes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cednode.job import Job
from cednode.peer.agent import assemble
from cednode.problems.linear import Linear, exact_optimum
from cednode.problems.sources import load_held_out, load_shares
from cednode.problems.supervised import Supervised
from cednode.results.files import SUMMARY, write_json
from cednode.results.history import Record
from cednode.vectors import Vector

FORMAT_VERSION = 1
_MOST_SOLVED = 2000  # parameters; the exact optimum takes a dense solve

Summary = dict[str, Any]


def summarize_run(job: Job, models: Sequence[Vector], last: Sequence[Record]) -> Summary:
    """What needs no data. Takes each node's final model and record, in the order of the nodes."""
    mean, graph = mean_model(models), job.graph
    return {
        "version": FORMAT_VERSION,
        "method": job.method.name,
        "rounds": max(record.round for record in last),
        "seconds": max(record.seconds for record in last),
        "consensus_error": float(np.mean([np.square(x - mean).sum() for x in models])),
        "uncompressed_bytes": sum(
            2 * mean.size * record.round * len(graph.neighbors[node])
            for node, record in zip(graph.nodes, last, strict=True)
        ),
        "nodes": {
            node: {
                "payload_bytes": record.payload_bytes,
                "wire_bytes": record.wire_bytes,
                "paper_bits": record.paper_bits,
            }
            for node, record in zip(graph.nodes, last, strict=True)
        },
    }


class Overview:
    """All of a job's nodes, set up in this process. Building one checks every input."""

    def __init__(self, job: Job) -> None:
        nodes = job.graph.nodes
        self.job = job
        shares = load_shares(job.require_problem(), job.seed, nodes, nodes)
        self.agents, self.agreed = assemble(job, shares)
        self._held_out = load_held_out(self.agents[0].objective, nodes)

    def loss(self, x: Vector) -> float:
        return float(np.mean([agent.objective.loss(x) for agent in self.agents]))

    def gradient(self, x: Vector) -> Vector:
        return mean_model([agent.objective.gradient(x, None) for agent in self.agents])

    def optimum(self) -> Vector | None:
        """The exact one, for least squares of moderate size."""
        linear = [agent.objective for agent in self.agents if isinstance(agent.objective, Linear)]
        solvable = (
            linear and not linear[0].spec.classifies and linear[0].encoding.width <= _MOST_SOLVED
        )
        return exact_optimum(linear) if solvable else None

    def summarize(self, models: Sequence[Vector], last: Sequence[Record]) -> Summary:
        summary = summarize_run(self.job, models, last)
        nodes, first = summary.pop("nodes"), self.agents[0]
        mean = mean_model(models).astype(models[0].dtype)
        summary |= {
            "start_loss": self.loss(first.start),
            "loss": self.loss(mean),
            "grad_norm_sq": float(np.square(self.gradient(mean)).sum()),
            **held_out_scores(list(dict.fromkeys(self._held_out.values())), mean),
        }
        if (optimum := self.optimum()) is not None:
            worst = max(np.linalg.norm(x - optimum) for x in models)
            summary["optimum_distance"] = float(worst / (np.linalg.norm(optimum) or 1))
        for node, test in self._held_out.items():
            nodes[node] |= held_out_scores([test], models[self.job.graph.rank[node]])
        return summary | {"parameters": first.learner.method.parameters, "nodes": nodes}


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


def save_summary(out: Path, summary: Summary) -> None:
    write_json(out / SUMMARY, summary)
