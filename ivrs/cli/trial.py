"""`ivrs trial`."""

from collections.abc import Collection
from itertools import chain
from pathlib import Path

import click
from sqlalchemy import select

from ivrs.actions.allocation.loading import check_trial, load_trial
from ivrs.actions.setup.hearing import people_warnings, site_warnings
from ivrs.actions.setup.lines import lines_of, reach_warnings, unknown_carriers
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.setup.trials import change_settings, languages_in_use
from ivrs.cli.closing import close, commitment
from ivrs.cli.new_trial import new, schema
from ivrs.cli.opening import as_operator, open_gateway, trial_argument
from ivrs.cli.printing import print_table
from ivrs.cli.recovery import confirm_reconciled, reconcile, reopen
from ivrs.cli.rehearse import rehearse
from ivrs.cli.script import script
from ivrs.protocol import Protocol, read_trial_text
from ivrs.protocol.checks import warnings
from ivrs.protocol.condition_checks import named_places
from ivrs.protocol.conditions import is_among
from ivrs.protocol.lines import line_warnings
from ivrs.settings import read_settings
from ivrs.store.trials import Trial

file_argument = click.argument("file", type=click.Path(path_type=Path))


@click.group()
def trial() -> None:
    """Write, rehearse, check and load trial files; run and close a trial."""


for command in (new, schema, rehearse, script, reconcile, reopen, commitment, close):
    trial.add_command(command)


def _warn(protocol: Protocol, languages: tuple[str, ...] = ()) -> None:
    for warning in (*warnings(protocol, languages), *line_warnings(protocol)):
        click.echo(f"Warning: {warning}")


def _unknown_sites(protocol: Protocol, sites: Collection[str]) -> list[str]:
    """A condition takes a site in any letter case, and [supply.sites] only as it is stored."""
    unknown = {
        site for site in named_places(protocol, "site") if not is_among("site", site, tuple(sites))
    }
    return sorted(unknown.union(protocol.supply.sites.keys() - sites if protocol.supply else ()))


@trial.command()
@file_argument
def check(file: Path) -> None:
    """Check a trial file. It needs no database, and stores nothing."""
    protocol = check_trial(read_trial_text(file))
    _warn(protocol)
    # A file may be checked far from the installation, so only `load` refuses it for this.
    for warning in unknown_carriers(read_settings(), protocol) if protocol.lines else ():
        click.echo(f"Warning: {warning}")
    click.echo(
        f"{file} is sound: {protocol.name}, {protocol.method.kind}, arms "
        f"{', '.join(protocol.open_arms)}; questions: {len(protocol.questions)}, "
        f"factors: {len(protocol.factors)}."
    )
    for name, part in list(protocol.parts.items())[1:]:
        arms = "closed" if part.is_closed else f"arms {', '.join(part.open_arms)}"
        click.echo(f"Further randomisation {name}: {part.method.kind}, {arms}.")


@trial.command()
@file_argument
@click.option("--reason", default="", help="Why a stored trial is being changed.")
@click.option(
    "--new-period",
    is_flag=True,
    help="Needed for a change of arms, ratios, factors or kind of method. Without it, you are "
    "shown what would happen.",
)
def load(file: Path, reason: str, new_period: bool = False) -> None:
    """Store a trial file, as a new trial or as its next version."""
    text = read_trial_text(file)
    check_trial(text)
    with open_gateway() as gateway, gateway.write() as work:
        loaded = load_trial(work, text, reason, new_period=new_period)
        languages = languages_in_use(work, loaded.protocol.id)
        heard = [each(work, loaded.protocol.id) for each in (site_warnings, people_warnings)]
        sites = {site.identifier for site in all_sites(work, loaded.protocol.id)}
        unreached = reach_warnings(work, loaded.protocol.id)
    if loaded.difference:
        click.echo(loaded.difference)
    for line in loaded.consequences:
        click.echo(line)
    if new_period and loaded.difference and not loaded.consequences:
        click.echo("No period begins: the design is as it was, or the trial has not started.")
    _warn(loaded.protocol, languages)
    for warning in chain(unreached, *heard):
        click.echo(f"Warning: {warning}")
    for site in _unknown_sites(loaded.protocol, sites) if sites else ():
        click.echo(f'Warning: The file names site "{site}", which the trial does not have.')
    state = "Loaded" if loaded.changed else "No change to"
    click.echo(f"{state} {loaded.protocol.id}, version {loaded.version}.")


@trial.command("list")
def list_trials() -> None:
    """The trials of this installation."""
    with open_gateway() as gateway, gateway.read() as work:
        print_table(
            ["Trial", "Name", "Phone", "Version", "Subjects", "Randomisation"],
            (
                (
                    t.id,
                    work.protocol(t.id).name,
                    " ".join(line.number for line in lines_of(work, t.id)) or "no line",
                    t.version,
                    t.allocated,
                    _state(t),
                )
                for t in work.session.scalars(select(Trial).order_by(Trial.id)).all()
            ),
        )


def _state(trial: Trial) -> str:
    states = ["closed"] * bool(trial.closed_at) + ["in recovery"] * bool(trial.recovery)
    return ", ".join(states) or ("on" if trial.randomising else "off")


@trial.command()
@trial_argument
@click.argument("state", type=click.Choice(["on", "off"]))
@click.option("--reason", default="", help="For the audit trail.")
def randomisation(trial_id: str, state: str, reason: str) -> None:
    """Switch randomisation on or off. Unblinding works either way."""
    if state == "on":
        confirm_reconciled(trial_id)
    with as_operator(trial_id) as (work, actor):
        change_settings(work, actor, randomising=state == "on", reason=reason)
    click.echo(f"Randomisation is {state} for {trial_id}.")
