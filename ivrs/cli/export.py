"""`ivrs export`."""

import sys
from pathlib import Path

import click

from ivrs.actions.core.access import operator
from ivrs.cli.opening import open_gateway, trial_argument
from ivrs.errors import Refusal
from ivrs.files import exports
from ivrs.files.saving import save


@click.command()
@trial_argument
@click.argument("what", type=click.Choice(list(exports.EXPORTS)))
@click.option("--randomisation", default="", help="Whose allocations. By default, the main one's.")
@click.option("--unblinded", is_flag=True, help="Add arms, scores, draws and blocks.")
@click.option("--decrypt", is_flag=True, help="Write encrypted answers in the clear.")
@click.option(
    "--format",
    "file_format",
    type=click.Choice(list(exports.FORMATS)),
    help="By default, that of the output file's name, or else csv.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, allow_dash=True, path_type=Path),
    help="Write to this file, not to standard output.",
)
def export(
    trial_id: str,
    what: str,
    randomisation: str,
    unblinded: bool,
    decrypt: bool,
    file_format: str | None,
    output: Path | None,
) -> None:
    """Write a trial's data. It is blinded unless you ask otherwise, and is always audited.

    `workbook` is the statistician's, with every score and draw. `all` is a zip with checksums.
    `archive` adds all that a stranger needs to check each allocation, and the seed once the trial
    is closed.
    """
    output = None if output == Path("-") else output
    named = output.suffix.lower().lstrip(".") if output else ""
    if not file_format and what not in ("all", "archive") and named in exports.FORMATS:
        file_format = named
    suffix = exports.suffix_of(what, file_format or "")
    if named != suffix and named in (*exports.FORMATS, "zip", "xls", "tsv"):
        raise Refusal(f"This export is a .{suffix} file. Give the output a name that ends so.")
    if output is None and suffix not in ("csv", "dct") and sys.stdout.isatty():
        raise Refusal(f"This export is not text. Name a file for it: -o {what}.{suffix}")
    with open_gateway() as gateway:
        download = exports.export(
            gateway,
            operator(trial_id),
            what,
            file_format or "",
            unblinded=unblinded,
            decrypt=decrypt,
            mark=output is not None,
            randomisation=randomisation,
        )
        if output is None:
            for chunk in download.chunks:
                click.echo(chunk, nl=False)
        else:
            save(output, download.chunks)
