"""`ivrs list generate`, which needs no database."""

import json
import secrets
from collections.abc import Sequence
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path

import click

from ivrs.cli.opening import randomisation_option
from ivrs.errors import Refusal
from ivrs.files.generated_list import generated_list
from ivrs.files.saving import save

_SAFE_SEED = 32  # characters


def _names(context: click.Context, option: click.Option, given: Sequence[str]) -> list[str]:
    return [name.strip() for each in given for name in each.split(",") if name.strip()]


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--slots", type=click.IntRange(min=1), required=True, help="In each stratum.")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    metavar="LIST.csv",
)
@click.option("--seed", help="From an earlier list's record, to make it again or longer.")
@click.option("--site", multiple=True, callback=_names, help="If site is a factor: 01,02,03.")
@click.option("--country", multiple=True, callback=_names, help="If country is a factor: GB,NZ.")
@randomisation_option
def generate(
    file: Path,
    slots: int,
    output: Path,
    seed: str | None,
    site: list[str],
    country: list[str],
    randomisation: str | None = None,
) -> None:
    """Write a list by a trial file's method, for `ivrs list import`.

    Its seed and settings are written beside it, in LIST.settings.json.
    """
    from ivrs.simulation.versions import read_versions  # it loads NumPy

    beside = output.with_suffix(".settings.json")
    if existing := next((path for path in (output, beside) if path.exists()), None):
        raise Refusal(f"{existing} exists, and its list may be in use. Choose another name.")
    if seed is not None and not (seed.strip() and seed.isprintable()):
        raise Refusal("--seed must be some text. Leave it out to have a secret one made.")
    [version] = read_versions(file, file.name, (), randomisation)
    places = {"site": site, "country": country}
    made = generated_list(version.part, slots, seed or secrets.token_hex(32), places)
    rows = made.csv()
    record = {
        "format": 1,
        "made_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "trial_file": {"name": file.name, "sha256": version.digest},
        "randomisation": version.part.randomisation,
        "list": {"name": output.name, "sha256": sha256(rows).hexdigest()},
        **made.record(),
    }
    save(beside, [json.dumps(record, indent=2).encode(), b"\n"])
    try:
        save(output, [rows])
    except BaseException:
        beside.unlink()
        raise
    strata = "one stratum" if made.strata == 1 else f"each of {made.strata:,} strata"
    click.echo(f"Wrote {output}: {slots:,} slots in {strata}, by {version.part.method.kind}.")
    click.echo(f"Its seed and settings are in {beside}. Keep both from those who recruit.")
    guessable = ["A short seed can be guessed, and the list with it. Leave out --seed."]
    for warning in (*made.design.warnings, *guessable * (len(made.seed) < _SAFE_SEED)):
        click.echo(f"Warning: {warning}", err=True)
