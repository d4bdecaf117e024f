import json
import logging
from pathlib import Path
from typing import Any

import click

from cednode.cli.display import describe_graph, describe_plan, show
from cednode.cli.options import PATH, json_option, limit_threads
from cednode.errors import BadInput, listing
from cednode.job import Job, load_file
from cednode.problems.sources import data_files, read_table
from cednode.results.summary import Overview

log = logging.getLogger(__name__)


@click.command("check")
@click.argument("file", type=PATH)
@json_option
def command(file: Path, as_json: bool) -> None:
    """Validate a job or a topology, and show what it means."""
    loaded = load_file(file)
    graph = loaded.graph
    rows = describe_graph(graph)
    facts: dict[str, Any] = {
        "nodes": len(graph.nodes),
        "edges": len(graph.edges),
        "spectral_gap": graph.spectral_gap,
        "spectral_width": graph.spectral_width,
    }
    if isinstance(loaded, Job) and _data_is_at_hand(loaded):
        overview = Overview(limit_threads(loaded))
        learner = overview.agents[0].learner
        rows = describe_plan(overview)
        facts |= {
            "parameters": learner.method.parameters,
            "model_size": learner.compressor.size,
            "delta": learner.compressor.delta,
            "payload_bytes": learner.payload_bytes,
            "paper_bits": learner.paper_bits,
        }
    if as_json:
        click.echo(json.dumps(facts, indent=2))
    else:
        show({**rows, "ok": str(file)})


def _data_is_at_hand(job: Job) -> bool:
    """Private files may well be on other devices. Those that are here are read all the same."""
    files = data_files(job.problem, job.graph.nodes)
    if not (absent := [path for path in files if not path.exists()]):
        return True
    for path in absent:
        if path in (job.problem.data, job.problem.test):
            raise BadInput(f"{path}: no such file")
    for path in files:
        if path not in absent:
            read_table(path)
    log.warning("not on this machine, so the parameters are not known yet: %s", listing(absent, 3))
    return False
