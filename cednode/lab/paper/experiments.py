"""The paper's four figures, each on two graphs, as jobs and settings."""

from dataclasses import dataclass, replace
from pathlib import Path

from cednode.compress import Compression
from cednode.job import Job
from cednode.job.document import parse_document
from cednode.job.method import MethodSpec
from cednode.job.topology import read_topology
from cednode.lab.bench import Setting
from cednode.lab.trial import Goal
from cednode.methods import Schedule
from cednode.problems.spec import ProblemSpec, Synthetic

GRAPHS = ("exponential", "line")
_RIVALS = {"CED-EF": "ced-ef", "CEDAS": "cedas", "BEER": "beer", "MoTEF": "motef"}

LEAST_SQUARES = ProblemSpec(
    "least-squares", Synthetic(), standardize=False, intercept=False, batch=25
)


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    problem: ProblemSpec
    settings: dict[str, Setting]
    goal: Goal
    rounds: tuple[int, int]  # on each graph
    runs: int
    cost: str  # the field of `Curves` that the horizontal axis counts

    def job(self, graph: str) -> Job:
        return paper_job(graph, 20, self.problem, self.rounds[GRAPHS.index(graph)])


def paper_job(graph: str, nodes: int, problem: ProblemSpec, rounds: int) -> Job:
    topology = read_topology(parse_document(f"{{graph: {graph}, nodes: {nodes}}}", Path()))
    return Job(Path(), topology, problem, rounds=rounds)


def experiments(a9a: Path | None) -> list[Experiment]:
    levels = {f"Top-{keep}": _setting("ced-ef", Compression("topk", keep)) for keep in (1, 3, 5)}
    levels["uncompressed"] = _setting("ced-ef", Compression("none"))
    noise_floor = Goal("rounds", 1e-4, "error")
    chosen = [
        Experiment(
            "stochastic",
            "Least squares, batch 25, Top-2",
            LEAST_SQUARES,
            _rivals(2),
            noise_floor,
            (1500, 6000),
            30,
            "vectors",
        ),
        Experiment(
            "full-gradient",
            "Least squares, full gradients, Top-2",
            replace(LEAST_SQUARES, batch=None),
            _rivals(2),
            Goal("rounds", 1e-16, "error"),
            (1500, 6000),
            1,
            "vectors",
        ),
        Experiment(
            "levels",
            "CED-EF on least squares, batch 25",
            LEAST_SQUARES,
            levels,
            noise_floor,
            (1500, 6000),
            30,
            "paper_bits",
        ),
    ]
    if a9a:
        problem, goal = (
            ProblemSpec("logistic", a9a, samples=20_000),
            Goal("rounds", 1e-4, "grad_norm_sq"),
        )
        chosen.append(
            Experiment(
                "a9a",
                "Logistic regression on a9a, Top-5",
                problem,
                _rivals(5),
                goal,
                (2500, 2500),
                5,
                "vectors",
            )
        )
    return chosen


def _rivals(keep: int) -> dict[str, Setting]:
    return {label: _setting(name, Compression("topk", keep)) for label, name in _RIVALS.items()}


def _setting(name: str, compression: Compression) -> Setting:
    return Setting(
        MethodSpec(name, schedule=Schedule()), compression
    )  # the paper's steps are constant
