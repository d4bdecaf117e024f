import shlex
from importlib.resources import files
from pathlib import Path

import click

from cednode.cli.options import PATH
from cednode.errors import BadInput
from cednode.results.files import make_folder, replacing

_FILES = ("job.yaml", "topology.yaml")


@click.command("init")
@click.argument("folder", metavar="DIR", type=PATH)
def command(folder: Path) -> None:
    """Write a job and a topology to start from."""
    for name in _FILES:
        if (folder / name).exists():
            raise BadInput(f"{folder / name} exists already; nothing was written")
    make_folder(folder)
    for name in _FILES:
        with replacing(folder / name) as file:
            file.write((files("cednode.cli") / "starter" / name).read_bytes())
    job, out = (shlex.quote(str(folder / name)) for name in ("job.yaml", "out"))
    click.echo(f"Wrote {' and '.join(_FILES)} in {folder}. They run as they are:\n")
    click.echo(f"  cednode launch {job} --out {out}")
