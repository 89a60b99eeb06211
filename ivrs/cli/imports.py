"""The `import` command of each group: `ivrs site import`, and so on."""

import inspect
import re
from collections import defaultdict
from typing import Any

import click

from ivrs.actions.core.access import operator
from ivrs.cli.opening import open_gateway, trial_argument
from ivrs.cli.printing import announce_steps, print_table
from ivrs.files import imports
from ivrs.files.limits import read_file
from ivrs.protocol.definition import MAIN


def _headings(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    if not all(re.fullmatch(r"[^=]+=.+", each) for each in given):
        raise click.BadParameter("write it as NAME=HEADING, such as arm=rand_group")
    return dict(each.split("=", 1) for each in given)


def _codes(
    _: click.Context, __: click.Parameter, given: tuple[str, ...]
) -> dict[str, dict[str, str]]:
    codes: dict[str, dict[str, str]] = defaultdict(dict)
    for each in given:
        if not (found := re.fullmatch(r"([^:]+):([^=]+)=(.+)", each)):
            raise click.BadParameter("write it as NAME:CODE=VALUE, such as arm:1=Placebo")
        name, code, value = found.groups()
        if codes[name].setdefault(code, value) != value:
            raise click.BadParameter(f"{name}:{code} is given two meanings")
    return codes


_DATES = click.Option(
    ["--dates", "date_order"],
    type=click.Choice(["day-first", "month-first"]),
    help="How to read a date such as 01/02/2035.",
)
_APPEND = click.Option(
    ["--append"], is_flag=True, help="Add every row, even if the same rows were imported before."
)
_UNUSUAL = click.Option(
    ["--unusual"], is_flag=True, help="Take a list that looks sorted, or out of the trial's ratio."
)
_RANDOMISATION = click.Option(
    ["--randomisation"],
    default=MAIN,
    metavar="NAME",
    help="Which one, in a trial that has several.",
)


def _command(
    importer: imports.Importer, columns: str, *more: click.Option, meanwhile: str = ""
) -> click.Command:
    description = (
        f"{inspect.getdoc(importer)}\n\nFILE is CSV, TSV or a workbook. Columns: {columns}."
    )

    @click.command("import", help=description)
    @trial_argument
    @click.argument("file")
    @click.option("--dry-run", is_flag=True, help="Check and preview the file; store nothing.")
    @click.option(
        "--column",
        "headings",
        multiple=True,
        callback=_headings,
        metavar="NAME=HEADING",
        help="The file's own heading for a column.",
    )
    @click.option(
        "--code",
        "codes",
        multiple=True,
        callback=_codes,
        metavar="NAME:CODE=VALUE",
        help="What a code in a column stands for.",
    )
    def command(trial_id: str, file: str, **given: Any) -> None:
        progress = announce_steps(f"{meanwhile}Run the same command again to finish.")
        data = read_file(file)
        options = imports.Options(**given, progress=progress, on_pins=_show_pins)
        with open_gateway() as gateway:
            _show(importer(gateway, operator(trial_id), data, options), options.dry_run)

    command.params += more
    return command


def _show(report: imports.Report, dry_run: bool) -> None:
    if dry_run and report.columns:
        print_table(report.columns, report.preview)
    for warning in report.warnings:
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"{report.summary}.{' This was a dry run: nothing was stored.' * dry_run}")


def _show_pins(pins: list[imports.NewPin]) -> None:
    if pins:
        click.echo("Pass on these new PINs now. They cannot be shown again.")
        print_table(["Number", "Name", "PIN"], ((p.number, p.name, p.pin) for p in pins))


site_import = _command(imports.import_sites, "site, name, country, timezone, recruiting")
user_import = _command(imports.import_users, "number, name, email, mobile, fax, role, sites, pin")
kit_import = _command(imports.import_kits, "code, arm, block, expiry, site", _DATES)
list_import = _command(
    imports.import_list, "one for each factor, and arm", _APPEND, _UNUSUAL, _RANDOMISATION
)
allocation_import = _command(
    imports.import_allocations,
    "subject, site, randomised_at, arm or kit, in_error, and one for each question",
    _DATES,
    meanwhile="Nobody can be randomised or given a kit until the last. ",
)
