import re
from pathlib import Path
from typing import Any

import click

from cednode.cli.options import PATH
from cednode.errors import BadInput
from cednode.job.document import Value, read_all
from cednode.job.problem import READING
from cednode.problems.model_file import load_model
from cednode.problems.predictor import Predictor
from cednode.problems.readers import FORMATS, Purpose, read_each
from cednode.problems.spec import Reading
from cednode.results.files import CHECKPOINT, MODEL


@click.command("predict")
@click.argument("model_file", metavar="MODEL", type=PATH)
@click.argument("data", type=PATH, nargs=-1, required=True)
@click.option("--format", metavar="NAME", help=", ".join(FORMATS))
@click.option("--encoding", metavar="NAME", help="Such as cp1251.")
@click.option("--delimiter", metavar="CHARACTER")
@click.option("--decimal", metavar="MARK", help="The decimal mark: . or ,")
@click.option("--header", metavar="true|false|LINE")
def command(model_file: Path, data: tuple[Path, ...], **options: Any) -> None:
    """Print a model's prediction for each row of a file.

    MODEL is a node's model.npz, or the folder that holds it. DATA is one or more files, folders or
    patterns, with their labels or without. A row that cannot be read gets an empty line. The
    options are those of a job's `problem`, for a file that cannot be read without.
    """
    path = model_file / MODEL if model_file.is_dir() else model_file
    if path.name == MODEL and not path.exists() and (path.parent / CHECKPOINT).exists():
        raise BadInput(
            f"{path} is written when the run ends; for the model so far, use `cednode export JOB "
            f"--node {path.absolute().parent.name} --out {path.absolute().parents[1]} --to now.npz`"
        )
    arrays = load_model(path)
    try:
        predictor = Predictor.from_arrays(arrays)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    given = {key: Value.of_option(key, text) for key, text in options.items() if text is not None}
    description = predictor.description
    missing, missing_in = tuple(description.missing), description.missing_in
    reading = Reading(missing=missing, missing_in=missing_in, **read_all(given, READING))
    try:
        tables = read_each(data, reading, Purpose("unused", description.layout))
        lines = [line for table in tables for line in predictor.predict(table)]
    except BadInput as error:  # there is no job here, so the remedy is an option
        raise BadInput(re.sub(rf"problem\.({'|'.join(options)})", r"--\1", str(error))) from None
    click.echo("\n".join(lines))
