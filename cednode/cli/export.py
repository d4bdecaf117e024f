from pathlib import Path

import click

from cednode.cli.display import show
from cednode.cli.options import PATH, job_argument
from cednode.daemon.storage.exporting import export_model
from cednode.job import load_job


@click.command("export")
@job_argument
@click.option("--node", required=True, metavar="ID", help="Whose model.")
@click.option("--out", type=PATH, required=True, metavar="DIR", help="The --out of the run.")
@click.option(
    "--to",
    "target",
    type=PATH,
    required=True,
    metavar="FILE",
    help="Such as now.npz, a script's now.safetensors, or a folder for its PEFT adapter.",
)
def command(job_file: Path, node: str, out: Path, target: Path) -> None:
    """Write a model from a node's last checkpoint, while it runs or after it has stopped."""
    round = export_model(load_job(job_file), node, out, target)
    show({"model": f"{target}, as of round {round:,}"})
