from pathlib import Path

import click

from cednode.cli.options import PATH
from cednode.lab.report import render_report
from cednode.results.files import replacing


@click.command("report")
@click.argument("folder", metavar="DIR", type=PATH)
@click.option("--out", type=PATH, metavar="FILE", help="[default: DIR/report.html]")
def command(folder: Path, out: Path | None) -> None:
    """Write one HTML page for a run, a comparison or a sweep."""
    page, out = render_report(folder), out or folder / "report.html"
    with replacing(out) as file:
        file.write(page.encode(errors="replace"))
    click.echo(f"Wrote {out}.")
