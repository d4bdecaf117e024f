"""Runs the paper's experiments, and writes their plots and numbers."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from cednode.compress import Compression
from cednode.job.method import MethodSpec
from cednode.lab import plots
from cednode.lab.bench import Bench, Setting
from cednode.lab.crew import alone, processes
from cednode.lab.curves import Curves, record_curves
from cednode.lab.paper.experiments import GRAPHS, LEAST_SQUARES, Experiment, paper_job
from cednode.lab.plots import Line
from cednode.lab.trial import reaching_round
from cednode.lab.tune import tune
from cednode.results.files import write_json

TUNED = "tuned.json"
TRIALS = 48
_SPEEDUP_NODES = (4, 8, 16, 32, 64)
_AXES = {
    "vectors": "compressed vectors sent by a node",
    "paper_bits": "bits sent by a node",
    "error": "relative squared error",
    "grad_norm_sq": "squared gradient norm",
}

Parameters = Mapping[str, Mapping[str, float]]
Progress = Callable[[int], None]


@dataclass(frozen=True)
class Case:
    experiment: Experiment
    graph: str
    label: str

    @property
    def key(self) -> str:
        return f"{self.experiment.name}/{self.graph}/{self.label}"


def cases(chosen: list[Experiment]) -> list[Case]:
    """The slowest come first, so that no core is left with a long one at the end."""
    return [
        Case(e, graph, label)
        for e in chosen[::-1]
        for graph in GRAPHS[::-1]
        for label in e.settings
    ]


def stored_parameters() -> Parameters:
    stored: Parameters = json.loads((files(__package__) / TUNED).read_text())["parameters"]
    return stored


def retune(chosen: list[Experiment], out: Path, progress: Progress) -> Parameters:
    found = {}
    with processes() as pool:
        for case, parameters in zip(cases(chosen), pool.imap(_tune, cases(chosen)), strict=True):
            found[case.key] = parameters
            progress(len(found))
    command = "cednode reproduce --retune --a9a a9a --out DIR"
    write_json(
        out / TUNED,
        {"command": command, "trials": TRIALS, "parameters": dict(sorted(found.items()))},
    )
    return found


def reproduce(
    chosen: list[Experiment], parameters: Parameters, out: Path, quick: bool, progress: Progress
) -> list[list[str]]:
    """Returns a table of what each setting took to reach its experiment's target."""
    tasks = [(case, parameters[case.key], quick) for case in cases(chosen)]
    curves: dict[str, Curves] = {}
    with processes() as pool:
        results = pool.imap(_run, tasks)
        floors = pool.map_async(_noise_floor, [(nodes, quick) for nodes in _SPEEDUP_NODES])
        for (case, _, _), result in zip(tasks, results, strict=True):
            curves[case.key] = result
            progress(len(curves))
        slope = _save_speedup(floors.get(), out)

    table = [["figure", "setting", *(f"{graph} graph" for graph in GRAPHS)]]
    for experiment in chosen:
        own = {
            g: [curves[Case(experiment, g, label).key] for label in experiment.settings]
            for g in GRAPHS
        }
        _save_figure(experiment, own, out)
        table += [
            [experiment.name, row[0].label, *(_cost(experiment, c) for c in row)]
            for row in zip(*own.values(), strict=True)
        ]
    return [*table, ["speedup", "CED-EF", f"noise floor ∝ N^{slope:.2f}", ""]]


def _tune(case: Case) -> Mapping[str, float]:
    experiment, bench = case.experiment, Bench(case.experiment.job(case.graph))
    goal = replace(experiment.goal, horizon=bench.job.rounds)  # a figure shows no more
    return tune(
        bench, alone(bench), experiment.settings[case.label], goal, TRIALS
    ).setting.method.given


def _run(task: tuple[Case, Mapping[str, float], bool]) -> Curves:
    case, parameters, quick = task
    experiment, job = case.experiment, case.experiment.job(case.graph)
    setting = experiment.settings[case.label]
    setting = replace(setting, method=replace(setting.method, given=parameters))
    runs, rounds = (
        (min(2, experiment.runs), job.rounds // 5) if quick else (experiment.runs, job.rounds)
    )
    goal = experiment.goal
    # Tuning has seen the seeds 0 and 1.
    return record_curves(
        Bench(job), case.label, setting, range(2, 2 + runs), rounds, [goal.measure], goal.target
    )


def _noise_floor(task: tuple[int, bool]) -> float:
    """The mean model's steady excess loss at one learning rate. Linear speedup makes it 1/N."""
    nodes, quick = task
    rounds = 1200 if quick else 4000
    bench = Bench(paper_job("exponential", nodes, LEAST_SQUARES, rounds))
    setting = Setting(MethodSpec(given={"lr": 0.03}, rule="safe"), Compression("topk", 2))
    runs = bench.run(setting, range(2 if quick else 10), rounds)
    losses = [bench.measure("loss", x).mean() for round, x in runs if round > 800]
    return float(np.mean(losses)) - (bench.best_loss or 0)


def _save_speedup(floors: list[float], out: Path) -> float:
    nodes = np.array(_SPEEDUP_NODES)
    slope = float(np.polyfit(np.log(nodes), np.log(floors), 1)[0])
    write_json(
        out / "speedup.json", {"nodes": _SPEEDUP_NODES, "excess_loss": floors, "slope": slope}
    )
    with plots.figure() as (sheet, (axes,)):
        lines = [
            Line("CED-EF, Top-2", nodes, floors, marker="o"),
            Line("1/N", nodes, floors[0] * nodes[0] / nodes),
        ]
        plots.draw_lines(axes, lines, "nodes", "steady loss above the best", log_x=True)
        axes.set_xticks(nodes, map(str, nodes))
        axes.set_xticks([], minor=True)
        plots.save_png(sheet, out / "speedup.png")
    return slope


def _save_figure(experiment: Experiment, curves: Mapping[str, list[Curves]], out: Path) -> None:
    goal = experiment.goal
    numbers: dict[str, Any] = {
        "title": experiment.title,
        "measure": goal.measure,
        "target": goal.target,
    }
    write_json(out / f"{experiment.name}.json", {**numbers, **curves})
    with plots.figure(len(curves)) as (sheet, row):
        for axes, (graph, each) in zip(row, curves.items(), strict=True):
            axes.axhline(goal.target, color="gray", linewidth=0.8, linestyle=":")
            lines = [
                Line(
                    c.label,
                    np.array(c.rounds) * getattr(c, experiment.cost),
                    c.measures[goal.measure].mean,
                )
                for c in each
            ]
            plots.draw_lines(axes, lines, _AXES[experiment.cost], _AXES[goal.measure], log_x=True)
            axes.set_title(f"{graph} graph")
        sheet.suptitle(experiment.title)
        plots.save_png(sheet, out / f"{experiment.name}.png")


def _cost(experiment: Experiment, curves: Curves) -> str:
    """To twice the target: settings are tuned to pass it once, not to keep their mean below it."""
    mean = np.array(curves.measures[experiment.goal.measure].mean, float)
    price, unit = (
        getattr(curves, experiment.cost),
        "bits" if experiment.cost == "paper_bits" else "vectors",
    )
    reached = reaching_round(
        curves.rounds, np.nan_to_num(mean, nan=np.inf), 2 * experiment.goal.target
    )
    if reached is None:
        return f"over {curves.rounds[-1] * price:,} {unit} (at {mean[-1]:.1e})"
    return f"{reached * price:,} {unit}"
