import re
import sys
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import click

from cednode.cli.options import PATH
from cednode.errors import BadInput
from cednode.job.document import Value, read_all
from cednode.job.problem import READING
from cednode.predicting.answers import Labels, Probabilities
from cednode.predicting.model import find_model
from cednode.predicting.piped.dialogue import answer_lines
from cednode.problems.layout import Layout
from cednode.problems.model_file import load_predictor
from cednode.problems.readers import FORMATS, Purpose, read_each
from cednode.problems.spec import Reading


@click.command("predict")
@click.argument("model_file", metavar="MODEL", type=PATH)
@click.argument("data", type=PATH, nargs=-1, required=True)
@click.option("--probabilities", is_flag=True, help="Print CSV, with a column for each class.")
@click.option("--format", metavar="NAME", help=", ".join(FORMATS))
@click.option("--encoding", metavar="NAME", help="Such as cp1251.")
@click.option("--delimiter", metavar="CHARACTER")
@click.option("--decimal", metavar="MARK", help="The decimal mark: . or ,")
@click.option("--header", metavar="true|false|LINE")
def command(model_file: Path, data: tuple[Path, ...], probabilities: bool, **options: Any) -> None:
    """Print a model's prediction for each row of a file.

    MODEL is a node's model.npz, or the folder that holds it. DATA is one or more files, folders or
    patterns, with their labels or without; or `-`, to answer standard input line by line. A row
    that cannot be read gets an empty line. The other options are those of a job's `problem`, for
    a file that cannot be read without.
    """
    predictor = load_predictor(find_model(model_file))
    answers = Probabilities(predictor) if probabilities else Labels(predictor)
    given = {key: Value.of_option(key, text) for key, text in options.items() if text is not None}
    description = predictor.description
    missing, missing_in = tuple(description.missing), description.missing_in
    reading = Reading(missing=missing, missing_in=missing_in, **read_all(given, READING))
    try:
        if Path("-") not in data:
            _print([*answers.header, *_of_files(data, reading, description.layout, answers)])
        elif len(data) == 1:
            pieces = answer_lines(sys.stdin.buffer, description, reading, answers)
            for lines in chain([answers.header], pieces):
                _print(lines)
        else:
            raise BadInput("`-` cannot stand beside other DATA")
    except BadInput as error:  # there is no job here, so the remedy is an option
        raise BadInput(re.sub(rf"problem\.({'|'.join(options)})", r"--\1", str(error))) from None


def _of_files(
    data: tuple[Path, ...], reading: Reading, layout: Layout, answers: Labels
) -> Iterator[str]:
    for table in read_each(data, reading, Purpose("unused", layout)):
        yield from answers.with_gaps(answers.lines(layout.matrix(table)), table.unread)


def _print(lines: Sequence[str]) -> None:
    if lines:
        click.echo("\n".join(lines))  # which flushes
