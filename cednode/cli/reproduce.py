from pathlib import Path

import click

from cednode.cli.display import progress, show, show_table
from cednode.cli.options import PATH, out_option
from cednode.lab.bench import Bench
from cednode.lab.paper.experiments import GRAPHS, experiments
from cednode.lab.paper.reproduce import cases, reproduce, retune, stored_parameters
from cednode.lab.plots import require_matplotlib
from cednode.results.files import make_folder


@click.command("reproduce")
@out_option
@click.option(
    "--a9a", type=PATH, metavar="FILE", help="LIBSVM's a9a; without it, that figure is left out."
)
@click.option("--quick", is_flag=True, help="Two runs each, and a fifth of the rounds.")
@click.option(
    "--retune", "tunes", is_flag=True, help="Search for all parameters again, into DIR/tuned.json."
)
def command(out: Path, a9a: Path | None, quick: bool, tunes: bool) -> None:
    """Make the paper's figures, and check linear speedup."""
    require_matplotlib()
    chosen = experiments(a9a)
    Bench(chosen[-1].job(GRAPHS[0]))  # a bad data file should not wait for the workers to find it
    make_folder(out)
    with progress(len(cases(chosen)), "tuning") as update:
        parameters = (
            retune(chosen, out, lambda done: update(done, None)) if tunes else stored_parameters()
        )
    with progress(len(cases(chosen)), "curve") as update:
        table = reproduce(chosen, parameters, out, quick, lambda done: update(done, None))
    show_table(table)
    show({"results": f"{out}: a plot and its numbers for each figure"})
    if not a9a:
        show({"left out": "the a9a figure; the README says where to get the file for --a9a"})
