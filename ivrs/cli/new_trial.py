"""`ivrs trial new` and `ivrs trial schema`."""

import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import click

from ivrs.errors import Refusal
from ivrs.files.saving import save
from ivrs.protocol import parse_protocol
from ivrs.protocol.first_file import SCHEMA_FILE, Outline, as_name, first_file
from ivrs.protocol.schema import trial_file_schema

# An import passes over the lines above its headings.
_SITES = """Put a row for each site under the headings.
For example: 01 / Riverside General / GB / Europe/London
site,name,country,timezone
"""
_USERS = """Put a row for each person under the headings.
For example: 101 / Ines Vale / investigator / 01 / ines@example.org / +447700900123
The usual roles are {roles}.
Only an investigator or a pharmacist needs sites.
number,name,role,sites,email,mobile
"""
_FILES = ("trial.toml", "sites.csv", "users.csv", SCHEMA_FILE)


def _schema_text() -> str:
    return json.dumps(trial_file_schema(), indent=1) + "\n"


@click.command()
def schema() -> None:
    """Print the trial file's JSON Schema, which gives completion in an editor."""
    click.echo(_schema_text(), nl=False)


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), required=False)
def new(folder: Path | None) -> None:
    """Answer a few questions, and get a first trial file, with sites and users files to fill in.

    They go in FOLDER, which by default is named after the trial. Nothing is overwritten.
    """
    if folder is not None:
        _require_free(folder)
    name = click.prompt("The trial's name, as callers will hear it", value_proc=_text)
    usual = as_name(re.sub(r"(?i)^the ", "", name).split()[0], "-", 30) or "trial"
    id_ = click.prompt("A short name for commands and texts", usual, value_proc=_identifier)
    _require_free(folder := folder or Path(id_))
    outline = _asked(name, id_)
    text = first_file(outline)
    roles = ["investigator", "admin", "statistician"]
    if outline.blinding == "double":
        roles += ["designated (who is sent the treatment in an emergency)"]
        roles += ["pharmacist" if outline.pharmacy else "supplier"]
    # With no comma, the note stays in one cell.
    contents = (text, _SITES, _USERS.format(roles=" / ".join(roles)), _schema_text())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Refusal(f"Cannot make {folder}: {error.strerror}. Choose another place.") from None
    for file, content in zip(_FILES, contents, strict=True):
        save(folder / file, [content.encode()])
    click.echo(
        f"\nWrote trial.toml, sites.csv and users.csv in {folder}. Now hear it:\n\n"
        f"    ivrs trial rehearse {shlex.quote(str(folder / _FILES[0]))}"
    )


def _require_free(folder: Path) -> None:
    for file in _FILES:
        if (folder / file).exists():
            raise Refusal(f"{folder / file} is there already. Name another folder.")


def _asked(name: str, id_: str) -> Outline:
    blinding = click.prompt("Blinding", "open", type=click.Choice(["open", "single", "double"]))
    supply = click.Choice(["kits", "pharmacy"])
    pharmacy = blinding == "double" and (
        click.prompt("Coded kits, or does each site's pharmacy make it up?", "kits", type=supply)
        == "pharmacy"
    )
    arms = click.prompt("The arms, with commas between", value_proc=_several)

    def ratios(typed: str) -> list[int]:
        if not re.fullmatch(":".join([" *[1-9] *"] * len(arms)), typed):
            raise click.BadParameter(f"Give {len(arms)} numbers from 1 to 9, with colons between.")
        return [int(each) for each in typed.split(":")]

    shares = click.prompt("Their ratio", ":".join("1" * len(arms)), value_proc=ratios)
    outline = Outline(name, id_, blinding, dict(zip(arms, shares, strict=True)), pharmacy=pharmacy)
    factors: dict[str, list[str]] = {}
    what = "Something to balance the arms on, such as Sex"
    while title := click.prompt(f"{what} (Enter for no more)", "", show_default=False).strip():
        if as_name(title, "_", 25) in ("site", "centre", "center"):
            click.echo("Sites come next.")
            continue
        more = {title: click.prompt("Its choices, with commas between", value_proc=_several)}
        try:
            parse_protocol(first_file(replace(outline, factors=factors | more)))
        except Refusal as refusal:
            click.echo(f"That cannot be used, so try another name. {refusal}")
        else:
            factors, what = factors | more, "Something else to balance on"
    by_site = click.confirm("Balance within each site too?")
    target = click.prompt("How many subjects (0 if not known)", 0, type=click.IntRange(0, 10**9))
    outline = replace(outline, factors=factors, by_site=by_site, target=target)
    parse_protocol(first_file(outline))
    return outline


def _text(typed: str) -> str:
    if not (text := " ".join(typed.split())) or not text.isprintable():
        raise click.BadParameter("Type some words.")
    return text


def _identifier(typed: str) -> str:
    if typed != as_name(typed, "-", 30) or not typed:
        raise click.BadParameter("Use up to 30 small letters, digits and hyphens.")
    return typed


def _several(typed: str) -> list[str]:
    names = [_text(each) for each in typed.split(",") if each.strip()]
    if len(names) < 2 or len(set(map(str.casefold, names))) < len(names):
        raise click.BadParameter("Give two or more, each different, with commas between them.")
    return names
