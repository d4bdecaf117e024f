from pathlib import Path
from tempfile import TemporaryDirectory

import click

from cednode.cli.display import progress, show
from cednode.cli.launch import launch_and_show
from cednode.cli.options import open_job
from cednode.results import words
from cednode.results.summary import Overview, Summary
from cednode.testbed.launch import Launch, spare_ports

_ROWS = 2400
_JOB = """\
topology: {{graph: torus, nodes: {nodes}}}
problem: {{kind: least-squares, synthetic: {{rows: {rows}, features: 250}}, batch: full}}
method: {{name: {method}, local_steps: 4}}
compression: {compression}
tolerance: 1e-5
rounds: {rounds}
"""
_UNEQUAL = """\
topology: {{graph: ring, nodes: 4, delay: {{n0: 50ms, n1: 5ms, n2: 5ms, n3: 5ms}}}}
problem: {{kind: least-squares, synthetic: {{}}, batch: full}}
compression: {{keep: 100%}}
pace: {pace}
{end}
"""


@click.command("demo")
@click.option("--nodes", type=click.IntRange(2, 64), default=8, show_default=True)
@click.option(
    "--rounds", type=click.IntRange(1, 10**6), default=2000, show_default=True, help="At most."
)
def command(nodes: int, rounds: int) -> None:
    """Solve a least squares with real peers, with compression and without, and with a slow one."""
    with TemporaryDirectory(prefix="cednode-demo-") as scratch:
        file, shared = Path(scratch, "job.yaml"), {"nodes": nodes, "rounds": rounds}
        shared["rows"] = _ROWS // nodes
        file.write_text(
            _JOB.format(**shared, method="ced-ef", compression="{keep: 20%, values: 4bit}")
        )
        compressed = launch_and_show(open_job(file), Path(scratch, "compressed"), None, restarts=0)

        click.echo("\nThe same with exact diffusion, which sends every value in fp16:")
        file.write_text(_JOB.format(**shared, method="ed", compression="none"))
        job = open_job(file)
        with progress(rounds) as update:
            launch = Launch(job, Path(scratch, "whole"), update, spare_ports(job), restarts=0)
            whole = launch.daemons(Overview(job))
    outcome = words.outcome(whole)
    times = f"{_sent(whole) / _sent(compressed):.1f} times as much"
    show({key: outcome[key] for key in ("rounds", "optimum")})
    show({"sent": f"{words.size(_sent(whole))} with framing, {times}"})
    _show_own_pace()
    click.echo("\nNext, `cednode init DIR` writes a job of your own.")


def _show_own_pace() -> None:
    click.echo("\nFour nodes, of which n0 is ten times slower. The others take, in a second:")
    with TemporaryDirectory(prefix="cednode-demo-") as scratch:
        for pace, end in (("rounds", "rounds: 30"), ("own", "duration: 1.5s")):
            (file := Path(scratch, "job.yaml")).write_text(_UNEQUAL.format(pace=pace, end=end))
            job = open_job(file)
            with progress(job.rounds) as update:
                launch = Launch(job, Path(scratch, pace), update, spare_ports(job), restarts=0)
                summary = launch.daemons(Overview(job))
            steps = summary["nodes"]["n2"].get("steps", summary["rounds"]) / summary["seconds"]
            left = f"{summary['optimum_distance']:.1e} from the optimum"
            show({f"pace: {pace}": f"{steps:.0f} steps; after {summary['seconds']:.1f} s, {left}"})


def _sent(summary: Summary) -> int:
    return sum(node["wire_bytes"] for node in summary["nodes"].values())
