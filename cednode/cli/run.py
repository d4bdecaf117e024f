import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from cednode.cli.options import job_argument, open_job, out_option, port_option
from cednode.daemon.process import run_node
from cednode.daemon.supervision import report_error
from cednode.errors import CednodeError


@click.command("run")
@job_argument
@click.option("--node", required=True, metavar="ID", help="Which node of the topology this is.")
@out_option
@port_option
def command(job_file: Path, node: str, out: Path, port: int | None) -> None:
    """Run one node. The same command resumes it."""
    with as_node(node):
        run_node(open_job(job_file).on_ports_from(port), node, out)


@contextmanager
def as_node(node: str) -> Iterator[None]:
    """The log has the time and the node, and any supervisor hears of an error."""
    line = f"%(asctime)s {node.replace('%', '%%')} %(levelname)-7s %(message)s"
    logging.basicConfig(format=line, datefmt="%Y-%m-%d %H:%M:%S", force=True)
    logging.getLogger("cednode").setLevel(logging.INFO)
    try:
        yield
    except CednodeError as error:
        report_error(error)
        raise
