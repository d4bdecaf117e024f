"""What the terminal shows before, during and after a run."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import click

from cednode.graph import Graph
from cednode.results import words
from cednode.results.summary import Overview, Summary

_LINE_EVERY = 5.0  # seconds between progress lines, where there is no terminal
_REDRAW_EVERY = 0.05


def show(rows: Mapping[str, str]) -> None:
    for name, text in rows.items():
        click.echo(f"{click.style(f'{name:<13}', bold=True)}{text}")


def describe_graph(graph: Graph) -> dict[str, str]:
    text = f"{len(graph.nodes):,} nodes, {len(graph.edges):,} edges"
    return {"graph": f"{text}, spectral gap {graph.spectral_gap:.4g}"}


def describe_plan(overview: Overview) -> dict[str, str]:
    return describe_graph(overview.job.graph) | words.plan(overview.agents[0])


def describe_outcome(summary: Summary) -> dict[str, str]:
    nodes = summary["nodes"].values()
    rows = {"rounds": f"{summary['rounds']:,} in {summary['seconds']:.3g} s"}
    if "loss" in summary:
        rows["loss"] = f"{summary['loss']:.6g}, from {summary['start_loss']:.6g}"
        if summary["loss"] > summary["start_loss"]:
            rows["loss"] += "; it has risen, so try a lower method.alpha or a larger batch"
    for name in ("accuracy", "mse"):
        if (key := f"test_{name}") in summary:
            each = [node[key] for node in nodes]
            rows["test"] = f"{name} {summary[key]:.4g} (nodes: {min(each):.4g} to {max(each):.4g})"
    if "optimum_distance" in summary:
        distance = summary["optimum_distance"]
        rows["optimum"] = f"distance {distance:.2e} to the exact optimum (relative, worst node)"
    rows["agreement"] = f"nodes are {summary['consensus_error'] ** 0.5:.2e} from their mean (RMS)"
    if payload := sum(node["payload_bytes"] for node in nodes):
        full, wire = summary["uncompressed_bytes"], sum(node["wire_bytes"] for node in nodes)
        rows["sent"] = (
            f"{words.size(payload)} of payload, {payload / full:.1%} of {words.size(full)} "
            f"uncompressed (fp16); {words.size(wire)} with framing"
        )
    return rows


@contextmanager
def progress(total: int, unit: str = "round") -> Iterator[Callable[[int, float | None], None]]:
    """A bar on a terminal, and a line now and then elsewhere. It takes a count and a loss."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    live = sys.stderr.isatty()
    bar = Progress(
        BarColumn(),
        TextColumn("{task.description}"),
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        disable=not live,
    )
    task = bar.add_task("starting", total=total)
    pause = _REDRAW_EVERY if live else _LINE_EVERY
    due = time.monotonic() + pause

    def update(done: int, loss: float | None = None) -> None:
        nonlocal due
        if (now := time.monotonic()) < due:
            return
        due = now + pause
        text = words.progress(done, total, loss, unit)
        bar.update(task, completed=done, description=text)
        if not live:
            click.echo(text, err=True)

    if not live:
        yield update
        return
    with bar:
        yield update
