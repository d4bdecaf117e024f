"""The arguments that several commands share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import click
from threadpoolctl import threadpool_limits

from cednode.compress import COMPRESSORS, Compression
from cednode.errors import BadInput
from cednode.job import Job, load_job
from cednode.job.document import Value
from cednode.job.method import read_keep
from cednode.results.files import make_folder, replacing

PATH = click.Path(path_type=Path)

job_argument = click.argument("job_file", metavar="JOB", type=PATH)
out_option = click.option("--out", required=True, type=PATH, metavar="DIR", help="Output folder.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
port_option = click.option(
    "--port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="Put the nodes on loopback, on consecutive ports from this one.",
)
timeout_option = click.option(
    "--timeout",
    type=click.FloatRange(0.01, 3600),
    default=5.0,
    metavar="SECONDS",
    help="For a node's answer.",
)

C = TypeVar("C", bound=Callable[..., None])


def host_options(command: C) -> C:
    """Those keys of a topology's node that an invited one may want."""
    for name, metavar, about in [
        ("--listen", "HOST:PORT", "Where it listens, if that is not its address."),
        ("--metrics", "HOST:PORT", "Where it serves Prometheus."),
        ("--token", "FILE|off", "What callers of --serve must show."),
        ("--serve", "HOST:PORT", "Where it answers POST /predict."),
    ]:
        command = click.option(name, metavar=metavar, help=about)(command)
    return command


def given_options(options: Mapping[str, str | None]) -> dict[str, Value]:
    return {key: Value.of_option(key, text) for key, text in options.items() if text is not None}


def open_job(path: Path) -> Job:
    return limit_threads(load_job(path))


def limit_threads(job: Job) -> Job:
    """Sums depend on how BLAS splits them, so every command computes with the job's count."""
    threadpool_limits(job.threads)
    return job


def listed(option: str, text: str | None) -> list[Value]:
    """The items of an option like `--keep 1,5,10%`."""
    return [Value.of_option(option, item) for item in text.split(",")] if text else []


def compressions(job: Job, keep: str | None) -> list[Compression]:
    own = job.compression
    sparse = own if "keep" in COMPRESSORS[own.kind].options else replace(own, kind="topk", own={})
    return [
        replace(own, kind="none", own={})
        if level.says("none")
        else replace(sparse, keep=read_keep(level))
        for level in listed("keep", keep)
    ] or [own]


def require_new(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise BadInput(f"{path} exists already; --force replaces it")


def write_new(path: Path, text: str, force: bool) -> None:
    require_new(path, force)
    make_folder(path.parent)
    with replacing(path) as file:
        file.write(text.encode())
