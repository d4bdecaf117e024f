import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import click

from cednode.testbed.keeper import keep, mirrored

_PATH = click.Path(path_type=Path)  # the shared options would load NumPy into this process too


@click.command("keep")
@click.argument("job_file", metavar="JOB", type=_PATH)
@click.option("--node", required=True, metavar="ID", help="Which node of the topology this is.")
@click.option("--out", type=_PATH, required=True, metavar="DIR", help="For state and results.")
@click.option(
    "--restarts",
    type=click.IntRange(0),
    default=10,
    show_default=True,
    help="How often in a row it is started again without reaching a new round.",
)
@click.option(
    "--files", type=_PATH, metavar="FOLDER", help="Run COMMAND in DIR/ID/work, with these."
)
@click.argument("script", metavar="[-- COMMAND...]", nargs=-1)
def command(
    job_file: Path, node: str, out: Path, restarts: int, files: Path | None, script: Sequence[str]
) -> None:
    """Run one node, and start it again after a crash or a lost neighbor.

    With a COMMAND, such as `-- python train.py`, the node is that program.
    """
    job, folder = str(job_file.absolute()), str(out.absolute())
    if not script:
        program = [sys.executable, "-P", "-m", "cednode", "run", job, f"--node={node}"]
        sys.exit(keep([*program, f"--out={folder}"], {}, None, restarts, is_script=False))
    program = [sys.executable if script[0] in ("python", "python3") else script[0], *script[1:]]
    place = {"CEDNODE_JOB": job, "CEDNODE_NODE": node, "CEDNODE_OUT": folder}
    with mirrored(files, out / node / "work") if files else nullcontext() as work:
        sys.exit(keep(program, place, work, restarts, is_script=True))
