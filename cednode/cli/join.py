import logging
import stat
from dataclasses import replace
from pathlib import Path

import click

from cednode.cli.options import PATH, given_options, host_options, open_job, out_option
from cednode.cli.run import as_node
from cednode.daemon.process import run_node
from cednode.errors import BadInput
from cednode.job.document import read_all
from cednode.job.topology import HOST_READERS
from cednode.problems.spec import ProblemSpec

log = logging.getLogger(__name__)


@click.command("join")
@click.argument("file", type=PATH)
@click.option(
    "--data",
    type=PATH,
    multiple=True,
    metavar="PATH",
    help="This node's rows: a file, a folder or a pattern. [default: the job's path, from FILE]",
)
@out_option
@host_options
def command(file: Path, data: tuple[Path, ...], out: Path, **options: str | None) -> None:
    """Run the node that an invitation is for. The same command resumes it."""
    job = open_job(file)
    if not (invited := job.invited):
        raise BadInput(f"{file} is a job, and no invitation; `cednode run` runs one of its nodes")
    if file.stat().st_mode & stat.S_IROTH:
        log.warning("any user can read the private key in %s; run `chmod 600` on it", file)
    if data:
        job = job.with_own_data(data if len(data) > 1 else data[0])
    elif isinstance(job.problem, ProblemSpec) and job.problem.is_split:
        raise BadInput("the other nodes have shared out the job's data; name this one's in --data")
    node, topology = invited.node, job.topology
    host = replace(topology.hosts[node], **read_all(given_options(options), HOST_READERS))
    job = replace(job, topology=replace(topology, hosts={**topology.hosts, node: host}))
    with as_node(node):
        run_node(job, node, out)
