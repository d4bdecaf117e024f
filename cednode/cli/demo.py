from pathlib import Path
from tempfile import TemporaryDirectory

import click

from cednode.cli.launch import launch_and_show
from cednode.cli.options import open_job

_JOB = """\
topology: {{graph: torus, nodes: {nodes}}}
problem: {{kind: least-squares, synthetic: {{}}, batch: full}}
compression: {{kind: topk, keep: 2}}
rounds: {rounds}
"""


@click.command("demo")
@click.option("--nodes", type=click.IntRange(2, 64), default=8, show_default=True)
@click.option("--rounds", type=click.IntRange(1, 10**6), default=500, show_default=True)
def command(nodes: int, rounds: int) -> None:
    """Solve the paper's least squares with real peers."""
    with TemporaryDirectory(prefix="cednode-demo-") as scratch:
        job_file = Path(scratch) / "job.yaml"
        job_file.write_text(_JOB.format(nodes=nodes, rounds=rounds))
        launch_and_show(open_job(job_file), Path(scratch) / "out", port=None, restarts=0)
    click.echo("\nNext, `cednode init DIR` writes a job of your own.")
